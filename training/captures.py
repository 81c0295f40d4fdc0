"""Simulated captures of every kind, from which the noise network learns."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from torchsure.noise.estimation.network import ENLARGED, GENERAL, PHOTON, SPECKLE, WHITE
from torchsure.noise.steps.resampling import Resampling
from training.cameras import camera_pair, join_colour, split_colour
from training.chance import Chance, blur
from training.scenes import any_scene, detailed_scene, photograph, specimen
from training.sources import Sources


class Capture(NamedTuple):
    """Images (1 or 3, side, side), with white at 1, and the simplest model of their noise."""

    noisy: Tensor
    clean: Tensor
    model: int
    enlargement: tuple[float, float] = (1, 1)


def capture(sources: Sources, side: int, chance: Chance) -> Capture:
    """From any of the simulators."""
    shares = {_camera: 26, _detailed: 23, _microscope: 13, _enlarged: 11, _uneven: 8}
    shares |= {_additive: 8, _noiseless: 6, _radar: 5}
    taken = chance.choice(list(shares), list(shares.values()))(sources, side, chance)
    if chance.happens(0.06):
        taken = _with_panel(taken, chance)
    if chance.happens(0.5):  # A scan may run along either axis.
        taken = Capture(taken.noisy.mT, taken.clean.mT, taken.model, taken.enlargement[::-1])
    return taken


def _with_panel(taken: Capture, chance: Chance) -> Capture:
    """A constant rectangle, such as a margin, a label or a scale bar."""
    side = taken.clean.shape[-1]
    rows, columns = (torch.arange(side).roll(chance.integer(0, side)) for _ in range(2))
    panel = (rows[:, None] < chance.uniform(0.05, 0.5) * side) & (
        columns < chance.uniform(0.2, 2) * side
    )
    noisy, clean = torch.stack([taken.noisy, taken.clean]).masked_fill(panel, chance.uniform(0, 1))
    uneven = taken.model in (WHITE, PHOTON) and panel.float().mean() > 0.1
    return Capture(noisy, clean, GENERAL if uneven else taken.model, taken.enlargement)


def _additive(sources: Sources, side: int, chance: Chance) -> Capture:
    """White noise."""
    clean = any_scene(sources, side, chance)
    clean = clean.mean(0, True) if chance.happens(0.5) else clean
    sigma = chance.choice([chance.log_uniform(0.3, 8), chance.log_uniform(8, 120)]) / 255
    levels = sigma * (0.3 * chance.happens(0.2) * chance.normal(len(clean), 1, 1)).exp()
    return Capture(clean + levels * chance.normal(*clean.shape), clean, WHITE)


def _noiseless(sources: Sources, side: int, chance: Chance) -> Capture:
    """The texture of a clean picture must not pass for noise, so the more detailed crops count."""
    crops = [any_scene(sources, side, chance) for _ in range(chance.integer(1, 5))]
    clean = max(crops, key=lambda crop: float(crop.diff().abs().median()))
    clean = clean.lerp(blur(clean, chance.uniform(0.5, 1.2)), chance.uniform(-0.8, 0.5))
    if chance.happens(0.5):
        brightness, colour = split_colour(clean)
        clean = join_colour(brightness, blur(colour, chance.uniform(0.5, 1.5)))
    clean = clean.mean(0, True) if chance.happens(0.3) else clean
    return Capture(
        clean + chance.uniform(0.3, 0.8) / 255 * chance.normal(*clean.shape), clean, WHITE
    )


def _uneven(sources: Sources, side: int, chance: Chance) -> Capture:
    """A level that varies over the field, as in parallel MRI, or a spectrum, or both."""
    clean = any_scene(sources, side, chance)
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


def _microscope(sources: Sources, side: int, chance: Chance) -> Capture:
    """Photon counts and read noise, which a detector may spread along its scan, or clip."""
    channels = 3 if chance.happens(0.25) else 1
    if chance.happens(0.3):
        clean = photograph(sources, side, chance, 0.3)[:channels]
    else:
        clean = torch.cat([specimen(sources, side, chance) for _ in range(channels)])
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


def _camera(sources: Sources, side: int, chance: Chance) -> Capture:
    return Capture(*camera_pair(sources, side, chance), GENERAL)


def _detailed(sources: Sources, side: int, chance: Chance, least: float = 0.02) -> Capture:
    """Fine detail, under noise from the `least` share of its contrast to the whole."""
    clean = detailed_scene(sources, side, chance)
    clean = clean[chance.integer(0, 2), None] if chance.happens(0.7) else clean
    level = chance.log_uniform(least, 1) * clean.std((1, 2), keepdim=True) + 1e-5
    noise, model = chance.normal(*clean.shape), chance.choice([WHITE, PHOTON, GENERAL], [3, 4, 3])
    if model == PHOTON:
        light = clean - chance.uniform(0.7, 1) * clean.amin((1, 2), True)
        gain = level**2 / (light.mean((1, 2), True) + 1e-5)
        read = chance.uniform(0, 0.6) * level * noise
        return Capture(gain * chance.poisson(light.clamp(min=0) / gain) + read, light, model)
    if model == GENERAL:
        noise = blur(noise, chance.uniform(0.45, 1.2))
    return Capture(clean + level * noise / noise.std(), clean, model)


def _enlarged(sources: Sources, side: int, chance: Chance) -> Capture:
    """Interpolated or zero-filled; some of them are then shrunk by a factor that is a bit off."""
    height = chance.log_uniform(1.35, 4.4)
    width = chance.choice([height, 1, chance.log_uniform(1.35, 4.4)], [8, 1, 1])
    own = math.ceil(side / min(height, width)) + 4
    devices = [partial(_detailed, least=0.06), _microscope, _additive, _camera]
    taken = chance.choice(devices, [12, 4, 3, 1])(sources, own, chance)
    pair, size = torch.stack([taken.noisy, taken.clean]), (round(own * height), round(own * width))
    mode = chance.choice(["nearest", "bilinear", "bicubic", "spline", "zeros"], [1, 2, 3, 2, 3])
    if mode in ("spline", "zeros"):
        pair = _through_spectrum(_through_spectrum(pair.mT, size[0], mode).mT, size[1], mode)
    else:
        pair = interpolate(pair, size, mode=mode)
    pair = pair[..., :side, :side]
    if chance.happens(0.3):
        pair[0] = (255 * pair[0]).round() / 255
    if chance.happens(0.35):
        error = chance.log_normal(0.98, 0.05)
        guesses = (torch.full((2, 1), max(1, error * factor)) for factor in (height, width))
        return Capture(*Resampling(*guesses).there(pair), GENERAL)
    return Capture(*pair, ENLARGED, (height, width))


def _through_spectrum(images: Tensor, length: int, mode: str) -> Tensor:
    """Rows at a new `length`, by filling their spectrum with zeros, or by a cubic spline."""
    spectra = torch.fft.fft(torch.cat([images, images.flip(-1)], -1), norm="forward")
    bins = torch.arange(length + 1)
    cycles = bins / spectra.shape[-1]
    spline = 3 * cycles.sinc() ** 4 / (2 + (2 * math.pi * cycles).cos())
    gains = spline if mode == "spline" else cycles < 0.5
    rows: Tensor = torch.fft.irfft(spectra[..., bins % spectra.shape[-1]] * gains, norm="forward")
    return rows[..., :length]


def _radar(sources: Sources, side: int, chance: Chance) -> Capture:
    """Speckle of some looks, white or correlated, in power, amplitude or decibels."""
    ground = (detailed_scene if chance.happens(0.5) else any_scene)(sources, side, chance)[:1]
    ground = (ground.clamp(min=0) + chance.log_uniform(0.01, 0.2)) ** chance.uniform(1, 3)
    targets = chance.normal(1, side, side) > chance.uniform(2.7, 5)
    ground = ground * (1 + blur(targets * (3 + 1.5 * chance.normal(1, side, side)).exp(), 0.6))
    looks, width = chance.choice([1, 1, 1, 2, 3, 4, 5, 8, 12]), chance.uniform(0.35, 1.1)
    fields, correlated = chance.normal(2 * looks, side, side), chance.happens(0.6)
    fields = blur(fields, width, width * chance.uniform(0.7, 1.3)) if correlated else fields
    speckle = fields.square().mean(0, True) / fields.square().mean()
    if chance.happens(0.25):
        noise = speckle.clamp(min=1e-9).log()
        clean = ground.log() + noise.mean()
        return Capture((ground.log() + noise) / 10, clean / 10, GENERAL if correlated else WHITE)
    exponent = chance.choice([1, 0.5])
    ground, speckle = (ground / ground.mean()) ** exponent / 4, speckle**exponent
    return Capture(ground * speckle, ground * speckle.mean(), SPECKLE)
