"""torchsure with deepinv: make interop"""

import deepinv
import pytest
import torch
from skimage import data

import torchsure as ts

SIGMA = 0.03
CLEAN = torch.from_numpy(data.astronaut()[40:168, 160:288]).movedim(-1, 0)[None] / 255


@pytest.mark.parametrize("denoiser", [ts.ContextLET(), ts.LearnedGate(3)], ids=["method", "layer"])
def test_a_denoiser_is_a_plug_and_play_prior(denoiser):
    physics = deepinv.physics.BlurFFT(
        CLEAN.shape[1:],
        deepinv.physics.functional.gaussian_blur(sigma=(1.5, 1.5)),
        noise_model=deepinv.physics.GaussianNoise(SIGMA, rng=torch.Generator().manual_seed(0)),
    )
    blurred = physics(CLEAN)
    solver = deepinv.optim.optim_builder(
        "PGD",
        prior=deepinv.optim.PnP(denoiser),
        data_fidelity=deepinv.optim.L2(),
        params_algo={"stepsize": 1.0, "g_param": SIGMA},
        max_iter=10,
    )
    psnr = deepinv.metric.PSNR()
    assert psnr(solver(blurred, physics), CLEAN) > psnr(blurred, CLEAN) + 2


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
