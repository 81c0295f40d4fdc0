"""What every trainable layer promises."""

import copy
import io
from functools import partial

import pytest
import torch

import torchsure as ts
from tests.helpers import TRANSFORMS, photo, rms, with_noise

SIGMA = 20.0
LAYERS = {
    "soft": ts.layers.Threshold,
    "garrote": partial(ts.layers.Threshold, rule="garrote"),
    "general": partial(ts.layers.Threshold, rule="general", neighbourhood="rov2"),
    "let": ts.layers.LETShrinkage,
    "interscale": ts.layers.InterscaleShrinkage,
    "stein-block": ts.layers.SteinBlockShrinkage,
    "bernoulli-gaussian": ts.layers.BernoulliGaussianShrinkage,
    "learned-gate": ts.LearnedGate,
    "learned-shrinkage": lambda channels: ts.layers.LearnedShrinkage(),
}
CLASSIC = [name for name in LAYERS if not name.startswith("learned")]


@pytest.fixture(params=LAYERS)
def layer(request):
    torch.manual_seed(0)
    layer = LAYERS[request.param](2)
    with torch.no_grad():
        for parameter in layer.parameters():
            parameter += (
                0.001 if request.param == "learned-shrinkage" else 0.01
            ) * torch.randn_like(parameter)
    return layer


def small(dtype=torch.float64):
    return with_noise(photo(2, 8, 10, dtype=dtype), SIGMA)


def test_it_starts_as_a_working_denoiser(layer, device):
    clean = photo(2, 37, 53).to(device)
    noisy = with_noise(clean.cpu(), SIGMA).to(device)
    assert rms(layer.to(device)(noisy, SIGMA) - clean) < 0.8 * SIGMA


@pytest.mark.parametrize("name", CLASSIC)
@pytest.mark.parametrize(
    "transform", ["dwt-4-band", "uwt-symmetric", "dual-tree", "dtcwt", "steerable", "block-dct"]
)
def test_it_works_on_any_transform(name, transform):
    clean = photo(2, 48, 48)
    noisy = with_noise(clean, SIGMA)
    layer = LAYERS[name](2, transform=TRANSFORMS[transform](levels=2))
    loss = ts.SURELoss()(layer, noisy, SIGMA)
    loss.backward()
    # The standard error of SURE on so few values is 8, and the borders add to it.
    assert loss.item() == pytest.approx(rms(layer(noisy, SIGMA) - clean) ** 2, abs=35)
    assert all(parameter.grad.abs().sum() > 0 for parameter in layer.parameters())


@pytest.mark.parametrize("name", CLASSIC)
def test_it_starts_from_the_closed_form_solution(name):
    clean = photo(2, 96, 96)
    noisy, layer = with_noise(clean, SIGMA), LAYERS[name](2)
    before = rms(layer(noisy, SIGMA) - clean)
    after = rms(layer.start_from(noisy, SIGMA)(noisy, SIGMA) - clean)
    assert after < before
    assert after == pytest.approx(rms(layer.solver()(noisy, SIGMA) - clean), rel=0.01)


def test_gradients_for_the_image_and_the_parameters(layer):
    names, values = zip(*layer.double().named_parameters(), strict=True)
    directions = [torch.randn_like(value) / value.numel() ** 0.5 for value in values]

    def run(image, steps):
        """Each parameter moves along a line of its own, since gradcheck pays for every input."""
        moved = map(torch.addcmul, values, directions, steps)
        return torch.func.functional_call(
            layer, dict(zip(names, moved, strict=True)), (image, SIGMA)
        )

    inputs = (small().requires_grad_(), torch.zeros(len(values)).double().requires_grad_())
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(run, inputs, fast_mode=True)


@pytest.mark.parametrize(
    "image",
    [torch.full((2, 12, 12), 3.0), small(torch.float32)[:1].repeat(2, 1, 1)],
    ids=["constant", "identical"],
)
def test_gradients_are_finite_on_degenerate_images(layer, image):
    image = image.clone().requires_grad_()
    ts.SURELoss()(layer, image, SIGMA).backward()
    assert all(tensor.grad.isfinite().all() for tensor in (image, *layer.parameters()))


def test_vmap_jvp_autocast_inference_and_meta(layer):
    image = small(torch.float32)
    expected = layer(image, SIGMA)
    close = partial(torch.testing.assert_close, expected=expected, atol=1e-3, rtol=0)
    close(torch.func.vmap(lambda x: layer(x, SIGMA))(image[None])[0])
    close(torch.func.jvp(lambda x: layer(x, SIGMA), (image,), (image,))[0])
    with torch.autocast("cpu"), torch.inference_mode():
        assert rms(copy.deepcopy(layer)(image, SIGMA) - expected) < 0.02 * SIGMA
    assert layer.to("meta")(image.to("meta"), SIGMA).shape == image.shape


def test_the_state_loads_safely_and_serves_any_size(layer, request):
    stored = io.BytesIO()
    torch.save(layer.state_dict(), stored)
    stored.seek(0)
    fresh = LAYERS[request.node.callspec.params["layer"]](2)
    fresh.load_state_dict(torch.load(stored, weights_only=True))
    for size in ((1, 1), (5, 7), (70, 66)):
        image = with_noise(photo(2, *size), SIGMA)
        assert torch.equal(fresh(image, SIGMA), layer(image, SIGMA))


@pytest.mark.parametrize("name", [*CLASSIC, "learned-gate"])
def test_other_channels_are_refused(name):
    with pytest.raises(ValueError, match="channels=2; the image has 3"):
        LAYERS[name](2)(photo(3), SIGMA)


@pytest.mark.parametrize(
    "name", [*LAYERS, "learned-let", "context-let", "uwt-let", "interscale-let"]
)
@pytest.mark.skipif(torch.__version__ < "2.13", reason="compile and export need torch 2.13")
def test_compile_and_export(name):
    options = {} if name in ("learned-gate", "learned-shrinkage") else {"levels": 1}
    model = LAYERS[name](2, **options) if name in LAYERS else ts.make_denoiser(name, **options)
    image, sigma = small(torch.float32)[None], torch.tensor([SIGMA])
    torch.compiler.reset()
    compiled = torch.compile(model, fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(image, SIGMA), model(image, SIGMA))
    exported = torch.export.export(model, (image, sigma)).module()
    torch.testing.assert_close(exported(2 * image, 3 * sigma), model(2 * image, 3 * sigma))
