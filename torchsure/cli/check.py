"""`torchsure check`: every method on a device, against the CPU in double precision."""

import platform
import time
from collections.abc import Iterator
from importlib.metadata import version
from typing import NamedTuple

import torch
from torch import Tensor

from torchsure.cli import console
from torchsure.denoisers.base import Denoiser
from torchsure.estimators.registry import make_denoiser, methods

SIGMA = 20.0
_SIDE = 64
_TIMED_SHAPES = {"cpu": (1, 128), "other": (8, 512)}  # the images, and their side
# Rounding can tip a choice between two nearly equal thresholds, or patches.
_MOST_DECIBELS, _MOST_IMAGE_GAP, _MOST_GRADIENT_GAP = 0.05, 0.05, 0.2


class Gaps(NamedTuple):
    """How far a result is from the reference."""

    decibels: float  # in PSNR
    image: float  # rms, in σ
    gradient: float  # rms, over that of the gradient

    @property
    def agree(self) -> bool:
        """Written so that NaN does not."""
        limits = (_MOST_DECIBELS, _MOST_IMAGE_GAP, _MOST_GRADIENT_GAP)
        return all(gap <= limit for gap, limit in zip(self, limits, strict=True))


def check(device: torch.device | None) -> bool:
    """Print the table, by default for a GPU if there is one, and return whether all agree."""
    gpu = (
        "cuda"
        if torch.cuda.is_available()
        else "mps"
        if torch.backends.mps.is_available()
        else None
    )
    device = device or torch.device(gpu or "cpu")
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    console.say(
        f"torchsure {version('torchsure')}, torch {torch.__version__}, Python "
        f"{platform.python_version()}, {platform.system()}; {device} ({name}) in float32, against "
        "the CPU in float64",
        "",
        "| method | noise | PSNR gap, dB | image gap, sigma | gradient gap | Mpixel/s | verdict |",
        "| --- " * 7 + "|",
    )
    failed = []
    for method in methods():
        try:
            for cells, agrees in _rows(method, device):
                console.say(f"| {method} | {' | '.join(cells)} | {'ok' if agrees else 'DIFFERS'} |")
                failed += [method] * (not agrees)
        except (RuntimeError, TypeError) as error:  # what a backend raises for what it lacks
            console.say(f"| {method} | | | | | | FAILS: {str(error).splitlines()[0]} |")
            failed.append(method)
    if failed:
        console.complain(f"these do not agree with the CPU: {', '.join(dict.fromkeys(failed))}")
    return not failed


def compare(method: str, sigma: float | None, device: torch.device) -> Gaps:
    """Forward and backward, on one small colour image."""
    clean, noisy = _scene(1, _SIDE)
    (image, gradient), (reference, reference_gradient) = (
        _with_gradient(make_denoiser(method).to(x.device), x, sigma)
        for x in (noisy.to(device), noisy.double())
    )
    decibels = 20 * (_rms(image - clean) / _rms(reference - clean)).log10().abs()
    gradient_gap = _rms(gradient - reference_gradient) / _rms(reference_gradient)
    return Gaps(float(decibels), float(_rms(image - reference)) / SIGMA, float(gradient_gap))


def _rows(method: str, device: torch.device) -> Iterator[tuple[list[str], bool]]:
    noisy = _scene(*_TIMED_SHAPES.get(device.type, _TIMED_SHAPES["other"]))[1].to(device)
    model = make_denoiser(method).to(device)
    for label, sigma in (("given", SIGMA), ("blind", None)):
        gaps = compare(method, sigma, device)
        for _ in range(1 if device.type == "cpu" else 2):  # A GPU first picks its kernels.
            start = time.perf_counter()
            model(noisy, sigma).sum().item()
        speed = noisy[:, 0].numel() / 1e6 / (time.perf_counter() - start)
        yield [label, *(f"{gap:.1e}" for gap in gaps), f"{speed:.3g}"], gaps.agree


def _scene(count: int, side: int) -> tuple[Tensor, Tensor]:
    """Colour images with shading, an edge and stripes; clean and noisy."""
    rows, columns = torch.meshgrid(*[torch.linspace(-1, 1, side)] * 2, indexing="ij")
    disc = (rows.square() + columns.square() < 0.4).float()
    parts = torch.stack([rows, disc, (side / 4 * (rows + columns)).sin() * (columns > 0)])
    colours = torch.tensor([[40.0, 90, 30], [30, 40, 35], [-20, 10, 25]])
    clean = (100 + torch.tensordot(colours, parts, 1)).expand(count, -1, -1, -1)
    return clean, clean + SIGMA * torch.randn(
        clean.shape, generator=torch.Generator().manual_seed(0)
    )


def _with_gradient(model: Denoiser, noisy: Tensor, sigma: float | None) -> tuple[Tensor, Tensor]:
    noisy = noisy.clone().requires_grad_()
    image = model(noisy, sigma)
    (gradient,) = torch.autograd.grad(image.square().sum(), noisy)
    return image.detach().cpu().double(), gradient.cpu().double()


def _rms(values: Tensor) -> Tensor:
    return values.square().mean().sqrt()
