"""Find a constant that fills the image around its data, although no tag declares it."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from torchsure.io.header import Header
from torchsure.io.region import Region
from torchsure.io.scene import Scene
from torchsure.support.images import Array
from torchsure.support.tiles import Span, Tile

Read = Callable[[Region], tuple[Array, Array]]
"""Gives numbers (..., C, h, w), and True where they are valid."""

_RUN = 8  # equal values in a line, which noise does not give
_GROWTH = 16  # steps from such a line, into the corners of the fill
_MOST_FILLS = 3

_MOST_SPECKS = 0.1  # of the pixels at its rim; among low counts, most are specks amid zeros
_LEAST_AREA = 0.01
_LEAST_CONTRAST = 3


class Fill(NamedTuple):
    """The fill of an image's bands. The arrays are (C, 1, 1)."""

    values: Array  # NaN for a band that has none
    unique: Array  # whether the value is far from all data, so that it is fill wherever it occurs
    together: bool  # whether all bands must have their values, as for a colour

    def covers(self, numbers: Array) -> Array:
        """True at the fill."""
        equal = self.matches(numbers)
        return equal if self.unique.all() else np.where(self.unique, equal, _solid(equal))

    def matches(self, numbers: Array) -> Array:
        """True at the fill's values."""
        equal: Array = numbers == self.values
        return equal & equal.all(-3, keepdims=True) if self.together else equal

    def __str__(self) -> str:
        distinct = dict.fromkeys(self.values[~np.isnan(self.values)].tolist())
        return ", ".join(f"{value:.7g}" for value in distinct)


class _Evidence(NamedTuple):
    """For each band: sums, and then least distances."""

    pixels: Array
    area: Array
    rim: Array
    specks: Array
    rim_height: Array
    pairs: Array
    roughness: Array
    gap: Array  # from the fill's value to any other
    quantum: Array  # between unequal neighbours


def leave_out_fills(scene: Scene) -> None:
    """Mask the constants that fill the files around their data."""
    for layer in scene.layers:
        while layer.bands and len(layer.exclusions) < _MOST_FILLS:
            fill = _find_fill(layer.read, layer.raster.header, unique_only=bool(layer.exclusions))
            if fill is None:
                break
            layer.exclusions.append(fill.covers)
            if not fill.unique.all():
                layer.margin = _RUN + _GROWTH
            scene.remarks.append(
                f"{layer.raster.path}: a constant fill of {fill} touches the border, and is "
                "left alone; --nodata declares a fill, and --nodata none turns this guess off"
            )


def _find_fill(read: Read, header: Header, *, unique_only: bool = False) -> Fill | None:
    """The commonest constant along the border, if it has an area and data with a clean edge."""
    frames = Region.whole(header.shape).sample_frames()
    values = _border_values(read, frames)
    if np.isnan(values).all():
        return None
    fill = Fill(values, np.zeros(values.shape, bool), header.is_photograph)
    parts = np.array([_measure(fill, *read(r)) for f in frames for r in f.parts(header.channels)])
    seen = _Evidence(*parts[:, :-2].sum(0), *parts[:, -2:].min(0))
    clean = (seen.rim > 0) & (seen.specks <= _MOST_SPECKS * seen.rim) & (seen.roughness > 0)
    unique = seen.gap > _LEAST_CONTRAST * seen.roughness / seen.pairs.clip(1)
    # A flat area of a photograph differs from its surroundings by a level or two.
    steep = seen.rim_height / seen.rim.clip(1) > _LEAST_CONTRAST * seen.quantum
    # A level at which one band is clipped, such as infrared over water, is no fill.
    in_all_bands = not (unique_only or np.isnan(values).any())
    found = clean & (unique | steep & in_all_bands & (seen.area >= _LEAST_AREA * seen.pixels))
    if not found.any():
        return None
    found = (found | fill.together)[:, None, None]
    return Fill(np.where(found, values, np.nan), unique[:, None, None] | ~found, fill.together)


def _border_values(read: Read, frames: Sequence[Region]) -> Array:
    """(C, 1, 1): each band's commonest value in runs along the border, or NaN."""
    counters: dict[int, Counter[float]] = {}
    for frame in frames:
        rows, columns = frame.tile
        edges = [(Tile(Span(at, at + 1), columns), -1) for at in (0, rows.stop - 1)]
        edges += [(Tile(rows, Span(at, at + 1)), -2) for at in (0, columns.stop - 1)]
        for tile, axis in edges:
            numbers, valid = read(frame._replace(tile=tile))
            repeated = valid & (numbers == _shifted(numbers, 1, axis))
            runs = _run_starts(repeated, _RUN - 1, axis)
            for band in range(numbers.shape[-3]):
                found = numbers[..., band, :, :][runs[..., band, :, :]]
                counters.setdefault(band, Counter()).update(found.tolist())
    commonest = [max(own, key=own.__getitem__, default=np.nan) for own in counters.values()]
    return np.array(commonest, numbers.dtype)[:, None, None]


def _measure(fill: Fill, numbers: Array, valid: Array) -> _Evidence:
    numbers, valid = (array.reshape(array.shape[-3:]) for array in (numbers, valid))
    equal = fill.matches(numbers) & valid
    solid, data = _solid(equal), valid & ~equal
    rim = _dilated(solid) & data
    blocks = _run_starts(_run_starts(data, 2, -1), 2, -2)
    for axis in -2, -1:
        blocks |= _shifted(blocks, -1, axis)
    pairs = _run_starts(data, 2, -1)
    with np.errstate(over="ignore", invalid="ignore"):
        height, step = np.abs(numbers - fill.values), np.abs(numbers - _shifted(numbers, 1, -1))

    def total(values: Array, where: Array | bool = True) -> Array:
        return np.asarray(values.sum((1, 2), np.float64, where=where))

    def least(values: Array, where: Array) -> Array:
        return np.asarray(values.min((1, 2), initial=np.inf, where=where))

    return _Evidence(
        pixels=total(valid),
        area=total(solid),
        rim=total(rim),
        specks=total(rim & ~blocks),
        rim_height=total(height, rim),
        pairs=total(pairs),
        roughness=total(step, pairs),
        gap=least(height, data),
        quantum=least(step, pairs & (step > 0)),
    )


def _solid(equal: Array) -> Array:
    """The parts of `equal` that hold a run, or lead to one."""
    solid = _run_starts(equal, _RUN, -1) | _run_starts(equal, _RUN, -2)
    for _ in range(_GROWTH):
        solid, before = _dilated(solid) & equal, solid
        if np.array_equal(solid, before):
            break
    return solid


def _run_starts(mask: Array, length: int, axis: int) -> Array:
    starts = mask.copy()
    for offset in range(1, length):
        starts &= _shifted(mask, offset, axis)
    return starts


def _dilated(mask: Array) -> Array:
    for axis in -2, -1:
        mask = mask | _shifted(mask, 1, axis) | _shifted(mask, -1, axis)
    return mask


def _shifted(array: Array, offset: int, axis: int) -> Array:
    """What lies `offset` further along `axis`; 0 beyond the border."""
    shifted = np.roll(array, -offset, axis)
    np.moveaxis(shifted, axis, 0)[np.s_[-offset:] if offset > 0 else np.s_[:-offset]] = 0
    return shifted
