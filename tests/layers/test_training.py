"""Training on noisy images alone."""

import copy

import pytest
import torch
from torch import nn

import torchsure as ts
from tests.contracts.test_layers import CLASSIC, LAYERS
from tests.helpers import photo, rms, with_noise

SIGMA = 20.0
CLEAN = photo(1, 192, 192)
NOISY = with_noise(CLEAN, SIGMA)


def descend(layer, loss, steps=150):
    optimiser = torch.optim.Adam(layer.parameters(), 0.08)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        loss(layer).backward()
        optimiser.step()
        schedule.step()
    return layer


def sure(layer):
    return ts.SURELoss()(layer, NOISY, SIGMA)


def decibels(model, noisy=NOISY):
    return -20 * torch.tensor(rms(model(noisy, SIGMA) - CLEAN)).log10()


@pytest.mark.parametrize("make", [ts.layers.LETShrinkage, ts.layers.InterscaleShrinkage])
def test_descent_reaches_the_closed_form_solution(make):
    layer = descend(make(levels=2), sure)
    assert abs(decibels(layer) - decibels(layer.solver())) < 0.02


@pytest.mark.parametrize("rule", ["soft", "garrote"])
def test_descent_finds_the_threshold_of_the_exact_search(rule):
    layer = ts.layers.Threshold(levels=2, rule=rule)
    exact = layer.solver().solve(NOISY, SIGMA).parameters["threshold"]
    trained = descend(layer, sure).values()["threshold"].detach()
    # In the finest bands, which are nearly all noise, any high threshold is as good as another.
    torch.testing.assert_close(trained[1], exact[1], rtol=0.15, atol=0)
    assert decibels(layer) > decibels(layer.solver()) - 0.02


@pytest.mark.parametrize("name", CLASSIC)
def test_sure_teaches_what_clean_targets_teach(name):
    def supervised(layer):
        return (layer(NOISY, SIGMA) - CLEAN).square().mean()

    fresh = with_noise(CLEAN, SIGMA, seed=1)
    blind, taught = (descend(LAYERS[name](levels=2), loss, 100) for loss in (sure, supervised))
    assert decibels(blind, fresh) > decibels(taught, fresh) - 0.1


@pytest.mark.parametrize("make", [ts.LearnedGate, ts.layers.Threshold])
@pytest.mark.parametrize("sigma", [SIGMA, None, torch.tensor([SIGMA, SIGMA])], ids=str)
def test_train_improves_a_layer(make, sigma):
    torch.manual_seed(0)
    layer = make().eval()
    before = decibels(layer)
    images = [NOISY[:, :100], NOISY[0, 100:]]
    history = ts.train(layer, images, sigma, steps=40, crop=32, progress=False)
    assert len(history) == 40
    assert decibels(layer) > before + 0.05
    assert not layer.training


def test_train_is_the_same_in_any_units():
    layers = [ts.layers.Threshold(), ts.layers.Threshold()]
    for layer, scale in zip(layers, (1, 1e-4), strict=True):
        assert ts.train(layer, [NOISY * scale], SIGMA * scale, steps=10, progress=False).kept_step
    torch.testing.assert_close(*(layer.state_dict() for layer in layers), atol=1e-3, rtol=0)


def test_training_stops_with_the_cause():
    with pytest.raises(ValueError, match="input's shape"):
        ts.train(nn.Conv2d(1, 1, 3), [NOISY], SIGMA, progress=False)
    broken = nn.Sequential(nn.Conv2d(1, 1, 1), nn.Threshold(1e9, torch.nan))
    before = copy.deepcopy(broken.state_dict())
    with pytest.raises(FloatingPointError, match="not finite at step 0"):
        ts.train(broken, [NOISY], SIGMA, progress=False)
    torch.testing.assert_close(broken.state_dict(), before)
    with pytest.raises(ValueError, match="nothing to train"):
        ts.train(ts.ContextLET(), [NOISY], SIGMA)
    with pytest.raises(ValueError, match="same channels"):
        ts.train(ts.LearnedGate(), [photo(1), photo(3)], SIGMA)
