"""FITS files, written and read back by astropy with its own scaling."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from torchsure.io.errors import FileError

SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 83.8, "CRVAL2": -5.4}
SKY |= {"CDELT1": -1e-4, "CDELT2": 1e-4, "OBJECT": "M42", "HISTORY": "flat-fielded"}
TYPES = ["uint8", "int8", "int16", "uint16", "int32", "uint32", "float32", "float64"]


def flipped(numbers):
    return numbers[..., ::-1]


def cards(path, index=0):
    return {(card.keyword, card.value) for card in fits.getheader(path, index).cards}


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
def test_every_type_keeps_its_header(tmp_path, random, rewrite, bands_of, dtype, name):
    fits.writeto(source := tmp_path / name, image := random((8, 9), dtype), fits.Header(SKY))
    np.testing.assert_array_equal(bands_of(source)[0][0], image)
    output = rewrite(source, change=flipped)
    np.testing.assert_array_equal(fits.getdata(output.path), flipped(image))
    assert (cards(output.path), output.notes) == (cards(source), [])
    floats = fits.getdata(rewrite(source, "b.fits", dtype="float32").path)
    np.testing.assert_array_equal(floats, image.astype("float32"))


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize("dtype", [None, "float32"])
@pytest.mark.parametrize(("factor", "offset"), [(0.5, 100), (1, 32768)])
def test_scaling_and_blank(tmp_path, random, rewrite, bands_of, kind, dtype, factor, offset):
    stored = random((8, 9), "int16") // 2
    stored[2, 3] = -32768
    unit = kind(stored)
    unit.header.update(BSCALE=factor, BZERO=offset, BLANK=-32768)
    fits.HDUList([fits.PrimaryHDU(), unit]).writeto(tmp_path / "a.fits")
    np.testing.assert_array_equal(bands_of(tmp_path / "a.fits")[1][0], stored != -32768)
    path = rewrite(tmp_path / "a.fits", change=lambda x: x + 2, dtype=dtype).path
    expected = np.where(stored == -32768, np.nan, factor * (stored + 2.0) + offset)
    np.testing.assert_array_equal(fits.getdata(path, uint=False), expected)


@pytest.mark.filterwarnings("error")
def test_other_extensions_are_copied_and_checksums_hold(tmp_path, random, rewrite):
    image, scaled = random((8, 9), "float32"), fits.ImageHDU(random((8, 9), "uint16"), name="DQ")
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "PE()", array=[[1, 2], [3]])])
    science = fits.ImageHDU(image, fits.Header(SKY), "SCI")
    units = [fits.PrimaryHDU(), scaled, science, fits.CompImageHDU(image, name="ERR"), table]
    science.add_checksum()
    fits.HDUList(units).writeto(source := tmp_path / "a.fits")
    assert rewrite(source).path.read_bytes() == source.read_bytes()
    output = rewrite(source, "b.fits", flipped)
    assert output.source.notes == ["copied, not denoised: extension 1 (DQ), 3 (ERR)"]
    with fits.open(output.path, checksum=True) as new:
        np.testing.assert_array_equal(new["SCI"].data, flipped(image))
        assert new["SCI"].verify_checksum() == 1
        assert WCS(new["SCI"].header).wcs.compare(WCS(science.header).wcs)
        start, stop = new[2].fileinfo()["hdrLoc"], new[2].fileinfo()["datLoc"] + 2880
    before, after = source.read_bytes(), output.path.read_bytes()
    assert (after[:start], after[stop:]) == (before[:start], before[stop:])
    assert "WCS, other extensions" in rewrite(source, "c.tif").notes[0]


@pytest.mark.parametrize(
    ("dtype", "method", "written"),
    [
        ("uint16", "RICE_1", "RICE_1"),
        ("int32", "GZIP_1", "GZIP_1"),
        ("float32", "RICE_1", "GZIP_2"),
    ],
)
def test_tiles_stay_and_lose_nothing(tmp_path, random, rewrite, dtype, method, written):
    layout = {"compression_type": method, "tile_shape": (1, 8, 16)}
    unit = fits.CompImageHDU(random((2, 20, 30), dtype), fits.Header(SKY), **layout)
    unit.writeto(source := tmp_path / "a.fits.fz")
    with fits.open(rewrite(source, change=flipped).path) as new:
        np.testing.assert_array_equal(new[1].data, flipped(fits.getdata(source)))
        assert (new[1].compression_type, tuple(new[1].tile_shape)) == (written, (1, 8, 16))
        assert new[1].header["CRVAL1"] == SKY["CRVAL1"]


@pytest.mark.parametrize(("name", "save"), [("a.npy", np.save), ("a.fits", fits.writeto)])
def test_the_ending_fz_asks_for_tiles(tmp_path, random, rewrite, name, save):
    save(tmp_path / name, image := random((3, 8, 9), "uint16"))
    with fits.open(rewrite(tmp_path / name, "b.fits.fz").path) as new:
        assert isinstance(new[1], fits.CompImageHDU)
        np.testing.assert_array_equal(new[1].data, image)


@pytest.mark.parametrize(
    ("kinds", "shape", "frames"),
    [
        ("RA---TAN DEC--TAN FREQ STOKES", (2, 3, 4, 5), (None,)),
        ("RA---TAN DEC--TAN STOKES VRAD", (3, 2, 4, 5), (None,)),
        ("WAVE RA---TAN DEC--TAN TIME", (2, 5, 3, 4), ("time",)),
        ("RA---TAN DEC--TAN TIME STOKES", (2, 3, 1, 4, 5), (None, "time")),
    ],
)
def test_a_cube_has_the_axes_that_it_names(tmp_path, random, rewrite, kinds, shape, frames):
    named = fits.Header({f"CTYPE{n}": kind for n, kind in enumerate(kinds.split(), 1)})
    fits.writeto(tmp_path / "a.fits", cube := random((2, 3, 4, 5), "int16"), named)
    output = rewrite(tmp_path / "a.fits", change=lambda x: x // 2, block=2)
    assert (output.header.shape, output.header.frame_axes) == (shape, frames)
    np.testing.assert_array_equal(fits.getdata(output.path), cube // 2)


def test_a_spectrum_or_a_cut_file_is_refused(tmp_path, random, bands_of):
    fits.writeto(path := tmp_path / "a.fits", random(40, "float32"))
    with pytest.raises(FileError, match="no image"):
        bands_of(path)
    fits.append(path, random((40, 40), "float32"))
    content = path.read_bytes()
    for length in len(content) - 2880, 2 * 2880 + 100:
        path.write_bytes(content[:length])
        with pytest.raises(FileError, match="short"):
            bands_of(path)
