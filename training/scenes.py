"""Clean scenes for the simulated captures. Each is (C, side, side), from about 0 to 1."""

import math

import numpy as np
import torch
from PIL import Image, ImageDraw
from torch import Tensor
from torch.nn.functional import avg_pool2d

from training import drawings
from training.chance import Chance, blur
from training.sources import Sources


def photograph(sources: Sources, side: int, chance: Chance, enlarged: float) -> Tensor:
    """At full size, a camera's picture is softer than the sources, which were scaled down."""
    zoom = chance.log_uniform(1, 4) if chance.happens(enlarged) else chance.uniform(0.7, 1.1)
    image = chance.crop(chance.choice(sources.photographs), side, zoom)
    image = drawings.with_stripes(image, chance) if chance.happens(0.05) else image
    return (image / 255).clamp(0, 1)


def any_scene(sources: Sources, side: int, chance: Chance) -> Tensor:
    """A photograph, bands of a satellite scene, or a drawing."""
    if sources.scenes and chance.happens(0.2):
        scene = chance.choice(sources.scenes)
        image = chance.crop(scene[chance.order(len(scene))[:3]], side)
        return chance.uniform(0.08, 0.25) * (image - image.mean()) / image.std() + 0.5
    if chance.happens(0.08):
        draw = chance.choice([drawings.points, drawings.shapes, drawings.squares])
        return draw(side, chance) / 255
    return photograph(sources, side, chance, 0.2)


def specimen(sources: Sources, side: int, chance: Chance) -> Tensor:
    """Bright structures on a dark ground, as a lens blurs them."""
    if chance.happens(0.1):
        image = drawings.points(side, chance)[:1].clamp(min=0)
    else:
        image = photograph(sources, side, chance, 0.6)[chance.integer(0, 2), None]
        image = (1 - image if chance.happens(0.5) else image) ** chance.log_uniform(1, 5)
    image = blur(image, chance.uniform(0, 2))
    if chance.happens(0.4):
        image = (image - image.quantile(chance.uniform(0.1, 0.8))).clamp(min=0)
    return image / image.max().clamp(min=1e-6) + chance.log_uniform(1e-3, 0.1)


def detailed_scene(sources: Sources, side: int, chance: Chance) -> Tensor:
    """Three channels with detail down to the pixel, as satellites and a mosaic's planes have."""
    make = chance.choice(
        [_reduced, _bands, _pebbles, _fractal, _sky], [0.56, 0.2, 0.08, 0.05, 0.11]
    )
    return make(sources, side, chance)


def _reduced(sources: Sources, side: int, chance: Chance) -> Tensor:
    """A photograph whose pixels were binned, or skipped, which aliases its detail."""
    step = chance.choice([1, 2, 3], [0.2, 0.6, 0.2])
    crops = [
        _tiled(chance.choice(sources.photographs), step * side, chance)
        for _ in range(chance.integer(1, 3))
    ]
    image = max(crops, key=lambda crop: float(crop[1, ::8].diff().abs().median())) / 255
    if chance.happens(0.3):
        return (image[:, ::step, ::step] ** chance.choice([1, 2.2])).contiguous()
    return avg_pool2d(image, step)


def _bands(sources: Sources, side: int, chance: Chance) -> Tensor:
    scene, step = chance.choice(sources.scenes), chance.integer(1, 2)
    image = avg_pool2d(_tiled(scene[chance.order(len(scene))[:3]], step * side, chance), step)
    image = image - image.amin((1, 2), True)
    return image / (5 * image.std((1, 2), keepdim=True) + 1e-6)


def _tiled(image: Tensor, side: int, chance: Chance) -> Tensor:
    """A crop, which mirror images fill where `image` is too small."""
    for axis in (1, 2):
        length = image.shape[axis]
        if length < side:
            image = torch.cat([image, image.flip(axis)] * math.ceil(side / length / 2), axis)
    return chance.crop(image, side)


def _pebbles(sources: Sources, side: int, chance: Chance) -> Tensor:
    """Small ellipses that cover each other: the dead-leaves model of gravel, crowds and roofs."""
    length, radius = 2 * side, chance.log_uniform(4, 14)
    picture = Image.new("L", (length, length), 60)
    pen, edge = ImageDraw.Draw(picture), chance.choice([None, 20])
    for x, y, width, height, shade in chance.normal(round((length / radius) ** 2), 5).tolist():
        x, y = (1000 * x) % length, (1000 * y) % length
        box = (
            x,
            y,
            x + radius * math.exp(0.4 + width / 2),
            y + radius * math.exp(0.4 + height / 2),
        )
        pen.ellipse(box, round(min(max(140 + 40 * shade, 0), 255)), edge)
    image = blur(torch.from_numpy(np.array(picture, np.float32))[None], chance.uniform(0, 1.2))
    return avg_pool2d(image, 2) / 255 * (0.15 * chance.normal(3, 1, 1)).exp()


def _fractal(sources: Sources, side: int, chance: Chance) -> Tensor:
    """Ground or clouds, whose spectrum is a power law and whose contrast varies."""
    frequencies = torch.fft.fftfreq(side)[:, None].hypot(torch.fft.rfftfreq(side)) + 1 / side
    spectra = torch.fft.rfft2(chance.normal(4, side, side)) / frequencies ** chance.uniform(
        0.9, 1.6
    )
    fields = torch.fft.irfft2(spectra)
    fields = (fields - fields.mean((1, 2), True)) / fields.std((1, 2), keepdim=True)
    image = fields[:1] + chance.uniform(0, 0.6) * fields[1:]
    return (chance.uniform(0.1, 3) * (image - chance.uniform(0, 1))).sigmoid()


def _sky(sources: Sources, side: int, chance: Chance) -> Tensor:
    """Stars or molecules, from a few to a crowd, most of which are faint."""
    count = round(chance.log_uniform(20, 3000))
    places, ranks = ((1000 * chance.normal(count)).frac().abs() for _ in range(2))
    light = (ranks + chance.log_uniform(0.002, 0.1)) ** -chance.uniform(0.6, 1.2)
    image = torch.zeros(side**2).index_add(0, (places * (side**2 - 1)).long(), light)
    image = blur(image.view(1, side, side), chance.uniform(0.7, 2.5))
    return image / image.max() * (0.2 * chance.normal(3, 1, 1)).exp() + chance.log_uniform(
        1e-3, 0.2
    )
