"""The sidecars of an output: those of its source, and what its format cannot say itself."""

import shutil
from contextlib import closing
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement, fromstring

import numpy as np
import rasterio
from rasterio.enums import MaskFlags

from torchsure.io.gdal.access import environment, window_of
from torchsure.io.gdal.view import GdalView
from torchsure.io.header import Header
from torchsure.io.raster import Draft, Raster
from torchsure.io.region import Region
from torchsure.io.sidecars import MASK_ENDING, PAM_ENDING, header_text, placing_sidecars, sidecar

_STORAGE_DOMAINS = ("ENVI", "IMAGE_STRUCTURE", "OVERVIEWS")


def write_sidecars(draft: Draft, kind: type[Raster]) -> None:
    """Let GDAL see in a finished file of this `kind` the source's place and missing values."""
    source, view, pam = draft.source, draft.source.view, Path(f"{draft.path}{PAM_ENDING}")
    # Otherwise the source's sidecars are part of what its own format says, and were converted.
    carried = type(source) is kind or not source.georeferenced
    original = sidecar(source.path, PAM_ENDING)
    for file, copy in placing_sidecars(source.path, draft.path).items():
        if carried and not copy.exists():
            shutil.copyfile(file, copy)
    if known := pam if pam.exists() else carried and original:
        _save(_still_true(fromstring(header_text(known)), draft), pam)

    with closing(GdalView(draft.path)) as written:
        declared = _same_nodata(written, draft.header)
        masked, transparent = written.has_mask, written.marks(MaskFlags.alpha)
    if not declared:
        _declare_nodata(draft.header, pam)
        if not original:
            draft.notes.append(f"its nodata is declared in a {PAM_ENDING} beside it")
    # GDAL takes alpha for a mask only in unsigned integers.
    if view and not masked and (view.has_mask or (view.marks(MaskFlags.alpha) and not transparent)):
        _write_masks(view, draft)
        if not sidecar(source.path, MASK_ENDING):
            draft.notes.append(f"its mask is in a {MASK_ENDING} beside it")


def _still_true(pam: Element, draft: Draft) -> Element:
    """An .aux.xml without what it says of storage, nodata, and values that have changed."""
    for parent in list(pam.iter())[::-1]:
        for child in list(parent):
            statistic = child.tag == "Histograms" or child.get("key", "").startswith("STATISTICS_")
            empty = child.tag in ("Metadata", "PAMRasterBand") and not len(child)
            storage = child.tag == "NoDataValue" or child.get("domain") in _STORAGE_DOMAINS
            if empty or storage or (statistic and draft.changed):
                parent.remove(child)
    return pam


def _save(pam: Element, path: Path) -> None:
    path.unlink(missing_ok=True)
    if len(pam):
        ElementTree(pam).write(path, "utf-8")


def _same_nodata(written: GdalView, header: Header) -> bool:
    if header.nodata_pixel:
        return written.nodata_pixel == header.nodata_pixel
    found, wanted = (np.array(values, float) for values in (written.nodata, header.nodata))
    if not (len(found) and len(wanted)):
        return not header.nodata
    # Of channels on several pages, GDAL sees only the first.
    return bool(np.allclose(found, wanted[: len(found)], rtol=1e-7, atol=0, equal_nan=True))


def _declare_nodata(header: Header, path: Path) -> None:
    pam = fromstring(path.read_bytes()) if path.exists() else Element("PAMDataset")
    if header.nodata_pixel:
        item = SubElement(_child(pam, "Metadata"), "MDI", key="NODATA_VALUES")
        item.text = " ".join(map(str, header.nodata_pixel))
    for band, value in enumerate(header.nodata, 1):
        if value is not None:
            _child(_child(pam, "PAMRasterBand", band=str(band)), "NoDataValue").text = str(value)
    _save(pam, path)


def _child(parent: Element, tag: str, **attributes: str) -> Element:
    """The child with just these attributes, which is made if there is none."""
    found = [child for child in parent.findall(tag) if child.attrib == attributes]
    return found[0] if found else SubElement(parent, tag, attributes)


def _write_masks(view: GdalView, draft: Draft) -> None:
    header = draft.header
    shared = view.shares_mask or view.dataset.count != header.channels
    count, (height, width) = 1 if shared else header.channels, header.size
    layout = {"dtype": "uint8", "tiled": True, "compress": "deflate", "photometric": "minisblack"}
    flags = MaskFlags.per_dataset.value if shared else 0
    path = f"{draft.path}{MASK_ENDING}"
    with environment(), rasterio.open(path, "w", "GTiff", width, height, count, **layout) as file:
        file.update_tags(**{f"INTERNAL_MASK_FLAGS_{n + 1}": flags for n in range(header.channels)})
        for region in Region.whole(header.shape).parts(count):
            masks = view.read_masks(region.tile)
            masks = masks.min(0, keepdims=True) if shared else masks
            file.write(masks * np.uint8(255), window=window_of(region.tile))
