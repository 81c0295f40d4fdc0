"""What PNG, JPEG, BMP and WebP share: one frame of interleaved channels, and Pillow's metadata."""

import shutil
from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from PIL import Image

from torchsure.io.axes import Axes
from torchsure.io.header import ORIENTATION_TAG, UPRIGHT, Header
from torchsure.io.raster import Draft, Raster, Write, writer
from torchsure.io.region import Region
from torchsure.support.images import Array


class Picture(Raster):
    """A file that is decoded and encoded in one piece, by default in 8 bits through Pillow."""

    is_picture = True
    dtypes: ClassVar[str] = "uint8"
    axes_in_memory = slice(None)
    colour_models: ClassVar[tuple[str, ...]]
    own_keys: ClassVar[tuple[tuple[str, str], ...]] = ()  # of Pillow's `info`, and what notes say
    plugin: ClassVar[Any]  # Pillow's class, since `Image.open` has a size limit of its own
    reproducible = False  # whether encoding its own pixels gives the same image file

    def _open(self, channel_axis: int | None) -> None:
        self.image = image = self.resources.enter_context(self.plugin(self.path))
        if getattr(image, "n_frames", 1) > 1:
            raise ValueError("it is animated")
        self.own_metadata = {name: image.info.get(key) for key, name in self.own_keys}
        self.mode = {"1": "L", "P": "RGB"}.get(image.mode, image.mode)
        self.header = Header(
            (Image.getmodebands(self.mode), image.height, image.width),
            np.dtype(np.uint8),
            is_rgb=self.mode.startswith("RGB"),
            colour="CMYK" if self.mode == "CMYK" else "plain",
            alpha=(3,) * (self.mode == "RGBA"),
            **header_fields(image, image.info.get("exif")),
        )

    def decode(self) -> Array:
        """All values, (H, W) or (H, W, C)."""
        return np.asarray(self.image.convert(self.mode))

    @classmethod
    @abstractmethod
    def encode(cls, draft: Draft, pixels: Array) -> None:
        """Write all values, (H, W) or (H, W, C)."""

    @cached_property
    def _planes(self) -> Array:
        return np.moveaxis(np.atleast_3d(self.decode()), -1, 0)

    def read(self, region: Region) -> Array:
        return self._planes[region.slices]

    @classmethod
    def unsupported(cls, header: Header) -> str | None:
        if header.frames:
            return "a stack of frames"
        model = _colour_model(header)
        return super().unsupported(header) or (None if model in cls.colour_models else model)

    @classmethod
    def create(cls, draft: Draft) -> Iterator[Write]:
        source, header = draft.source, draft.header
        axes = Axes.arranged(header, "YXC" if header.channels > 1 else "YX", draft.notes)
        pixels = np.empty(axes.stored, header.dtype.name)
        yield writer(pixels, axes)
        if isinstance(source, cls) and not (source.reproducible or draft.changed):
            shutil.copyfile(source.path, draft.path)
        else:
            cls.encode(draft, pixels)


def header_fields(image: Image.Image, exif: bytes | None) -> dict[str, Any]:
    """The metadata of `image`, as arguments for a `Header`."""
    tags = Image.Exif()
    try:
        tags.load(exif or b"")
    except (SyntaxError, ValueError):  # damaged EXIF is passed on, but says nothing
        tags.clear()
    dpi = image.info.get("dpi")
    return {
        "icc_profile": image.info.get("icc_profile"),
        "dpi": (float(dpi[0]), float(dpi[1])) if dpi and all(dpi) else None,
        "orientation": tags.get(ORIENTATION_TAG, UPRIGHT),
        "exif": exif,
    }


def save_options(header: Header) -> dict[str, Any]:
    """The metadata of `header`, as arguments for `Image.save`."""
    exif = header.exif
    if not exif and header.orientation != UPRIGHT:
        tags = Image.Exif()
        tags[ORIENTATION_TAG] = header.orientation
        exif = tags.tobytes()
    options = {"icc_profile": header.icc_profile, "dpi": header.dpi, "exif": exif}
    return {name: value for name, value in options.items() if value}


def _colour_model(header: Header) -> str:
    count = len(header.bands)
    if header.colour == "plain":
        model = {1: "gray", 3: "RGB"}.get(count, f"{count} bands")
    else:
        model = "CMYK" if header.colour == "CMYK" else "this colour model"
    if not header.alpha:
        return model
    return f"{model} with alpha" if header.alpha == (count,) else "this arrangement of alpha"
