"""Simulated cameras, microscopes and scanners, from which the noise network learns."""

import io
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn.functional import conv2d, pad

from torchsure.noise.estimation.network import GENERAL, PHOTON, WHITE
from training import drawings
from training.chance import Chance, blur
from training.examples import OPPONENT
from training.sources import Sources

_GAMMA = 2.2
_LUMA = torch.tensor([0.25, 0.6, 0.15])


class Capture(NamedTuple):
    """Images (1 or 3, side, side), with white at 1, and the simplest model of their noise."""

    noisy: Tensor
    clean: Tensor
    model: int


def capture(sources: Sources, side: int, chance: Chance) -> Capture:
    """From any of the simulators."""
    devices = [_camera, _microscope, _additive, _uneven, _noiseless]
    device = chance.choice(devices, [0.38, 0.19, 0.16, 0.18, 0.09])
    taken = device(sources, side, chance)
    if chance.happens(0.06):
        taken = _with_panel(taken, chance)
    if chance.happens(0.5):  # A scan may run along either axis.
        taken = taken._replace(noisy=taken.noisy.mT, clean=taken.clean.mT)
    return taken


def _with_panel(taken: Capture, chance: Chance) -> Capture:
    """A constant rectangle, such as a margin, a label or a scale bar."""
    side = taken.clean.shape[-1]
    rows, columns = (torch.arange(side).roll(chance.integer(0, side)) for _ in range(2))
    panel = (rows[:, None] < chance.uniform(0.05, 0.5) * side) & (
        columns < chance.uniform(0.2, 2) * side
    )
    noisy, clean = torch.stack([taken.noisy, taken.clean]).masked_fill(panel, chance.uniform(0, 1))
    return Capture(noisy, clean, GENERAL if panel.float().mean() > 0.1 else taken.model)


def _photograph(sources: Sources, side: int, chance: Chance, enlarged: float) -> Tensor:
    """At full size, a camera's picture is softer than the sources, which were scaled down."""
    zoom = chance.log_uniform(1, 4) if chance.happens(enlarged) else chance.uniform(0.7, 1.1)
    image = chance.crop(chance.choice(sources.photographs), side, zoom)
    image = drawings.with_stripes(image, chance) if chance.happens(0.05) else image
    return (image / 255).clamp(0, 1)


def _scene(sources: Sources, side: int, chance: Chance) -> Tensor:
    """A photograph, bands of a satellite scene, or a drawing."""
    if sources.scenes and chance.happens(0.2):
        scene = chance.choice(sources.scenes)
        image = chance.crop(scene[chance.order(len(scene))[:3]], side)
        return chance.uniform(0.08, 0.25) * (image - image.mean()) / image.std() + 0.5
    if chance.happens(0.08):
        draw = chance.choice([drawings.points, drawings.shapes, drawings.squares])
        return draw(side, chance) / 255
    return _photograph(sources, side, chance, 0.2)


def _additive(sources: Sources, side: int, chance: Chance) -> Capture:
    """White noise."""
    clean = _scene(sources, side, chance)
    clean = clean.mean(0, True) if chance.happens(0.5) else clean
    sigma = chance.choice([chance.log_uniform(0.3, 8), chance.log_uniform(8, 120)]) / 255
    levels = sigma * (0.3 * chance.happens(0.2) * chance.normal(len(clean), 1, 1)).exp()
    return Capture(clean + levels * chance.normal(*clean.shape), clean, WHITE)


def _noiseless(sources: Sources, side: int, chance: Chance) -> Capture:
    """The texture of a clean picture must not pass for noise, so the more detailed crops count."""
    crops = [_scene(sources, side, chance) for _ in range(chance.integer(1, 5))]
    clean = max(crops, key=lambda crop: float(crop.diff().abs().median()))
    clean = clean.lerp(blur(clean, chance.uniform(0.5, 1.2)), chance.uniform(-0.8, 0.5))
    if chance.happens(0.5):
        brightness, colour = _split(clean)
        clean = _joined(brightness, blur(colour, chance.uniform(0.5, 1.5)))
    clean = clean.mean(0, True) if chance.happens(0.3) else clean
    return Capture(
        clean + chance.uniform(0.3, 0.8) / 255 * chance.normal(*clean.shape), clean, WHITE
    )


def _uneven(sources: Sources, side: int, chance: Chance) -> Capture:
    """A level that varies over the field, as in parallel MRI, or a spectrum, or both."""
    clean = _scene(sources, side, chance)
    clean = clean.mean(0, True) if chance.happens(0.5) else clean
    varies, coloured = chance.choice([(True, False), (False, True), (True, True)])
    noise = chance.normal(*clean.shape)
    if coloured:
        width = chance.log_uniform(0.45, 1.6)
        smooth = blur(noise, width, width if chance.happens(0.7) else chance.uniform(0, width))
        noise = smooth / smooth.std() + chance.happens(0.3) * chance.uniform(0, 0.5) * noise
    if varies:
        field = chance.field(side, chance.integer(2, 4))
        spread = chance.uniform(0.15, 0.6)
        if chance.happens(0.3):  # A mosaic of parts, whose noise may differ a lot.
            field = (chance.log_uniform(2, 30) * (field - field.mean())).tanh()
            spread = chance.log_uniform(0.15, 2.5)
        levels = (spread * (field - field.mean()) / field.std()).exp()
        noise = noise * levels / levels.square().mean().sqrt()
    return Capture(clean + chance.log_uniform(3, 50) / 255 * noise, clean, GENERAL)


def _camera(sources: Sources, side: int, chance: Chance) -> Capture:
    """Shot noise in a Bayer mosaic, and what a camera's processing then makes of it."""
    exposure = chance.uniform(0.15, 1) if chance.happens(0.4) else chance.uniform(0.9, 1.15)
    clean = exposure * _photograph(sources, side, chance, 0.65)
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
    return Capture((255 * noisy).round() / 255, clean, GENERAL)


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
    brightness, colour = _split(noise)
    brightness = brightness.lerp(
        blur(brightness, chance.uniform(0.4, 1.4)), chance.uniform(-0.5, 1)
    )
    if chance.happens(0.3):
        brightness = brightness.lerp(blur(brightness, chance.uniform(1, 2)), -chance.uniform(0, 1))
    colour = chance.uniform(0.5, 1) * blur(colour, chance.log_uniform(0.5, 4))
    return _joined(brightness, colour)


def _split(image: Tensor) -> tuple[Tensor, ...]:
    """The brightness, and the two colour differences."""
    return torch.tensordot(OPPONENT, image, 1).split([1, 2])


def _joined(brightness: Tensor, colour: Tensor) -> Tensor:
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


def _microscope(sources: Sources, side: int, chance: Chance) -> Capture:
    """Photon counts and read noise, which a detector may spread along its scan, or clip."""
    channels = 3 if chance.happens(0.25) else 1
    if chance.happens(0.3):
        clean = _photograph(sources, side, chance, 0.3)[:channels]
    else:
        clean = torch.cat([_specimen(sources, side, chance) for _ in range(channels)])
    photons = chance.log_uniform(0.05, 2) if chance.happens(0.12) else chance.log_uniform(2, 2000)
    read = chance.happens(0.7) * chance.log_uniform(0.03, 4) * min(photons / 4, 1)
    counts = chance.poisson(photons * clean) + read * chance.normal(*clean.shape)
    noise, model = counts / photons - clean, PHOTON
    variances = (photons * clean + read**2).flatten(1).quantile(torch.tensor([0.03, 0.97]), 1)
    if photons > 2 and (variances[1] < 1.3 * variances[0]).all():
        model = WHITE
    if chance.happens(0.3):
        width = chance.uniform(0.42, 0.9)
        noise, model = blur(noise, width, width * chance.happens(0.5)), GENERAL
    noisy = clean + noise
    if chance.happens(0.4):
        clipped = noisy.clamp(0, max(chance.uniform(0.8, 3), 4 / photons))
        model = GENERAL if ((clipped - noisy).abs() > 1e-6).float().mean() > 0.1 else model
        noisy = clipped
    return Capture(noisy, clean, model)


def _specimen(sources: Sources, side: int, chance: Chance) -> Tensor:
    """Bright structures on a dark ground, as a lens blurs them."""
    if chance.happens(0.1):
        image = drawings.points(side, chance)[:1].clamp(min=0)
    else:
        image = _photograph(sources, side, chance, 0.6)[chance.integer(0, 2), None]
        image = (1 - image if chance.happens(0.5) else image) ** chance.log_uniform(1, 5)
    image = blur(image, chance.uniform(0, 2))
    if chance.happens(0.4):
        image = (image - image.quantile(chance.uniform(0.1, 0.8))).clamp(min=0)
    return image / image.max().clamp(min=1e-6) + chance.log_uniform(1e-3, 0.1)
