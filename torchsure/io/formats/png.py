"""PNG. Pillow handles the chunks, and libpng the pixels, as Pillow has no 16-bit colour."""

import struct
from io import BytesIO

import imagecodecs
import numpy as np
from PIL import Image
from PIL.PngImagePlugin import ChunkStream, PngImageFile, putchunk

from torchsure.io.errors import require_length
from torchsure.io.formats import pictures
from torchsure.io.header import Header
from torchsure.io.raster import Draft
from torchsure.support.images import Array

Chunks = list[tuple[bytes, bytes]]

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_IHDR = struct.Struct(">IIBB3x")  # width, height, depth, colour type
_COLOUR_TYPES = {1: 0, 2: 4, 3: 2, 4: 6}  # by the number of channels
_PIXEL_CHUNKS = {b"IHDR", b"PLTE", b"tRNS", b"hIST", b"IDAT", b"IEND"}
_COLOUR_TYPE_CHUNKS = {b"bKGD", b"sBIT"}
_METADATA = {"text": {b"tEXt", b"zTXt", b"iTXt"}, "gamma": {b"gAMA", b"cHRM", b"cICP"}}


class Png(pictures.Picture):
    """A palette is read as RGB, a transparent colour as nodata, and 1 to 4 bits as 0 to 255."""

    name = "PNG"
    driver = "PNG"
    dtypes = "uint8 uint16"
    colour_models = ("gray", "RGB", "gray with alpha", "RGB with alpha")

    def _open(self, channel_axis: int | None) -> None:
        with PngImageFile(self.path) as image:
            if image.n_frames > 1:
                raise ValueError("it is animated")
        self.chunks = _chunks(self.path.read_bytes(), skip={b"IDAT"})
        width, height, self.depth, colour_type = _IHDR.unpack(self.chunks[0][1])
        keyed = "transparency" in image.info
        # Among a palette's entries, or among few levels, transparency becomes alpha.
        colour: tuple[int, ...] = ()
        if keyed and image.mode != "P" and self.depth >= 8:
            key = dict(self.chunks)[b"tRNS"]
            colour, keyed = struct.unpack(f">{len(key) // 2}H", key), False
        bands, alpha = (3 if colour_type & 2 else 1), bool(colour_type & 4) or keyed
        self.reproducible = not keyed and image.mode != "P"
        exif = dict(self.chunks).get(b"eXIf")
        self.header = Header(
            (bands + alpha, height, width),
            np.dtype(np.uint16 if self.depth == 16 else np.uint8),
            is_rgb=bands == 3,
            alpha=(bands,) * alpha,
            nodata=colour if bands == 1 else (),
            nodata_pixel=colour if bands == 3 else (),
            **pictures.header_fields(image, exif and b"Exif\0\0" + exif),
        )
        present = {kind for kind, _ in self.chunks}
        self.own_metadata = {name: bool(own & present) for name, own in _METADATA.items()}

    def decode(self) -> Array:
        pixels = np.atleast_3d(imagecodecs.png_decode(self.path.read_bytes()))
        return pixels[..., : self.header.channels]  # libpng adds alpha for a transparent colour

    @classmethod
    def encode(cls, draft: Draft, pixels: Array) -> None:
        source, depth, stale = draft.source, 8 * pixels.itemsize, _PIXEL_CHUNKS
        if isinstance(source, Png) and source.reproducible:
            depth, stale = source.depth, stale - {b"tRNS"}
        elif isinstance(source, Png):
            stale = stale | _COLOUR_TYPE_CHUNKS
            draft.notes.append("its palette or transparent colour became full channels")
        metadata = source.chunks if isinstance(source, Png) else _metadata_chunks(draft.header)
        channels, height, width = draft.header.shape
        rows = pixels if depth >= 8 else _packed(pixels, depth)
        chunks = [
            (b"IHDR", _IHDR.pack(width, height, depth, _COLOUR_TYPES[channels])),
            *(chunk for chunk in metadata if chunk[0] not in stale),
            *_chunks(bytes(imagecodecs.png_encode(rows)), skip={b"IHDR"}),
        ]
        with draft.path.open("wb") as file:
            file.write(_SIGNATURE)
            for kind, content in chunks:
                putchunk(file, kind, content)


def _chunks(png: bytes, skip: set[bytes]) -> Chunks:
    file = BytesIO(png)
    file.seek(len(_SIGNATURE))
    stream, chunks, kind = ChunkStream(file), [], b""
    while kind != b"IEND":
        require_length(len(png), file.tell() + 12)  # a chunk's length, kind and checksum
        kind, start, length = stream.read()
        require_length(len(png), start + length)
        stream.crc(kind, content := file.read(length))
        if kind not in skip:
            chunks.append((kind, content))
    return chunks


def _metadata_chunks(header: Header) -> Chunks:
    """The chunks in which Pillow would store the metadata."""
    file = BytesIO()
    Image.new("L", (1, 1)).save(file, "PNG", **pictures.save_options(header))
    return _chunks(file.getvalue(), skip=_PIXEL_CHUNKS)


def _packed(gray: Array, depth: int) -> Array:
    """Rows of `depth` bits a pixel. PNG filters them by bytes, just as it does 8-bit gray."""
    levels = np.rint(gray * np.float32((2**depth - 1) / 255)).astype(np.uint8)
    bits = np.unpackbits(levels[..., None], axis=-1)[..., -depth:]
    return np.packbits(bits.reshape(len(gray), -1), axis=-1)
