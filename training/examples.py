"""What the prior learns from: up to three clean components, in units of the noise's σ."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import affine_grid, grid_sample, pad

from torchsure.noise.steps.spectrum import opponent_axes
from torchsure.prior.network import SLOTS
from training import drawings
from training.chance import Chance, blur
from training.sources import Sources

OPPONENT = opponent_axes(3, torch.empty(()))
"""Opponent colours, which are also the DCT of three frames."""


class Example(NamedTuple):
    """Each field is (..., 3, side, side), and 0 in an unused slot."""

    noisy: Tensor
    noise: Tensor
    colouring: Tensor  # the gain at each DFT bin that leads back to the image; 1 for white noise


def draw(sources: Sources, count: int, side: int, chance: Chance) -> list[Example]:
    """So many examples of any kinds."""
    examples = []
    for _ in range(count):
        if chance.happens(0.18):
            clean, colouring = _whitened(sources, side, chance)
        else:
            kind = chance.choice([_photograph, _scene, _frames, _drawing], [0.79, 0.09, 0.07, 0.05])
            clean, colouring = kind(sources, side, chance), None
        clean = clean * chance.normal(len(clean), 1, 1).sign()
        examples.append(in_slots(clean, chance.normal(*clean.shape), colouring))
    return examples


def stacked(examples: Iterable[Example]) -> Example:
    """As one batch."""
    return Example(*map(torch.stack, zip(*examples, strict=True)))


def in_slots(clean: Tensor, noise: Tensor, colouring: Tensor | None = None) -> Example:
    """From up to three components."""
    colouring = torch.ones_like(clean) if colouring is None else colouring
    parts = (clean - clean.mean((1, 2), True) + noise, noise, colouring)
    return Example(*(pad(part, (0, 0, 0, 0, 0, SLOTS - len(clean))) for part in parts))


def with_less_noise(example: Example, chance: Chance) -> Example:
    """The same picture, with fresh noise that is weaker than told: in places, or in fine detail."""
    side = example.noise.shape[-1]
    noise = blur(chance.normal(SLOTS, side, side), chance.happens(0.3) * chance.uniform(0.3, 1))
    levels = (chance.uniform(-0.1, 0.95) + 0.15 * chance.normal(SLOTS, 1, 1)).clamp(0, 1)
    if chance.happens(0.4):
        field = chance.field(side, chance.integer(2, 8))
        levels = levels.lerp(torch.ones(()), (chance.log_uniform(1, 20) * field).sigmoid())
    noise = noise * levels * example.noise.any((1, 2), True)
    return example._replace(noisy=example.noisy - example.noise + noise, noise=noise)


def _whitened(sources: Sources, side: int, chance: Chance) -> tuple[Tensor, Tensor]:
    """A photograph under the filter that whitens correlated noise, and the inverse of that filter.

    The filter lifts fine detail far above the noise, and its inverse lifts coarse errors.
    """
    outer = side + 16
    image = blur(_view(sources, outer, chance), chance.happens(0.3) * chance.uniform(0.4, 1.2))
    image = drawings.with_stripes(image, chance) if chance.happens(0.1) else image
    image = image.mean(0, True) if chance.happens(0.35) else _mix(OPPONENT, image)
    if chance.happens(0.5):
        image[1:] = blur(image, chance.uniform(0.5, 1.5))[1:]
    widths = torch.full((len(image), 1, 1), chance.log_uniform(0.45, 1.8))
    levels = torch.full_like(widths, chance.log_normal(11, 0.8))
    if len(image) == 3 and chance.happens(0.45):  # A camera smooths colour, and its noise.
        widths[1:], levels[1:] = (
            widths[0] * chance.uniform(1, 3),
            levels[0] * chance.uniform(0.2, 0.7),
        )
        image[1:] = blur(image[1:], chance.uniform(0.6, 1.5))
    floor = chance.log_uniform(0.005, 0.4)
    along_rows = chance.uniform(0, 1) if chance.happens(0.2) else 1
    along_rows, along_columns = (along_rows, 1) if chance.happens(0.5) else (1, along_rows)

    def gains(length: int) -> Tensor:
        squares = (2 * math.pi * torch.fft.fftfreq(length)).square()
        squares = along_columns * squares[:, None] + along_rows * squares
        power = (-squares * widths**2).exp() + floor**2
        return levels * (power / power.mean((1, 2), True)).sqrt()

    white = torch.fft.ifft2(torch.fft.fft2(image) / gains(outer)).real[:, 8:-8, 8:-8]
    order = white.diff().square().mean((1, 2)).argsort(descending=True)
    return white[order], (gains(side) / levels.square().mean().sqrt())[order]


def _photograph(sources: Sources, side: int, chance: Chance) -> Tensor:
    image = _view(sources, side, chance)
    if chance.happens(0.17):
        image = drawings.with_stripes(image, chance)
    if chance.happens(0.15):  # The sources were scaled down, which took their grain away.
        grain = chance.normal(1, side, side) + 0.5 * chance.normal(3, side, side)
        image = image + chance.log_uniform(1, 6) * blur(grain, chance.uniform(0, 0.8))
    sigma = chance.log_uniform(0.003, 400) if chance.happens(0.05) else chance.log_normal(24, 0.55)
    return _gray_or_colour(image / sigma, chance)


def _view(sources: Sources, side: int, chance: Chance) -> Tensor:
    """The more detailed of two crops, often; an empty sky teaches little."""
    zoom = chance.choice([1, chance.log_uniform(0.6, 1.8), chance.uniform(2, 4)], [0.6, 0.35, 0.05])
    crops = [
        chance.crop(chance.choice(sources.photographs), side, zoom)
        for _ in range(chance.integer(1, 2))
    ]
    return max(crops, key=lambda crop: float(crop.diff().abs().mean()))[chance.order(3)]


def _drawing(sources: Sources, side: int, chance: Chance) -> Tensor:
    paint = chance.choice([drawings.points, drawings.shapes, drawings.squares], [0.4, 0.45, 0.15])
    sigma = chance.log_uniform(1e-3, 3) if chance.happens(0.3) else chance.log_uniform(3, 150)
    return _gray_or_colour(paint(side, chance) / sigma, chance)


def _gray_or_colour(image: Tensor, chance: Chance) -> Tensor:
    if chance.happens(0.47):
        return image.mean(0, True)
    colours = _mix(OPPONENT, image)
    if chance.happens(
        0.5
    ):  # Most cameras and codecs keep less detail of colour than of brightness.
        colours[1:] = blur(colours[1:], chance.uniform(0.5, 1.5))
    if chance.happens(0.3):
        colours[1] *= chance.log_uniform(0.15, 3.5)
        colours[2] *= chance.log_uniform(0.05, 3.5)
    components = _mix(_principal_axes(colours + 0.08 * _mix(chance.normal(3, 3), colours)), colours)
    return components[:2] if chance.happens(0.04) else components


def _scene(sources: Sources, side: int, chance: Chance) -> Tensor:
    """The strongest principal component of a multispectral scene, and two others."""
    scene = chance.choice(sources.scenes)
    bands = chance.order(len(scene))[: chance.integer(4, 8)]
    contrast = float(scene[bands, ::4, ::4].std((1, 2)).log().mean().exp())
    image = chance.crop(scene, side)[bands] / chance.log_normal(0.3 * contrast, 0.6)
    second = 1 if chance.happens(0.6) else chance.integer(1, len(bands) - 2)
    return _mix(_principal_axes(image)[[0, second, second + 1]], image)


def _frames(sources: Sources, side: int, chance: Chance) -> Tensor:
    """The DCT of three frames of a video or a volume: parts move, bend, and go out of focus."""
    outer = side + 16
    image = _view(sources, outer, chance).mean(0, True)
    image = blur(image, chance.uniform(0, 1.5) * chance.happens(0.4))
    flow = chance.field(outer, chance.integer(2, 9), 2)
    if chance.happens(0.5):
        flow = flow * (20 * chance.field(outer, 4)).sigmoid()
    flow = flow.movedim(0, -1) * chance.log_uniform(0.1, 2.5) * 2 / outer
    times = torch.tensor([-1, 0, chance.uniform(0.5, 1.3)]).view(3, 1, 1, 1)
    places = affine_grid(torch.eye(2, 3)[None], [1, 1, outer, outer], False) + times * flow
    frames = grid_sample(image.expand(3, -1, -1, -1), places, "bicubic", "reflection", False)
    if chance.happens(0.5):
        other = blur(_view(sources, outer, chance).mean(0, True), chance.uniform(0, 1.5))
        angles = (0.5 + chance.log_uniform(0.03, 0.7) * times).clamp(0, math.pi / 2)
        frames = frames * angles.cos() + other * angles.sin()
    return _mix(OPPONENT, frames[:, 0, 8:-8, 8:-8]) / chance.log_normal(20, 0.6)


def _principal_axes(image: Tensor) -> Tensor:
    """As rows, the strongest first; like the library, from the differences of neighbours."""
    steps = torch.cat([image.diff(dim=axis).flatten(1) for axis in (1, 2)], 1).double()
    return torch.linalg.eigh(steps @ steps.T)[1].flip(1).T.float()


def _mix(matrix: Tensor, image: Tensor) -> Tensor:
    return torch.tensordot(matrix, image, 1)
