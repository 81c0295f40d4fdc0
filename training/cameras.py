"""A simulated camera, with its demosaicing, noise reduction and compression."""

import io

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn.functional import conv2d, pad

from training.chance import Chance, blur
from training.examples import OPPONENT
from training.scenes import photograph
from training.sources import Sources

_GAMMA = 2.2
_LUMA = torch.tensor([0.25, 0.6, 0.15])


def camera_pair(sources: Sources, side: int, chance: Chance) -> tuple[Tensor, Tensor]:
    """Noisy and clean: shot noise in a Bayer mosaic, and what the processing makes of it."""
    exposure = chance.uniform(0.15, 1) if chance.happens(0.4) else chance.uniform(0.9, 1.15)
    clean = exposure * photograph(sources, side, chance, 0.65)
    linear, saturation = clean**_GAMMA, chance.uniform(1, 2)
    to_rgb = saturation * torch.eye(3) + (1 - saturation) * _LUMA
    to_rgb = to_rgb * torch.tensor([chance.uniform(1.3, 2.4), 1, chance.uniform(1.3, 2.2)])
    raw = torch.tensordot(to_rgb.inverse(), linear, 1).clamp(min=0)
    smoothed, cored = chance.happens(0.5), chance.happens(0.6)
    photon = chance.log_uniform(6e-5, 6e-3 if smoothed or cored else 3e-2)
    variance = photon * raw + (photon * chance.log_uniform(0.3, 5)) ** 2
    noise = _demosaiced(variance.sqrt() * chance.normal(*raw.shape), chance.uniform(0, 1))
    noise = _encoded(linear + torch.tensordot(to_rgb, noise, 1)) - _encoded(linear)
    if smoothed:
        noise = _smoothed_in_camera(noise, chance)
    if cored:
        clean, noise = _cored_in_camera(clean, noise, chance)
    noisy, clean = (clean + noise).clamp(0, 1), clean.clamp(0, 1)
    if chance.happens(0.5):
        # The colour detail that subsampling loses is no noise, so the truth loses it too.
        options = {"quality": chance.integer(85, 99), "subsampling": chance.integer(0, 2)}
        noisy, clean = _compressed(noisy, options), _compressed(clean, options | {"quality": 100})
    if chance.happens(0.12):
        noisy, clean = noisy.mean(0, True), clean.mean(0, True)
    return (255 * noisy).round() / 255, clean


def _demosaiced(noise: Tensor, sharing: float) -> Tensor:
    """Bilinear interpolation, in which the colours share their fine detail to some degree."""
    sites = torch.zeros_like(noise)
    sites[0, ::2, ::2] = sites[2, 1::2, 1::2] = 1
    sites[1] = 1 - sites[0] - sites[2]
    square = torch.outer(*[torch.tensor([0.5, 1, 0.5])] * 2)
    cross = torch.tensor([[0, 0.25, 0], [0.25, 1, 0.25], [0, 0.25, 0]])

    def spread(samples: Tensor, kernel: Tensor) -> Tensor:
        return conv2d(pad(samples[None], [1] * 4, mode="reflect"), kernel[None, None])[0]

    samples = noise * sites
    green = spread(samples[1], cross) + sharing / 2 * (samples[0] + samples[2])
    red, blue = (
        spread(samples[colour] - sharing * green * sites[colour], square) + sharing * green
        for colour in (0, 2)
    )
    return torch.stack([red, green, blue])


def _encoded(linear: Tensor) -> Tensor:
    """A gamma curve with a straight foot, which goes a little below black."""
    return linear.clamp(min=-0.001) * linear.clamp(min=0.003) ** (1 / _GAMMA - 1)


def _smoothed_in_camera(noise: Tensor, chance: Chance) -> Tensor:
    """Colour noise is smoothed widely; that of the brightness a little, and may be sharpened."""
    brightness, colour = split_colour(noise)
    brightness = brightness.lerp(
        blur(brightness, chance.uniform(0.4, 1.4)), chance.uniform(-0.5, 1)
    )
    if chance.happens(0.3):
        brightness = brightness.lerp(blur(brightness, chance.uniform(1, 2)), -chance.uniform(0, 1))
    colour = chance.uniform(0.5, 1) * blur(colour, chance.log_uniform(0.5, 4))
    return join_colour(brightness, colour)


def split_colour(image: Tensor) -> tuple[Tensor, ...]:
    """The brightness, and the two colour differences."""
    return torch.tensordot(OPPONENT, image, 1).split([1, 2])


def join_colour(brightness: Tensor, colour: Tensor) -> Tensor:
    """The inverse of `split_colour`."""
    return torch.tensordot(OPPONENT.T, torch.cat([brightness, colour]), 1)


def _cored_in_camera(clean: Tensor, noise: Tensor, chance: Chance) -> tuple[Tensor, Tensor]:
    """Noise reduction that damps weak detail, the finest most, and then sharpening.

    It leaves specks, blotches, and noise along edges. The truth is what it makes of the picture on
    average, as in the mean of many frames.
    """
    rest = torch.tensordot(OPPONENT, torch.stack([clean, noise], 1), 1).movedim(1, 0).flatten(0, 1)
    strength = torch.tensor([chance.log_uniform(0.5, 8)] + [chance.log_uniform(2, 30)] * 2)
    fading, floor = chance.uniform(0.15, 0.6), chance.uniform(0.05, 0.4)
    kept = torch.zeros_like(rest)
    for level in range(3):
        smooth = blur(rest, 0.9 * 2**level)
        (picture, grain), rest = (rest - smooth).split(3), smooth
        variance = grain.square().mean((1, 2), True)
        threshold = strength[:, None, None] * fading**level * variance + 1e-12
        seen, usual = blur(torch.cat([picture + grain, picture]).square(), 0.8).split(3)
        gain, mean_gain = (
            floor + (1 - floor) * e / (e + threshold) for e in (seen, usual + variance)
        )
        kept += torch.cat([mean_gain * picture, gain * (picture + grain) - mean_gain * picture])
    planes = kept + rest
    planes[::3] += chance.uniform(0, 1.2) * (
        planes[::3] - blur(planes[::3], chance.uniform(0.7, 1.5))
    )
    clean, noise = (torch.tensordot(OPPONENT.T, part, 1) for part in planes.split(3))
    return clean, noise


def _compressed(image: Tensor, options: dict[str, int]) -> Tensor:
    file = io.BytesIO()
    pixels = (255 * image).round().byte().movedim(0, -1).numpy()
    Image.fromarray(pixels).save(file, "JPEG", **options)
    return torch.from_numpy(np.array(Image.open(file), np.float32)).movedim(-1, 0) / 255
