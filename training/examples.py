"""What the prior learns from: up to three clean components, in units of the noise's σ."""

import math

import torch
from torch import Tensor
from torch.nn.functional import affine_grid, grid_sample, normalize, pad

from torchsure.prior.network import SLOTS
from training import drawings
from training.chance import Chance, blur
from training.sources import Sources

OPPONENT = normalize(torch.tensor([[1.0, 1, 1], [1, 0, -1], [1, -2, 1]]), dim=1)
"""Opponent colours, which are also the DCT of three frames."""


def batch(sources: Sources, count: int, side: int, chance: Chance) -> tuple[Tensor, Tensor]:
    """Noisy components (count, 3, side, side), and their noise. An unused slot is 0 in both."""
    pairs = []
    for _ in range(count):
        kind = chance.choice([_photograph, _scene, _frames, _drawing], [0.79, 0.09, 0.07, 0.05])
        clean = kind(sources, side, chance)
        clean = clean * chance.normal(len(clean), 1, 1).sign()
        pairs.append(in_slots(clean, _noise(clean, chance)))
    noisy, noise = map(torch.stack, zip(*pairs, strict=True))
    return noisy, noise


def in_slots(clean: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Up to three components with their `noise`, and that noise, both padded to three."""
    unused = (0, 0, 0, 0, 0, SLOTS - len(clean))
    return pad(clean - clean.mean((1, 2), True) + noise, unused), pad(noise, unused)


def _noise(clean: Tensor, chance: Chance) -> Tensor:
    """Mostly white. But a real capture, whitened with a margin, has weaker and less even noise."""
    noise, side = chance.normal(*clean.shape), clean.shape[-1]
    if chance.happens(0.87):
        return noise
    for width in (0.7, 1.5, 3):
        noise = noise + 0.2 * chance.normal(len(clean), 1, 1) * blur(noise, width)
    level = chance.uniform(0, 0.25) * chance.field(side, chance.integer(2, side // 3))
    level = level + 0.1 * chance.normal(len(clean), 1, 1)
    return noise * level.exp() * chance.uniform(0.5, 0.9) / noise.std()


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
    draw = chance.choice([drawings.points, drawings.shapes, drawings.squares], [0.4, 0.45, 0.15])
    sigma = chance.log_uniform(1e-3, 3) if chance.happens(0.3) else chance.log_uniform(3, 150)
    return _gray_or_colour(draw(side, chance) / sigma, chance)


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
