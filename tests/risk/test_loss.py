"""The SURE loss beside the true error."""

import copy

import pytest
import torch
from torch import nn

import torchsure as ts
from tests.helpers import assert_mean_is_zero, normal, photo, seeded, with_noise

SIGMA = 20.0
DRAWS = 200
CLEAN = photo(3, 16, 16, dtype=torch.float64)
FACTORS = {
    "white": SIGMA * torch.eye(3, dtype=torch.float64),
    "correlated": torch.tensor([[20.0, 0, 0], [16, 12, 0], [-5, 3, 10]], dtype=torch.float64),
}


class Network(nn.Module):
    """Nonlinear, and unsymmetric between the channels."""

    def __init__(self, middle=None):
        super().__init__()
        torch.manual_seed(0)
        layers = [nn.Conv2d(3, 6, 3, padding=1), middle or nn.Identity(), nn.Tanh()]
        self.layers = nn.Sequential(*layers, nn.Conv2d(6, 3, 3, padding=1)).double()

    def forward(self, image):
        return 0.7 * image + 60 * self.layers((image - 130) / 30) + 40


def true_errors(model, noisy, clean):
    return (model(noisy) - clean).square().mean((1, 2, 3))


@pytest.mark.parametrize("noise", FACTORS)
@pytest.mark.parametrize("mode", ["closed-form", "finite-difference", "forward", "reverse"])
@torch.no_grad()
def test_each_mode_is_unbiased(mode, noise):
    noisy = with_noise(CLEAN.expand(DRAWS, -1, -1, -1), FACTORS[noise])
    sigma = ts.Noise.from_covariance(FACTORS[noise] @ FACTORS[noise].T)
    model = ts.layers.SteinBlockShrinkage(3, levels=2) if mode == "closed-form" else Network()
    losses = ts.SURELoss(mode, reduction="none", generator=seeded(1))(model, noisy, sigma)
    denoised = model(noisy, sigma) if mode == "closed-form" else model(noisy)
    assert_mean_is_zero(losses - (denoised - CLEAN).square().mean((1, 2, 3)))


@pytest.mark.parametrize("noise", FACTORS)
@torch.no_grad()
def test_the_full_jacobian_is_unbiased(noise):
    clean, model = CLEAN[:, :2, :3], Network()
    noisy = with_noise(clean.expand(DRAWS, -1, -1, -1), FACTORS[noise])
    sigma = ts.Noise.from_covariance(FACTORS[noise] @ FACTORS[noise].T)
    loss = ts.SURELoss("jacobian", reduction="none")
    losses = torch.cat([loss(model, part, sigma) for part in noisy.split(5)])
    assert_mean_is_zero(losses - true_errors(model, noisy, clean))


@pytest.mark.parametrize(("gain", "sigma"), [(2.0, 5.0), (30.0, 0.0), (30.0, 20.0)])
@torch.no_grad()
def test_poisson_gaussian_noise_is_unbiased(gain, sigma):
    photons = torch.poisson(CLEAN.expand(DRAWS, -1, -1, -1) / gain, seeded(2))
    noisy, model = with_noise(gain * photons, sigma), Network()
    loss = ts.SURELoss(reduction="none", generator=seeded(1))
    losses = loss(model, noisy, ts.Noise.poisson_gaussian(gain, sigma))
    assert_mean_is_zero(losses - true_errors(model, noisy, CLEAN))


@pytest.mark.parametrize("middle", [nn.Dropout(0.3), nn.BatchNorm2d(6)], ids=["dropout", "norm"])
@pytest.mark.parametrize("mode", ["finite-difference", "forward", "reverse"])
@torch.no_grad()
def test_dropout_and_batch_norm_do_not_bias_it(middle, mode):
    noisy, model = (
        with_noise(CLEAN.expand(DRAWS, -1, -1, -1), SIGMA),
        Network(copy.deepcopy(middle)),
    )
    plain = copy.deepcopy(model)
    torch.manual_seed(1)
    losses = ts.SURELoss(mode, probes=2, reduction="none", generator=seeded(1))(model, noisy, SIGMA)
    torch.manual_seed(1)
    assert_mean_is_zero(losses - true_errors(plain, noisy, CLEAN))
    torch.testing.assert_close(model.state_dict(), plain.state_dict())


def test_a_model_with_private_randomness_is_refused():
    generator = seeded(3)

    def shaky(image):
        return image + 5 * torch.randn(image.shape, generator=generator)

    with pytest.raises(ValueError, match="different outputs for the same input"):
        ts.SURELoss()(shaky, CLEAN, SIGMA)


@pytest.mark.parametrize("mode", ["finite-difference", "forward", "reverse", "jacobian"])
def test_value_and_gradient_of_a_plain_gain(mode):
    noisy, gain = normal(2, 1, 4, 5), torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    sigmas = torch.tensor([1.0, 2.0])
    loss = ts.SURELoss(mode, reduction="sum")(lambda image: gain * image, noisy, sigmas)
    energy = noisy.square().mean((1, 2, 3))
    expected = ((1 - gain) ** 2 * energy + (2 * gain - 1) * sigmas**2).sum()
    torch.testing.assert_close(loss, expected)
    torch.testing.assert_close(*(torch.autograd.grad(value, gain) for value in (loss, expected)))


def test_more_probes_have_less_spread_and_a_generator_repeats():
    noisy, model = with_noise(CLEAN, SIGMA).expand(100, -1, -1, -1), Network()

    def losses(probes):
        loss = ts.SURELoss(probes=probes, reduction="none", generator=seeded(4))
        return loss(model, noisy, SIGMA).detach()

    assert losses(9).std() < losses(1).std() / 2
    assert torch.equal(losses(1), losses(1))


def test_sigma_is_passed_only_to_a_model_that_asks_for_it():
    seen = []
    ts.SURELoss()(lambda image, sigma: seen.append(sigma) or image, CLEAN, SIGMA)
    ts.SURELoss()(lambda image, inplace=False: seen.append(inplace) or image, CLEAN, SIGMA)
    assert seen == [SIGMA, SIGMA, False, False]


@pytest.mark.parametrize(
    ("mode", "model", "message"),
    [
        ("auto", lambda image: image[..., 1:], r"input's shape, \(3, 16, 16\); got \(3, 16, 15\)"),
        ("auto", ts.VisuShrink(rule="hard"), "output jumps"),
        ("closed-form", torch.tanh, "no closed-form"),
        ("reverse", torch.Tensor.detach, "not differentiable"),
        ("forward", torch.Tensor.detach, "not differentiable"),
    ],
)
def test_a_model_that_does_not_suit_is_named(mode, model, message):
    with pytest.raises(ValueError, match=message):
        ts.SURELoss(mode)(model, CLEAN, SIGMA)


@pytest.mark.parametrize("sigma", [SIGMA, None])
def test_inference_mode_with_autocast_gives_what_no_grad_gives(sigma):
    model, losses = Network().float(), []
    for mode in (torch.no_grad, torch.inference_mode):
        with mode(), torch.autocast("cpu", torch.bfloat16):
            noisy = with_noise(CLEAN.float(), SIGMA)[None]
            losses.append(ts.SURELoss(generator=seeded(1))(model, noisy, sigma))
    assert torch.equal(*losses)
    assert not losses[1].requires_grad
