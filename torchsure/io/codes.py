"""Find the bands that hold codes, such as quality flags or classes, and are no images."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from torchsure.io.errors import blaming
from torchsure.io.raster import Raster, WholeRaster
from torchsure.io.region import Region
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
class _Census:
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


def bands_to_copy(rasters: Sequence[Raster]) -> list[dict[int, Copied]]:
    """For each file of a scene, the channels that are no images."""
    several = sum(len(raster.header.bands) for raster in rasters) > 1
    censuses = [_take_census(raster, unnamed_too=several) for raster in rasters]
    every = [census for own in censuses for census in own.values()]
    # Where all bands are flat, the image is a drawing or has little noise.
    has_image = any(census.is_image or not census.patchy for census in every)
    found = []
    for raster, own in zip(rasters, censuses, strict=True):
        with blaming(raster.path, f"read this {raster.name} file"):
            copied = {band: Copied(reason) for band, reason in raster.declared_codes.items()}
        for band, census in own.items():
            if census.is_image or band in copied:
                continue
            if census.named and (len(census.counts) <= _MOST_CODES or census.patchy):
                copied[band] = Copied("its name and values are those of quality codes")
            elif has_image and (census.patchy or census.uneven):
                copied[band] = Copied("its values look like codes", guessed=True)
        found.append(copied)
    return found


def _take_census(raster: Raster, *, unnamed_too: bool) -> dict[int, _Census]:
    header = raster.header
    censuses = {band: _Census(_is_named_as_codes(raster, band)) for band in header.bands}
    is_picture = header.is_photograph or (isinstance(raster, WholeRaster) and len(censuses) > 1)
    for census in censuses.values():
        census.is_image = not census.named and (is_picture or not unnamed_too)
    for frame in Region.whole(header.shape).sample_frames():
        for region in frame.parts(header.channels):
            if not (bands := [band for band, census in censuses.items() if not census.is_image]):
                return censuses
            patch = Patch.read(raster, region, bands)
            for index, band in enumerate(bands):
                censuses[band].add(patch.numbers[..., index, :, :], patch.valid[..., index, :, :])
    return censuses


def _is_named_as_codes(raster: Raster, band: int) -> bool:
    def has_word(words: str, name: str) -> bool:
        return any(re.fullmatch(words, word) for word in re.split(r"[\W_]+", name.lower()))

    names = raster.view.dataset.descriptions if raster.view else ()
    if band < len(names) and has_word(_BAND_WORDS, names[band] or ""):
        return True
    alone = raster.georeferenced and len(raster.header.bands) == 1
    return alone and has_word(_PRODUCT_WORDS, raster.path.stem)
