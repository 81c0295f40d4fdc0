"""JPEG 2000, COG, VRT and GDAL's other formats."""

import gzip
import json
import socket
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rasterio.shutil

from tests.cli.rasters import PLACE, create, listed, load, save, save_vrt, seen

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

LOSSLESS = {"driver": "JP2OpenJPEG", "reversible": True, "quality": 100}
FORMATS = {
    "a.jp2": LOSSLESS | {"nbits": 15, "blockxsize": 32, "blockysize": 32, "write_metadata": True},
    "a.tif": {"driver": "COG", "blocksize": 32, "compress": "zstd", "predictor": "yes"},
    "a.img": {"driver": "HFA"},
    "a.bil": {"driver": "EHdr"},
    "a.ntf": {"driver": "NITF"},
    "a.pix": {"driver": "PCIDSK"},
    "a.asc": {"driver": "AAIGrid"},
    "a.nc": {"driver": "netCDF"},
}


def translate(name, values, **options):
    with create("source.tif", values, nodata=1) as file:
        file.update_tags(sensor="MSI")
    rasterio.shutil.copy("source.tif", name, **options)


def described(path):
    with rasterio.open(path) as file:
        structure = file.tags(ns="IMAGE_STRUCTURE"), file.tags(1, "IMAGE_STRUCTURE")
        tags = {key: value for key, value in file.tags().items() if "sensor" in key}
        return file.profile, tags, structure, file.overviews(1), file.read().tolist()


@pytest.mark.parametrize("name", FORMATS)
def test_a_format_keeps_its_pixels_and_metadata(quickly, bands, name):
    translate(name, bands[:1], **FORMATS[name])
    assert "note" not in quickly(name, "-o", "out/", "--sigma", 0).out
    assert described(f"out/{name}") == described(name)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *FORMATS.items(),
        ("jpeg.tif", {"driver": "COG", "compress": "jpeg"}),
        ("a.map", {"driver": "PCRaster"}),
    ],
)
def test_a_file_that_is_cut_short_is_refused(denoise, name, options):
    values = np.random.default_rng(0).integers(2, 250, (1, 200, 200), "uint8")
    translate(name, values, **{key: value for key, value in options.items() if key != "nbits"})
    content = Path(name).read_bytes()
    for share in 0.5, 0.9:
        Path(name).write_bytes(content[: int(share * len(content))])
        run = denoise(name, "-o", "b.tif", "--sigma", 0, "--method", "bayesshrink")
        assert (run.status, Path("b.tif").exists()) == (1, False)
        assert run.err.startswith(f"torchsure: {name}: cannot read")


def test_no_tile_of_a_jpeg_2000_is_lost_unnoticed(denoise, monkeypatch):
    """GDAL decodes tiles in threads if it may, and then gives zeros for those that fail."""
    monkeypatch.setenv("GDAL_NUM_THREADS", "4")
    values = np.random.default_rng(0).integers(2, 250, (1, 200, 200), "uint8")
    translate("a.jp2", values, **LOSSLESS, blockxsize=64, blockysize=64)
    rasterio.shutil.copy("a.jp2", "a.vrt", driver="VRT")
    Path("a.jp2").write_bytes(Path("a.jp2").read_bytes()[:-4000])
    for name in "a.jp2", "a.vrt":
        assert "cannot read" in denoise(name, "-o", "b.tif", "--sigma", 0).err


def test_packed_envi_is_read_only_if_it_is_whole(denoise, quickly, bands):
    save("a.img", bands, "ENVI")
    Path("a.hdr").write_text(Path("a.hdr").read_text() + "file compression = 1\n")
    Path("a.img").write_bytes(packed := gzip.compress(bands.tobytes()))
    quickly("a.img", "-o", "b.img", "--sigma", 0)
    np.testing.assert_array_equal(load("b.img"), bands)
    Path("a.img").write_bytes(packed[: len(packed) // 2])
    assert denoise("a.img", "-o", "c.img").status == 1


def test_lossy_jpeg_2000_is_written_without_a_further_loss(quickly, bands):
    save("a.jp2", bands, "JP2OpenJPEG")
    for name in "b.jp2", "b.tif":
        quickly("a.jp2", "-o", name, "--sigma", 40)
    np.testing.assert_array_equal(load("b.jp2"), load("b.tif"))


def test_a_gray_ramp_is_only_a_way_to_display(quickly, pair):
    with create("a.tif", pair(1)[1].astype("uint8")) as file:
        file.write_colormap(1, ramp := {n: (n, n // 2, 0, 255) for n in range(256)})
    assert "a way to display" in quickly("a.tif", "-o", "b.tif", "--sigma", 10).out
    with rasterio.open("b.tif") as written:
        assert written.colormap(1) == ramp
        assert (written.read() - pair(1)[0]).std() < 5


def test_a_vrt_becomes_a_geotiff_and_its_sources_are_inputs(denoise, quickly, bands):
    save("a.tif", bands)
    save_vrt("a.vrt", [("a.tif", 3), ("a.tif", 1)])
    assert "written as GeoTIFF" in quickly("a.vrt", "-o", "b.vrt", "--sigma", 0).out
    np.testing.assert_array_equal(load("b.tif"), bands[[2, 0]])
    assert seen("b.tif", "crs", "transform") == list(PLACE.values())
    assert "never replaced" in denoise("a.vrt", "-o", "a.tif", "--overwrite").err
    quickly("a.vrt", "a.tif", "-o", "out", "--sigma", 0)
    assert listed("out") == ["a.tif", "a.vrt.tif"]


def test_a_vrt_of_a_file_that_is_cut_short_is_refused(denoise, bands):
    save("a.img", bands, "ENVI")
    Path("a.img").write_bytes(bands.tobytes()[:-100])
    save_vrt("a.vrt", [("a.img", 3)])
    assert "shorter than its header" in denoise("a.vrt", "-o", "b.tif").err
    Path("raw.vrt").write_text(
        '<VRTDataset rasterXSize="80" rasterYSize="192">'
        '<VRTRasterBand dataType="UInt16" subClass="VRTRawRasterBand">'
        "<SourceFilename>a.img</SourceFilename></VRTRasterBand></VRTDataset>"
    )
    assert "shorter than its header" in denoise("raw.vrt", "-o", "b.tif").err


def test_a_file_without_a_place_gets_none(quickly, bands):
    save("a.pgm", bands[:1], "PNM", crs=None, transform=None)
    quickly("a.pgm", "-o", "out/", "--sigma", 0)
    assert listed("out") == ["a.pgm"]


@pytest.mark.parametrize("source", ["{}", "/vsicurl/{}", "WMS:{}", "inner.vrt", "service.xml"])
def test_a_vrt_that_points_elsewhere_is_not_opened(denoise, source):
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"http://127.0.0.1:{server.getsockname()[1]}/a.tif"
        save_vrt("inner.vrt", [(url, 1)])
        Path("service.xml").write_text(
            f"<GDAL_WMTS><GetCapabilitiesUrl>{url}</GetCapabilitiesUrl></GDAL_WMTS>"
        )
        save_vrt("a.vrt", [(source.format(url), 1)])
        run = denoise("a.vrt", "-o", "b.tif")
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()
    assert run.status == 1
    assert "local files" in run.err or "refers to" in run.err


def test_joint_bands_are_grouped_by_resolution(quickly, bands):
    coarse = {"transform": PLACE["transform"] @ rasterio.Affine.scale(2)}
    Path("in").mkdir()
    save("in/B02.jp2", bands[:1], **LOSSLESS)
    save("in/B05.jp2", bands[1:2, ::2, ::2], **LOSSLESS, **coarse)
    save("in/B08.jp2", bands[2:], **LOSSLESS)
    save("in/TCI.jp2", (bands[:1] // 32).astype("uint8"), **LOSSLESS)
    quickly("in", "-o", "out", "--joint", "--sigma", "10,20,30,1", "--report", "r.json")
    images = json.loads(Path("r.json").read_text())["images"]
    assert [image["noise"]["std"] for image in images] == [[[10, 30]], [[20]], [[1]]]
    assert listed("out") == listed("in")


@pytest.mark.parametrize(
    "elsewhere",
    [{"crs": "EPSG:32610"}, {"transform": PLACE["transform"] @ rasterio.Affine.translation(1, 0)}],
)
def test_joint_files_must_lie_in_one_place(denoise, bands, elsewhere):
    save("a.tif", bands[:1])
    save("b.tif", bands[1:], **elsewhere)
    assert "lies elsewhere than a.tif" in denoise("a.tif", "b.tif", "-o", "out", "--joint").err
