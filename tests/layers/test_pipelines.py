"""Methods and layers inside someone else's model, optimiser and checkpoints."""

import copy
import io
import warnings

import pytest
import torch
from torch import nn

import torchsure as ts
from tests.helpers import photo, rms, with_noise

SIGMA = 20.0
CLEAN = photo(1, 32, 32)
NOISY = with_noise(CLEAN, SIGMA)
MODULES = {
    **{name: lambda name=name: ts.make_denoiser(name) for name in ts.methods()},
    **{name: getattr(ts.layers, name) for name in ts.layers.__all__},
}


def tensors_of(model):
    return [*model.parameters(), *model.buffers()]


@pytest.mark.parametrize("name", MODULES)
@torch.no_grad()
def test_overwriting_one_module_leaves_the_next(name):
    torch.manual_seed(0)
    first = MODULES[name]()
    expected = first(NOISY, SIGMA)
    for tensor in tensors_of(first):
        tensor.zero_()
    torch.manual_seed(0)
    assert torch.equal(MODULES[name]()(NOISY, SIGMA), expected)


@pytest.mark.parametrize("method", ["learned-let", "nonlocal-let"])
def test_initialising_a_model_leaves_the_shipped_network_in_it(method):
    def initialise(module):
        if "Conv" in type(module).__name__:
            nn.init.normal_(module.weight.data, 0.0, 0.02)

    expected = ts.denoise(NOISY, SIGMA, method)
    model = nn.Sequential(nn.Conv2d(1, 1, 1), ts.make_denoiser(method)).apply(initialise).half()
    assert list(model.state_dict()) == ["0.weight", "0.bias"]
    assert torch.equal(model[1](NOISY, SIGMA), expected)
    assert torch.equal(ts.denoise(NOISY, SIGMA, method), expected)


@pytest.mark.parametrize("assign", [False, True], ids=["to_empty", "assign"])
@pytest.mark.parametrize("name", MODULES)
@torch.no_grad()
def test_built_on_the_meta_device_and_then_loaded(name, assign, monkeypatch):
    usual = MODULES[name]()
    with torch.device("meta"):
        model = MODULES[name]()
    if not assign:
        with monkeypatch.context() as patch:  # Fresh memory could hold the right values by chance.
            patch.setattr(torch, "empty_like", torch.zeros_like)
            model.to_empty(device="cpu")
    model.load_state_dict(usual.state_dict(), assign=assign)
    assert torch.equal(model(NOISY, SIGMA), usual(NOISY, SIGMA))


@pytest.mark.parametrize(
    ("optimiser", "options"),
    [(torch.optim.Adam, {}), (torch.optim.AdamW, {}), (torch.optim.SGD, {"momentum": 0.9})],
)
def test_the_pretrained_layer_survives_an_ordinary_loop(optimiser, options):
    layer, clean = ts.layers.LearnedShrinkage(), photo(1, 64, 64)[:, 32:] / 255
    before, descent = rms(layer(NOISY, SIGMA) - CLEAN), optimiser(layer.parameters(), **options)
    for step in range(5):
        descent.zero_grad()
        nn.functional.mse_loss(layer(with_noise(clean, 0.1, step), 0.1), clean).backward()
        descent.step()
        assert rms(layer(NOISY, SIGMA) - CLEAN) < 1.06 * before


def test_only_a_network_that_has_run_away_gets_a_warning():
    layer = ts.layers.LearnedShrinkage()
    with warnings.catch_warnings(action="error"):
        layer(NOISY, SIGMA).square().mean().backward()
    torch.optim.Adam(layer.parameters(), 0.3).step()
    for model in (layer, ts.LearnedLET(prior=layer)):
        with pytest.warns(RuntimeWarning, match="run away.*lower learning rate"):
            model(NOISY, SIGMA)


@pytest.mark.parametrize("pretrained", [True, False])
@torch.no_grad()
def test_an_adapted_state_loads_into_the_default_and_is_saved_again(pretrained):
    layer = ts.layers.LearnedShrinkage(pretrained=pretrained)
    layer.network.fine.synthesis *= 0.9
    adapted = nn.Sequential(ts.LearnedLET(prior=layer))
    expected, state = adapted[0](NOISY, SIGMA), adapted.state_dict()
    for _ in range(2):
        model = nn.Sequential(ts.LearnedLET())
        model.load_state_dict(state)
        assert torch.equal(model[0](NOISY, SIGMA), expected)
        state = model.state_dict()
    assert not torch.equal(ts.denoise(NOISY, SIGMA), expected)


@pytest.mark.parametrize("make", [ts.LearnedLET, ts.layers.LearnedShrinkage])
def test_a_whole_module_can_be_copied_and_pickled(make):
    model, stored = make(), io.BytesIO()
    torch.save(model, stored)
    stored.seek(0)
    for other in (copy.deepcopy(model), torch.load(stored, weights_only=False)):
        assert torch.equal(other(NOISY, SIGMA), model(NOISY, SIGMA))


@pytest.mark.parametrize("options", [{"level": 2}, {"levels": 2, "prio": None}], ids=str)
def test_an_unknown_option_names_the_default_method(options):
    with pytest.raises(TypeError, match=r"^learned-let has no option.*prior, transform, levels"):
        ts.denoise(NOISY, SIGMA, **options)
