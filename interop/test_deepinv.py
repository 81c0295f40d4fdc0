"""torchsure with deepinv: make interop"""

import math

import deepinv
import pytest
import torch
from skimage import data

import torchsure as ts

SIGMA = 0.03
CLEAN = torch.from_numpy(data.astronaut()[40:168, 160:288]).movedim(-1, 0)[None] / 255
PSNR = deepinv.metric.PSNR()


@torch.no_grad()
def deblurring_gain(algorithm, denoiser, steps, **parameters):
    physics = deepinv.physics.BlurFFT(
        CLEAN.shape[1:],
        deepinv.physics.functional.gaussian_blur(sigma=(1.5, 1.5)),
        noise_model=deepinv.physics.GaussianNoise(SIGMA, rng=torch.Generator().manual_seed(0)),
    )
    blurred = physics(CLEAN)
    solver = deepinv.optim.optim_builder(
        algorithm,
        prior=deepinv.optim.PnP(denoiser),
        data_fidelity=deepinv.optim.L2(),
        params_algo=parameters,
        max_iter=steps,
    )
    return float(PSNR(solver(blurred, physics), CLEAN) - PSNR(blurred, CLEAN))


@pytest.mark.parametrize("denoiser", [ts.ContextLET(), ts.LearnedGate(3)], ids=["method", "layer"])
def test_a_denoiser_is_a_plug_and_play_prior(denoiser):
    assert deblurring_gain("PGD", denoiser, 10, stepsize=1.0, g_param=SIGMA) > 2


def test_the_learned_layer_is_the_best_prior_in_half_quadratic_splitting(capsys):
    """With the falling σ and the large steps of Zhang et al., IEEE TPAMI 44(10), 2022."""
    sigmas = torch.logspace(math.log10(49 / 255), math.log10(SIGMA), 8)
    schedule = {"g_param": sigmas.tolist(), "stepsize": ((sigmas / SIGMA) ** 2 / 0.23).tolist()}
    priors = (ts.layers.LearnedShrinkage(), ts.LearnedGate(3), ts.LearnedLET(), ts.ContextLET())
    gains = {type(prior).__name__: deblurring_gain("HQS", prior, 8, **schedule) for prior in priors}
    with capsys.disabled():
        print("\ngain in dB:", ", ".join(f"{name} {gain:.2f}" for name, gain in gains.items()))
    assert gains["LearnedShrinkage"] == max(gains.values()) > 3


class Network(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.filter = torch.nn.Conv2d(3, 3, 3, padding=1)

    def forward(self, image, physics=None):
        return 0.6 * image + 0.2 * self.filter(image).tanh() + 0.2


@torch.no_grad()
def test_the_loss_agrees_with_theirs():
    torch.manual_seed(0)
    model, physics, sigma = Network(), deepinv.physics.Denoising(), 0.2
    noisy = CLEAN + sigma * torch.randn(100, *CLEAN.shape[1:])
    theirs = deepinv.loss.SureGaussianLoss(sigma)(
        y=noisy, x_net=model(noisy), physics=physics, model=model
    )
    gaps = ts.SURELoss(reduction="none")(model, noisy, sigma) - theirs
    # They differ by their probes alone.
    assert abs(gaps.mean()) < 3 * gaps.std() / len(gaps) ** 0.5
    assert gaps.abs().max() < 0.05 * theirs.mean()
