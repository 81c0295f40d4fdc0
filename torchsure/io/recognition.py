"""What a file is, by its first bytes or its name. No format's library is needed for that."""

import re
import zlib
from pathlib import Path
from typing import NamedTuple

from torchsure.io.mapped import open_compressed
from torchsure.io.sidecars import RAW_ENDINGS, may_be_raw, raw_data, raw_header

_START_BYTES = 1024
_STORE_FILES = ("zarr.json", ".zarray", ".zgroup")


class Signs(NamedTuple):
    """A pattern for the first bytes of a format's files, and the endings of their names."""

    start: bytes | None
    endings: str


FORMATS = {
    "Png": Signs(rb"\x89PNG", ".png"),
    "Jpeg": Signs(rb"\xff\xd8\xff", ".jpg .jpeg"),
    "Tiff": Signs(rb"II[*+]\0|MM\0[*+]", ".tif .tiff .btf"),
    "Jpeg2000": Signs(rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51", ".jp2 .j2k"),
    "Bmp": Signs(rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0", ".bmp"),
    "WebP": Signs(rb"RIFF....WEBP", ".webp"),
    "Npy": Signs(rb"\x93NUMPY", ".npy"),
    "Nifti": Signs(rb".{344}n\+1\0|....n\+2\0", ".nii .nii.gz"),
    "Fits": Signs(rb"SIMPLE  =", ".fits .fit .fts .fits.gz .fit.gz .fts.gz .fits.bz2 .fz"),
    "NetCdf": Signs(rb"CDF[\1\2\5]", ".nc .nc4"),
    "Mrc": Signs(rb".{208}MAP[ \0]", ".mrc .mrcs .mrc.gz .mrc.bz2 .map .map.gz .rec .st .ali"),
    "Zarr": Signs(None, ".zarr"),
    "Envi": Signs(None, " ".join(RAW_ENDINGS)),
}
_COMPRESSIBLE = ("Nifti", "Mrc", "Fits")
# GDAL decides what it reads. These are only the files that a folder offers to it.
_GDAL_ENDINGS = ".vrt .ntf .nitf .pix .ers .rst .sdat .asc .grd .hgt .dem .dt0 .dt1 .dt2 .cub "
_GDAL_ENDINGS += ".grb .grb2 .grib .grib2 .gpkg .kro .pgm .ppm .pnm .tga .flt .img"

_CAMERA_RAW = ".cr2 .cr3 .crw .nef .nrw .arw .dng .raf .orf .rw2 .pef .srw .3fr .iiq"
# Formats that are not read, and an expression that gives their pixels.
_UNREAD = {
    "MATLAB": (Signs(rb"MATLAB \d", ".mat"), "scipy.io.loadmat(path)[name], or h5py from v7.3"),
    "DICOM": (Signs(rb".{128}DICM", ".dcm .dicom .ima"), "pydicom.dcmread(path).pixel_array"),
    "Zeiss CZI": (Signs(rb"ZISRAWFILE", ".czi"), "czifile.imread(path)"),
    "Nikon ND2": (Signs(rb"\xda\xce\xbe\x0a", ".nd2"), "nd2.imread(path)"),
    "Leica LIF": (Signs(None, ".lif"), "liffile.imread(path)"),
    "Olympus": (Signs(None, ".oib .oif .oir .vsi"), "bioio.BioImage(path).data"),
    "Gatan": (Signs(None, ".dm3 .dm4"), "hyperspy.api.load(path).data"),
    "NRRD": (Signs(rb"NRRD000", ".nrrd .nhdr"), "nrrd.read(path)[0]"),
    "MetaImage": (Signs(rb"ObjectType =", ".mha .mhd"), "itk.array_from_image(itk.imread(path))"),
    "OpenEXR": (Signs(rb"\x76\x2f\x31\x01", ".exr"), "imageio.v3.imread(path)"),
    "Radiance": (Signs(rb"#\?(RADIANCE|RGBE)", ""), "imageio.v3.imread(path)"),
    "HEIF": (Signs(rb"....ftyp(hei|mif1|avi)", ".heic .heif .avif"), "imageio.v3.imread(path)"),
    "JPEG XL": (Signs(rb"\0\0\0\x0cJXL ", ".jxl"), "imagecodecs.imread(path)"),
    "video": (Signs(None, ".mp4 .mov .avi .mkv"), "imageio.v3.imread(path)"),
    "camera raw": (Signs(None, _CAMERA_RAW), "rawpy.imread(path).raw_image_visible"),
    "NumPy archive": (Signs(None, ".npz"), "numpy.load(path)[name]"),
    "PyTorch": (Signs(None, ".pt .pth"), "torch.load(path)"),
    "HDF5": (Signs(rb"\x89HDF", ".h5 .hdf5 .he5 .ims"), "h5py.File(path)[name][()]"),
    "HDF4": (Signs(rb"\x0e\x03\x13\x01", ".hdf"), "pyhdf.SD.SD(path).select(name).get()"),
}


def is_store(path: Path) -> bool:
    """Whether `path` is a folder that holds a Zarr array or group."""
    return any((path / name).is_file() for name in _STORE_FILES)


def ending_of(path: Path) -> str:
    """The ending of a name as it is written, such as .TIF or .nii.gz."""
    return "".join(path.suffixes[-2:]) if path.suffix.lower() in (".gz", ".bz2") else path.suffix


def is_ome_name(path: Path) -> bool:
    """Whether a name, such as a.ome.tif or a.ome.zarr, promises OME's metadata."""
    return path.stem.lower().endswith(".ome")


def becomes_ome(source: Path, output: Path) -> bool:
    """Whether the output's name asks for OME's metadata where the source's did not."""
    return is_ome_name(output) and not is_ome_name(source)


def by_ending(path: Path) -> str | None:
    """The key in `FORMATS` that a name stands for."""
    return next((kind for kind, signs in FORMATS.items() if _ends(path, signs.endings)), None)


def by_content(path: Path) -> str | None:
    """The key in `FORMATS` whose signature a file has."""
    if is_store(path):
        return "Zarr"
    if _ends(path, _CAMERA_RAW):  # most are TIFF, whose first image is only a preview
        return None
    start = _start(path)
    kind = next((kind for kind, signs in FORMATS.items() if _starts(start, signs)), None)
    return kind if kind in _COMPRESSIBLE or start == _start(path, decompress=False) else None


def unread_format(path: Path) -> str | None:
    """The name of a known format that is not read, and how to get at its pixels."""
    start = _start(path)
    found = [name for name, (signs, _) in _UNREAD.items() if _starts(start, signs)]
    found += [name for name, (signs, _) in _UNREAD.items() if _ends(path, signs.endings)]
    if not found:
        return None
    advice = f"get its pixels with {_UNREAD[found[0]][1]}, and pass them to torchsure.denoise"
    return f"the command does not read {found[0]} files; {advice}, or save them as .npy"


def is_raw(path: Path) -> bool:
    """Whether a .hdr describes the file, and nothing says that it has another format."""
    known = by_ending(path) not in (None, "Envi") or not may_be_raw(path)
    return not known and raw_header(path) is not None and not unread_format(path)


def is_image(path: Path) -> bool:
    """Whether an entry of a folder is meant as an image of a format that is read."""
    if not path.is_file():
        return is_store(path)
    if by_ending(path) not in (None, "Envi"):
        return True
    if (header := raw_header(path)) and is_raw(path):
        return path.suffix.lower() in RAW_ENDINGS or path in raw_data(header)
    return _ends(path, _GDAL_ENDINGS)


def _ends(path: Path, endings: str) -> bool:
    return ending_of(path).lower() in endings.split()


def _starts(start: bytes, signs: Signs) -> bool:
    return bool(signs.start and re.match(signs.start, start, re.DOTALL))


def _start(path: Path, *, decompress: bool = True) -> bytes:
    with open_compressed(path) if decompress else path.open("rb") as file:
        try:
            return file.read(_START_BYTES)
        except (OSError, EOFError, zlib.error):  # it only looks compressed, or is cut short
            return b""
