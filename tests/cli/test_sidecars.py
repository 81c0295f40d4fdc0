"""Headers, world files and other files beside an image."""

import os
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

from tests.cli.rasters import listed, load, save, seen

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

HEADER = "ENVI\nsamples = 80\nlines = 64\nbands = 3\ndata type = 12\ninterleave = bsq\n"
WORLD = "10\n0\n0\n-10\n500005\n3999995\n"
STATISTICS = (
    '<PAMDataset><PAMRasterBand band="1"><Metadata><MDI key="STATISTICS_MEAN">1</MDI>'
    '<MDI key="gain">2</MDI></Metadata></PAMRasterBand></PAMDataset>'
)


@pytest.fixture
def envi(bands):
    def make(data, header, content=HEADER):
        Path(data).parent.mkdir(exist_ok=True)
        bands.tofile(data)
        Path(header).write_bytes(content if isinstance(content, bytes) else content.encode())

    return make


@pytest.mark.parametrize(
    ("data", "header"),
    [("a.img", "a.img.hdr"), ("v1.2_rfl", "v1.2_rfl.hdr"), ("a.bin", "a.HDR"), ("a.cube", "a.hdr")],
)
def test_a_header_is_found_and_its_naming_kept(quickly, envi, bands, data, header):
    envi(f"in/{data}", f"in/{header}")
    Path("in/a.txt").write_bytes(bytes(bands.nbytes))
    for named in "in", f"in/{header}":
        quickly(named, "-o", "out/", "--sigma", 0, "--dtype", "float32", "--overwrite")
        assert listed("out") == sorted([data, header])
        np.testing.assert_array_equal(load(f"out/{data}"), bands.astype("float32"), strict=True)


@pytest.mark.parametrize("encoding", ["latin-1", "utf-8-sig", "utf-16"])
def test_a_header_in_any_encoding_and_letter_case(quickly, envi, bands, encoding):
    text = (HEADER + "band names = {1 µm, 2 µm, 3 µm}\n").replace("\n", "\r\n")
    envi("A.img", "a.hdr", text.encode(encoding))
    quickly("A.img", "-o", "b.tif", "--sigma", 0)
    assert seen("b.tif", "descriptions") == [("1 µm", "2 µm", "3 µm")]
    quickly("a.hdr", "-o", "c.img", "--sigma", 0)
    np.testing.assert_array_equal(load("c.img"), bands)


def test_an_earlier_header_does_not_hide_the_new_one(quickly, envi, bands):
    envi("a.img", "a.hdr")
    envi("out/a.img", "out/a.img.hdr")
    quickly("a.img", "-o", "out/", "--sigma", 0, "--dtype", "float32", "--overwrite")
    np.testing.assert_array_equal(load("out/a.img"), bands)


def test_the_header_of_another_file_is_not_replaced(quickly, envi, bands):
    envi("a.img", "a.hdr")
    envi("b.dat", "b.hdr")
    quickly("a.img", "-o", "b.img", "--sigma", 0, "--dtype", "float32", "--overwrite")
    for name in "b.dat", "b.img":
        np.testing.assert_array_equal(load(name), bands)


@pytest.mark.parametrize(
    ("name", "start"), [("a.fits", b"SIMPLE  ="), ("a.png", b""), ("a.csv", b"")]
)
def test_a_header_does_not_make_other_formats_raw(denoise, envi, bands, name, start):
    envi(name, "a.hdr")
    Path(name).write_bytes(start + bands.tobytes())
    assert denoise(name, "-o", "b.tif").status == 1


@pytest.mark.parametrize(
    ("image", "world", "output"),
    [
        ("a.tiff", "a.tiffw", "b.tiff"),
        ("a.png", "A.PGW", "b.tif"),
        ("a.jpg", "a.wld", "b.png"),
        ("a.bmp", "a.bpw", "b.bmp"),
        ("a.png", "a.pgw", "b.img"),
    ],
)
def test_a_world_file_goes_along(quickly, image, world, output):
    Image.new("RGB", (8, 8)).save(image)
    Path(world).write_text(WORLD)
    Path("a.prj").write_text("a projection")
    assert "georeferencing" not in quickly(image, "-o", output, "--sigma", 0).out
    assert seen(output, "bounds") == [(5e5, 4e6 - 80, 5e5 + 80, 4e6)]
    assert Path("b.prj").read_text() == "a projection"
    assert "georeferencing" in quickly(image, "-o", "c.npy", "--sigma", 0).out


def test_sidecars_do_not_change_which_tags_are_kept(quickly, bands):
    Image.fromarray(bands[0]).save("a.tif", tiffinfo={271: "Camera", 0x8825: {1: "N"}})
    quickly("a.tif", "-o", "alone.tif", "--sigma", 40)
    Path("a.tif.aux.xml").write_text(STATISTICS)
    Path("a.tfw").write_text(WORLD)
    quickly("a.tif", "-o", "b.tif", "--sigma", 40)
    assert Path("b.tif").read_bytes() == Path("alone.tif").read_bytes()
    assert "gain" in Path("b.tif.aux.xml").read_text()
    assert "STATISTICS" not in Path("b.tif.aux.xml").read_text()


def test_the_sidecars_of_an_earlier_output_go_with_it(quickly, bands):
    tifffile.imwrite("a.tif", bands[0])
    Path("b.tfw").write_text(WORLD)
    assert "b.tfw was beside it already" in quickly("a.tif", "-o", "b.tif", "--sigma", 0).out
    assert "was removed" in quickly("a.tif", "-o", "b.tif", "--sigma", 0, "--overwrite").out
    assert listed(".") == ["a.tif", "b.tif"]


@pytest.mark.parametrize(("ending", "driver"), [("tif", "GTiff"), ("img", "ENVI"), ("bil", "EHdr")])
def test_names_that_are_not_utf_8(quickly, bands, ending, driver):
    folder, stem = Path(os.fsdecode(b"d\xe9j\xe0")), os.fsdecode(b"g\xe9o")
    folder.mkdir()
    save(f"a.{ending}", bands, driver, nodata=0)
    for file in list(Path().glob("a.*")):
        file.rename(folder / (stem + file.name[1:]))
    quickly(folder, "-o", folder / "out", "--sigma", 0)
    for file in (folder / "out").iterdir():
        file.rename(file.name.replace(stem, "b"))
    np.testing.assert_array_equal(load(f"b.{ending}"), bands)
    assert seen(f"b.{ending}", "nodata", "res") == [0, (10, 10)]
