"""Synthetic images of the kinds that photographs lack. Each is (3, side, side), about 0 to 255."""

import math

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from training.chance import Chance, blur

_LETTERS = "abcdefghijklmnopqrstuvwxyzABCDEFGHKMNRSTW0123456789    .,-"


def with_stripes(image: Tensor, chance: Chance) -> Tensor:
    """`image` with patches of woven or striped cloth, bent by folds."""
    side = image.shape[-1]
    for _ in range(chance.integer(1, 2)):
        angle, period = chance.uniform(0, math.pi), chance.log_uniform(2.3, 12)
        folds = chance.uniform(0, 4) * chance.field(side, chance.integer(2, 4))
        wave = _wave(side, angle, period, folds)
        if chance.happens(0.3):
            crossing = angle + chance.uniform(1, 2.1)
            wave = 0.7 * (wave + _wave(side, crossing, period, folds.mT))
        if chance.happens(0.3):
            wave = blur((3 * wave + chance.uniform(-1.5, 1.5)).tanh(), 0.4)
        cloth = (chance.log_uniform(4, 40) * (chance.field(side) + 0.2)).sigmoid()
        shading = (0.3 * chance.field(side, 4)).exp()
        tint = 1 + 0.15 * chance.normal(3, 1, 1)
        image = image.lerp(blur(image, 2), cloth) if chance.happens(0.6) else image
        image = image + chance.log_uniform(7, 55) * tint * shading * cloth * wave
    return image


def points(side: int, chance: Chance) -> Tensor:
    """Stars or beads on an even ground."""
    image = torch.zeros(3, side, side)
    for _ in range(round(chance.log_uniform(1, 80))):
        row, column = chance.integer(0, side - 1), chance.integer(0, side - 1)
        image[:, row, column] += chance.log_normal(300, 1.3) * (0.2 * chance.normal(3)).exp()
    spread = chance.uniform(0, 2)
    return blur(image, spread) * (1 + spread**2) + chance.uniform(0, 3) * chance.field(side)


def shapes(side: int, chance: Chance) -> Tensor:
    """Flat ellipses, boxes, lines and letters, with hard or smoothed edges."""
    scale = chance.choice([1, 1, 3])
    length = side * scale

    def colour() -> tuple[int, ...]:
        return tuple(chance.integer(0, 255) for _ in range(3))

    picture = Image.new("RGB", (length, length), colour())
    pen = ImageDraw.Draw(picture)
    for _ in range(chance.integer(1, 7)):
        x, y = ([chance.uniform(-0.3, 1.3) * length for _ in range(2)] for _ in range(2))
        box = (min(x), min(y), max(x), max(y))
        if chance.happens(0.2):
            pen.line((x[0], y[0], x[1], y[1]), colour(), chance.integer(1, 3 * scale))
        else:
            chance.choice([pen.ellipse, pen.rectangle])(box, colour())
    if chance.happens(0.3):
        height, ink = chance.integer(8, 28) * scale, colour()
        for top in range(0, length, height * 5 // 4):
            line = "".join(chance.choice(_LETTERS) for _ in range(3 * length // height))
            pen.text((0, top), line, ink, ImageFont.load_default(height))
    return torch.from_numpy(np.array(picture.reduce(scale), np.float32)).movedim(-1, 0)


def squares(side: int, chance: Chance) -> Tensor:
    """A checkerboard, or squares of any colours."""
    width = round(chance.log_uniform(2, 40))
    rows, columns = ((torch.arange(side) + chance.integer(0, width)) // width for _ in range(2))
    if chance.happens(0.6):
        return 128 * (1 + 0.3 * chance.normal(3, 1, 1)) * ((rows[:, None] + columns) % 2)
    return 60 * chance.normal(3, side, side)[:, rows[:, None], columns]


def _wave(side: int, angle: float, period: float, shift: Tensor) -> Tensor:
    places = torch.arange(side)
    distance = places[:, None] * math.cos(angle) + places * math.sin(angle) + shift
    return (2 * math.pi / period * distance).sin()
