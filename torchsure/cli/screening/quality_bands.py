"""Find the bands that hold codes, such as quality flags or classes, and are no images."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from torchsure.io.raster import Raster
from torchsure.io.region import Region
from torchsure.io.scene import Scene
from torchsure.io.values import Patch
from torchsure.support.images import Array

_PRODUCT_WORDS = r"b?qa\d*|qc|scl|fmask|msk|udm2?|radsat"
_BAND_WORDS = rf"{_PRODUCT_WORDS}|quality|flags?|\w*mask|class(es|ification)?|labels?"
_MOST_CODES = 64
_MOST_NAMED_CODES = 1024
_MOST_SCATTERED_CODES = 16
_UNEVEN = 4  # counts and levels of gray are evenly spaced, and bit flags are not


class Copied(NamedTuple):
    """Why a band is not denoised."""

    reason: str
    guessed: bool = False  # from its values alone


@dataclass
class _Histogram:
    """The values of a band, for as long as they are few and whole."""

    named: bool
    counts: Counter[float] = field(default_factory=Counter)
    repeats: Counter[float] = field(default_factory=Counter)  # how often the next pixel has it too
    is_image: bool = False

    def add(self, numbers: Array, valid: Array) -> None:
        most = _MOST_NAMED_CODES if self.named else _MOST_CODES
        values = numbers[valid]
        if len(np.unique(values[: 16 * most])) <= most:  # a glance settles most bands
            repeated = valid[..., 1:] & (numbers[..., 1:] == numbers[..., :-1])
            for counter, found in (self.counts, values), (self.repeats, numbers[..., 1:][repeated]):
                distinct, counts = np.unique(found, return_counts=True)
                counter.update(
                    dict(zip(distinct[: most + 1].tolist(), counts.tolist(), strict=False))
                )
            if len(self.counts) <= most and all(value.is_integer() for value in self.counts):
                return
        self.is_image = True

    @property
    def patchy(self) -> bool:
        """Whether values come in patches, apart from the commonest: sparse counts do not."""
        rarer = self.counts.most_common()[1:]
        return 2 * sum(self.repeats[value] for value, _ in rarer) > sum(n for _, n in rarer)

    @property
    def uneven(self) -> bool:
        """Whether there are a few common values, at very different distances."""
        common = sorted(v for v, n in self.counts.items() if 100 * n > self.counts.total())
        gaps = np.diff(common)
        few = len(self.counts) <= _MOST_SCATTERED_CODES
        return few and len(gaps) > 1 and bool(gaps.max() >= _UNEVEN * gaps.min())


def leave_out_quality_bands(scene: Scene, levels: Sequence[float] | None = None) -> None:
    """Drop the bands that are no images, and those whose noise `levels`, one a band, are 0.

    A level above 0 overrules a guess from the values.
    """
    given = iter(levels or ())
    for layer, found in zip(scene.layers, _bands_to_copy(scene.rasters), strict=True):
        own = dict(zip(layer.bands, given, strict=False))
        copied = {band: why for band, why in found.items() if not (why.guessed and own.get(band))}
        layer.bands = [band for band in layer.bands if band not in copied and own.get(band, 1)]
        for why in dict.fromkeys(copied.values()):
            bands = [band for band in sorted(copied) if copied[band] == why]
            scene.remarks.append(f"{layer.raster.path}: {_note(layer.raster, bands, why)}")


def _note(raster: Raster, bands: list[int], why: Copied) -> str:
    names = dict(enumerate(raster.view.dataset.descriptions if raster.view else ()))
    listed = ", ".join(str(band + 1) for band in bands)
    if len(bands) == 1 and names.get(bands[0]):
        listed += f" ({names[bands[0]]})"
    advice = "; a level for each band in --sigma overrules this" * why.guessed
    return f"band {listed} is copied, not denoised: {why.reason}{advice}"


def _bands_to_copy(rasters: Sequence[Raster]) -> list[dict[int, Copied]]:
    """For each file of a scene, the channels that are no images."""
    several = sum(len(raster.header.bands) for raster in rasters) > 1
    histograms = [_histograms(raster, unnamed_too=several) for raster in rasters]
    every = [histogram for own in histograms for histogram in own.values()]
    # Where all bands are flat, the image is a drawing or has little noise.
    has_image = any(histogram.is_image or not histogram.patchy for histogram in every)
    found = []
    for raster, own in zip(rasters, histograms, strict=True):
        with raster.reading():
            copied = {band: Copied(reason) for band, reason in raster.non_image_bands.items()}
        for band, histogram in own.items():
            if histogram.is_image or band in copied:
                continue
            if histogram.named and (len(histogram.counts) <= _MOST_CODES or histogram.patchy):
                copied[band] = Copied("its name and values are those of quality codes")
            elif has_image and (histogram.patchy or histogram.uneven):
                copied[band] = Copied("its values look like codes", guessed=True)
        found.append(copied)
    return found


def _histograms(raster: Raster, *, unnamed_too: bool) -> dict[int, _Histogram]:
    header = raster.header
    histograms = {band: _Histogram(_is_named_as_codes(raster, band)) for band in header.bands}
    is_picture = header.is_photograph or (raster.is_picture and len(histograms) > 1)
    for histogram in histograms.values():
        histogram.is_image = not histogram.named and (is_picture or not unnamed_too)
    for frame in Region.whole(header.shape).sample_frames():
        for region in frame.parts(header.channels):
            if not (bands := [band for band, own in histograms.items() if not own.is_image]):
                return histograms
            patch = Patch.read(raster, region, bands)
            for index, band in enumerate(bands):
                histograms[band].add(patch.numbers[..., index, :, :], patch.valid[..., index, :, :])
    return histograms


def _is_named_as_codes(raster: Raster, band: int) -> bool:
    def has_word(words: str, name: str) -> bool:
        return any(re.fullmatch(words, word) for word in re.split(r"[\W_]+", name.lower()))

    names = raster.view.dataset.descriptions if raster.view else ()
    if band < len(names) and has_word(_BAND_WORDS, names[band] or ""):
        return True
    alone = raster.georeferenced and len(raster.header.bands) == 1
    return alone and has_word(_PRODUCT_WORDS, raster.path.stem)
