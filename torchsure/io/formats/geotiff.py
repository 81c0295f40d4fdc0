"""GeoTIFF; and through a temporary one, the formats that GDAL can only write as a copy."""

from collections.abc import Iterator
from math import prod
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import rasterio.shutil
from rasterio.enums import ColorInterp, Resampling
from rasterio.io import DatasetReader, DatasetWriter
from tifffile import TiffFile

from torchsure.io.formats import tiff_tags
from torchsure.io.formats.gdal import DERIVED_DOMAINS, GdalRaster, creating
from torchsure.io.gdal.access import environment, opened, read_tile, window_of
from torchsure.io.raster import Draft, Write
from torchsure.io.region import BLOCK, Region
from torchsure.io.sidecars import MASK_ENDING, sidecar
from torchsure.support.images import Array

_LOSSLESS = ("none", "lzw", "packbits", "deflate", "lzma", "zstd")


class GeoTiff(GdalRaster):
    """Written only from a georeferenced format. A cloud-optimised one (COG) stays so."""

    name = "GeoTIFF"
    driver = "GTiff"

    def _open(self, channel_axis: int | None) -> None:
        super()._open(channel_axis)
        with TiffFile(self.path) as file:
            self.own_metadata |= tiff_tags.camera_metadata(file.pages.first)

    @property
    def is_cog(self) -> bool:
        data = self.dataset
        if data.tags(ns="IMAGE_STRUCTURE").get("LAYOUT") == "COG":
            return True
        if not (data.profile.get("tiled") and data.overviews(1)) or len(data.files) > 1:
            return False
        # Older ones do not say so, but have their overviews ahead of the image.
        reduced, full = (data.get_tag_item("BLOCK_OFFSET_0_0", "TIFF", 1, at) for at in (0, None))
        return bool(reduced and full) and int(reduced) < int(full)

    @classmethod
    def create(cls, draft: Draft) -> Iterator[Write]:
        source, layout = draft.source, _layout(draft)
        overviews = source.view.dataset.overviews(1) if source.view else []
        if isinstance(source, GeoTiff) and source.is_cog:
            return translating(draft, "COG", _cog_layout(source, layout), overviews)
        return _writing(draft, draft.path, layout, overviews)


def translating(
    draft: Draft, driver: str, options: dict[str, Any], overviews: list[int] | None = None
) -> Iterator[Write]:
    """Write with a `driver` that takes only a whole dataset."""
    layout = {"tiled": True, "blockxsize": BLOCK, "blockysize": BLOCK, "bigtiff": "IF_SAFER"}
    with TemporaryDirectory(dir=draft.path.parent) as folder:
        yield from _writing(draft, path := Path(folder, "whole.tif"), layout, overviews or [])
        with opened(path, "GTiff") as (whole, _), environment():
            rasterio.shutil.copy(whole, draft.path, driver=driver, **options)
            # GDAL raises no error for a full disk as it closes a file.
            with opened(draft.path, "GTiff" if driver == "COG" else driver) as (written, _):
                for region in Region.whole((whole.count, *whole.shape)).parts(whole.count):
                    new, old = (read_tile(own, region.tile) for own in (written, whole))
                    if not np.array_equal(new, old, equal_nan=True):
                        raise OSError(f"{driver} lost values, or the disk is full; write .tif")


def _writing(
    draft: Draft, path: Path, layout: dict[str, Any], overviews: list[int]
) -> Iterator[Write]:
    source, roles = draft.source, _roles(draft)
    # Left to itself, GDAL takes any three or four bands of bytes for RGB and alpha.
    rgb = roles[:3] == ["red", "green", "blue"]
    photometric = "CMYK" if draft.header.colour == "CMYK" else "RGB" if rgb else "MINISBLACK"
    own = source if isinstance(source, GdalRaster) else None
    holds_palette = draft.header.channels == 1 and draft.header.dtype.name in ("uint8", "uint16")
    palette = own.palette if own and holds_palette else None
    # Masks for each band, and those that were in a file of their own, are left to a sidecar.
    inside = own and own.view.shares_mask and not sidecar(source.path, MASK_ENDING)
    photometric = "PALETTE" if palette else photometric
    with creating(draft, path, "GTiff", photometric=photometric, **layout) as (target, store):
        if palette:
            target.write_colormap(1, palette)
        else:
            target.colorinterp = [ColorInterp[own.replace("palette", "gray")] for own in roles]

        def write(region: Region, values: Array) -> None:
            store(region, values)
            if own and inside and own.view.has_mask:
                mask = own.view.read_masks(region.tile)[0]
                target.write_mask(mask, window=window_of(region.tile))

        yield write
        if own:
            _copy_tags(own.dataset, target, draft)
        if overviews:
            undeclared = target.nodata is None and draft.header.dtype.kind == "f"
            if undeclared:
                target.nodata = np.nan  # or NaN would spread through the averages
            target.build_overviews(overviews, Resampling.average)
            if undeclared:
                target.nodata = None


def _roles(draft: Draft) -> list[str]:
    if isinstance(draft.source, GdalRaster):
        return [role.name for role in draft.source.dataset.colorinterp]
    header = draft.header
    rgb = len(header.bands) == 3 and header.is_rgb is not False
    names = dict(zip(header.bands, ("red", "green", "blue") * rgb, strict=False))
    names |= dict.fromkeys(header.alpha, "alpha")
    return [names.get(n, "undefined" if n else "gray") for n in range(prod(header.shape[:-2]))]


def _layout(draft: Draft) -> dict[str, Any]:
    """Creation options: the source's, where they lose nothing and suit the tiles."""
    source, header = draft.source, draft.header
    options: dict[str, Any] = {"bigtiff": "IF_SAFER"}
    if isinstance(source, GeoTiff):
        kept = ("tiled", "blockxsize", "blockysize", "interleave", "compress")
        options |= {key: own for key, own in source.dataset.profile.items() if key in kept}
        predictor = source.dataset.tags(ns="IMAGE_STRUCTURE").get("PREDICTOR", "1")
        if predictor != "1":
            options["predictor"] = int(predictor) if header.dtype == source.header.dtype else 3
        if header.bits:
            options["nbits"] = header.bits
    if options.get("compress", "none") not in _LOSSLESS:
        options["compress"] = "deflate"
        draft.notes.append("compressed with Deflate, which loses nothing")
    # A compressed block that is written in parts is stored again for each part.
    if draft.tiled and not (options.get("tiled") and BLOCK % options["blockysize"] == 0):
        options |= {"tiled": True, "blockxsize": BLOCK, "blockysize": BLOCK}
    return options


def _cog_layout(source: GeoTiff, layout: dict[str, Any]) -> dict[str, Any]:
    predictors = {1: "NO", 2: "STANDARD", 3: "FLOATING_POINT"}
    return {key: layout[key] for key in ("bigtiff", "nbits") if key in layout} | {
        "compress": layout.get("compress", "none"),
        "predictor": predictors[layout.get("predictor", 1)],
        "blocksize": source.dataset.block_shapes[0][1],
        "overviews": "FORCE_USE_EXISTING" if source.dataset.overviews(1) else "NONE",
    }


def _copy_tags(source: DatasetReader, target: DatasetWriter, draft: Draft) -> None:
    if any(source.units):
        target.units = source.units
    for band in (0, *source.indexes):
        for domain in (None, *source.tag_namespaces(band)):
            if domain not in DERIVED_DOMAINS and not str(domain).startswith(("xml:", "json:")):
                tags = source.tags(band, domain)
                current = [key for key in tags if not (draft.changed and "STATISTICS_" in key)]
                target.update_tags(band, domain, **{key: tags[key] for key in current})
