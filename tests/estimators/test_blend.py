import pytest
import torch
from torch.nn.functional import avg_pool2d

import torchsure as ts
from tests.helpers import normal, photo, rms, with_noise

SIGMA = 20.0
CLEAN = photo(3, 128, 128)
NOISY = with_noise(CLEAN, SIGMA)


def blur(images):
    return avg_pool2d(images, 3, 1, 1, count_include_pad=False)


def decibels(image):
    return -20 * torch.tensor(rms(image - CLEAN)).log10()


@pytest.mark.parametrize(
    "members",
    [
        [ts.ContextLET()],
        [ts.ContextLET(), ts.ContextLET()],
        [ts.ContextLET(), ts.VisuShrink(rule="hard"), blur, torch.zeros_like, lambda y: y],
        [ts.BayesShrink(), ts.Bivariate(), ts.BGMAP()],
        [ts.ContextLET(), lambda y, sigma: ts.denoise(y, sigma, "context-let")],
    ],
    ids=["alone", "twins", "poor-company", "classics", "probed-twin"],
)
def test_it_keeps_up_with_its_best_member_and_knows_its_error(members):
    result = ts.Blend(members).solve(NOISY, SIGMA)
    alone = [ts.Blend([member])(NOISY, SIGMA) for member in members]
    assert decibels(result.image) > max(map(decibels, alone)) - 0.05
    assert float(result.parameters["weights"].sum()) == pytest.approx(1)
    # SURE's standard error is σ² √(2 / values), 2.6 here.
    assert float(result.mse) == pytest.approx(rms(result.image - CLEAN) ** 2, abs=8)


def test_the_weights_are_those_of_least_true_error():
    first, second = ts.denoise(NOISY, SIGMA, "bayesshrink"), blur(NOISY)
    best = ((CLEAN - second) * (first - second)).sum() / (first - second).square().sum()
    weights = ts.Blend(["bayesshrink", blur]).solve(NOISY, SIGMA).parameters["weights"]
    assert float(weights[0]) == pytest.approx(float(best), abs=0.05)


def test_a_batch_gives_what_a_loop_gives_and_masks_hold():
    blend, sigmas = ts.Blend(["uwt-let", blur]), torch.tensor([SIGMA, 0.0])
    images = torch.stack([NOISY, CLEAN])[..., :32, :32].clone()
    images[..., :5, :5] = torch.nan
    mask = images[0, 0].isfinite()
    batch = blend(images, sigmas, mask=mask)
    torch.testing.assert_close(batch[0], blend(images[0], SIGMA, mask=mask), equal_nan=True)
    torch.testing.assert_close(batch[1], images[1], equal_nan=True)
    assert torch.equal(batch.isfinite(), mask.expand_as(batch))


def test_poisson_noise():
    noisy = 4 * torch.poisson(CLEAN / 4, torch.Generator().manual_seed(0))
    noise = ts.Noise.poisson_gaussian(4)
    mixed = ts.Blend(["context-let", blur])(noisy, noise)
    assert decibels(mixed) > decibels(ts.denoise(noisy, noise, "context-let")) - 0.05


def test_gradients_reach_the_image_and_the_members():
    blend = ts.Blend(["uwt-let", torch.nn.Conv2d(1, 1, 3, padding=1)]).double()
    assert torch.autograd.gradcheck(
        lambda y: blend(y, 1.0), normal(1, 8, 9).requires_grad_(), fast_mode=True
    )
    blend(normal(1, 8, 9), 1.0).square().sum().backward()
    assert [bool(parameter.grad.any()) for parameter in blend.parameters()] == [True, True]


@pytest.mark.parametrize(
    ("members", "message"),
    [([], "one or more"), ("wiener", "a list"), (["magic"], "method must be"), ([3], "callable")],
)
def test_bad_members(members, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ts.Blend(members)
