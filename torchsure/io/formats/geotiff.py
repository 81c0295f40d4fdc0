"""GeoTIFF."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from rasterio.enums import Resampling
from rasterio.io import DatasetReader, DatasetWriter

from torchsure.io.formats.gdal import GdalRaster, window_of
from torchsure.io.raster import Draft, Write
from torchsure.support.images import Array
from torchsure.support.tiles import Tile

_BLOCK = 256  # scenes are cut into tiles at its multiples
_LOSSLESS = ("none", "lzw", "packbits", "deflate", "lzma", "zstd")
_DERIVED_DOMAINS = ("IMAGE_STRUCTURE", "DERIVED_SUBDATASETS", "SUBDATASETS", "ENVI")


class GeoTiff(GdalRaster):
    """Written only from a GeoTIFF or an ENVI file."""

    name = "GeoTIFF"
    driver = "GTiff"
    keeps = frozenset({"nodata", "georeferencing", "band names", "scales and units", "tags"})

    @classmethod
    @contextmanager
    def create(cls, draft: Draft) -> Iterator[Write]:
        source = draft.source
        assert isinstance(source, GdalRaster)
        changed = False
        with cls._creating(draft, **_layout(source, draft)) as (target, store):
            target.colorinterp = source.dataset.colorinterp
            if any(source.dataset.units):
                target.units = source.dataset.units

            def write(tile: Tile, values: Array) -> None:
                nonlocal changed
                changed = changed or not np.array_equal(values, source.read(tile), equal_nan=True)
                store(tile, values)
                if (footprint := source.footprint(tile)) is not None:
                    target.write_mask(footprint, window=window_of(tile))

            yield write
            _copy_tags(source.dataset, target, draft.notes, with_statistics=not changed)
            if factors := source.dataset.overviews(1):
                target.build_overviews(factors, Resampling.average)


def _layout(source: GdalRaster, draft: Draft) -> dict[str, Any]:
    """Creation options: the source's, where they lose nothing and suit the tiles."""
    profile, header = source.dataset.profile, draft.header
    options: dict[str, Any] = {"bigtiff": "IF_SAFER"}
    if isinstance(source, GeoTiff):
        kept = ("tiled", "blockxsize", "blockysize", "interleave", "compress")
        options |= {key: profile[key] for key in kept if key in profile}
    if options.get("compress", "none") not in _LOSSLESS:
        options["compress"] = "deflate"
        draft.notes.append("compressed with Deflate, which loses nothing")
    predictor = source.dataset.tags(ns="IMAGE_STRUCTURE").get("PREDICTOR", "1")
    if predictor != "1":
        options["predictor"] = predictor if header.dtype == source.header.dtype else 3
    if header.bits:
        options["nbits"] = header.bits
    # A compressed block that is written in parts is stored again for each part.
    if draft.tiled and not (options.get("tiled") and _BLOCK % options["blockysize"] == 0):
        options |= {"tiled": True, "blockxsize": _BLOCK, "blockysize": _BLOCK}
    # Left to itself, GDAL takes any three or four bands of bytes for RGB and alpha.
    roles = [role.name for role in source.dataset.colorinterp]
    photometric = "RGB" if roles[:3] == ["red", "green", "blue"] else "MINISBLACK"
    return options | {"photometric": "CMYK" if header.colour == "CMYK" else photometric}


def _copy_tags(
    source: DatasetReader, target: DatasetWriter, notes: list[str], *, with_statistics: bool
) -> None:
    for band in (0, *source.indexes):
        for domain in (None, *source.tag_namespaces(band)):
            if domain and domain.startswith("xml:"):
                notes.append(f"not kept: {domain.removeprefix('xml:')}")
            elif domain not in _DERIVED_DOMAINS:
                tags = source.tags(band, domain)
                current = [key for key in tags if with_statistics or "STATISTICS_" not in key]
                target.update_tags(band, domain, **{key: tags[key] for key in current})
