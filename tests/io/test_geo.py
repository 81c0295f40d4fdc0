import numpy as np
import pytest
import rasterio
import tifffile
from rasterio.control import GroundControlPoint

from torchsure.io.errors import FileError

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

PLACE = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 4e6)}
ENVI_HEADER = """ENVI
samples = 9
lines = 8
bands = 2
header offset = {offset}
data type = 12
interleave = bil
byte order = {order}
sensor type = AVIRIS
map info = {{UTM, 1, 1, 500000, 4000000, 10, 10, 33, North, WGS-84}}
band names = {{red, near infrared}}
wavelength = {{0.65, 0.86}}
data ignore value = 0
"""


def create(path, values, **options):
    count, height, width = values.shape
    file = rasterio.open(path, "w", "GTiff", width, height, count, dtype=values.dtype, **options)
    file.write(values)
    return file


def metadata_of(path):
    names = ("profile", "descriptions", "scales", "offsets", "units", "colorinterp")
    with rasterio.open(path) as file:
        tags = [file.tags(band) for band in (0, *file.indexes)]
        structure = file.tags(ns="IMAGE_STRUCTURE"), file.tags(ns="OWN"), file.overviews(1)
        return [getattr(file, name) for name in names], tags, structure


@pytest.mark.parametrize(
    "options",
    [
        {"photometric": "minisblack"},
        {"photometric": "rgb", "alpha": "yes"},
        {"tiled": True, "blockxsize": 16, "blockysize": 16, "compress": "lzw", "predictor": 2},
        {"interleave": "band", "nodata": 0, "photometric": "minisblack"},
    ],
)
def test_geotiff_keeps_its_metadata(tmp_path, random, rewrite, options):
    source = tmp_path / "a.tif"
    with create(source, random((4, 40, 50)), **PLACE, **options) as file:
        file.descriptions, file.units = ("b", "g", "r", "n"), ("W",) * 4
        file.scales, file.offsets = (0.5,) * 4, (-1,) * 4
        file.update_tags(AREA_OR_POINT="Point", sensor="MSI")
        file.update_tags(2, wavelength=560, STATISTICS_MEAN=3)
        file.update_tags(ns="OWN", key="value")
        file.build_overviews([2])
    output = rewrite(source)
    assert metadata_of(output.path) == metadata_of(source)
    with tifffile.TiffFile(source) as before, tifffile.TiffFile(output.path) as after:
        assert after.geotiff_metadata == before.geotiff_metadata
        np.testing.assert_array_equal(after.asarray(), before.asarray(), strict=True)
    assert [path.name for path in output.path.parent.iterdir()] == ["a.tif"]


def test_statistics_of_the_old_values_are_dropped(tmp_path, random, rewrite):
    with create(tmp_path / "a.tif", random((1, 8, 9)), **PLACE) as file:
        file.update_tags(1, wavelength=560, STATISTICS_MEAN=3)
    with rasterio.open(rewrite(tmp_path / "a.tif", change=lambda x: x / 2).path) as written:
        assert written.tags(1) == {"wavelength": "560"}


def test_control_points_and_a_mask_band(tmp_path, random, rewrite):
    values, inside = random((1, 8, 9)) | 1, random((8, 9), "bool")
    points = [GroundControlPoint(row, col, row, -col) for row, col in ((0, 0), (8, 0), (0, 9))]
    with create(tmp_path / "a.tif", values, gcps=points, crs="EPSG:4326") as file:
        file.write_mask(inside)
    with rasterio.open(rewrite(tmp_path / "a.tif", change=lambda x: x - 1).path) as written:
        assert [(point.x, point.y) for point in written.gcps[0]] == [(0, 0), (8, 0), (0, -9)]
        np.testing.assert_array_equal(written.read_masks(1) > 0, inside)
        np.testing.assert_array_equal(written.read(), values - inside)


def test_a_world_file_is_taken_into_the_output(tmp_path, random, rewrite):
    tifffile.imwrite(tmp_path / "a.tif", random((8, 9)))
    (tmp_path / "a.tfw").write_text("10\n0\n0\n-10\n500005\n3999995\n")
    with rasterio.open(rewrite(tmp_path / "a.tif").path) as written:
        assert written.transform == PLACE["transform"]


def test_strips_become_tiles_when_written_by_windows(tmp_path, random, rewrite):
    values = random((2, 300, 600), "uint16")
    create(tmp_path / "a.tif", values, compress="deflate", **PLACE).close()
    with tifffile.TiffFile(rewrite(tmp_path / "a.tif", block=256).path) as written:
        assert written.pages.first.tile == (256, 256)
        np.testing.assert_array_equal(written.asarray(), values.transpose(1, 2, 0))


def test_a_map_of_classes_is_refused(tmp_path, random, bands_of):
    with create(tmp_path / "a.tif", random((1, 8, 9)) % 3, **PLACE) as file:
        file.write_colormap(1, {0: (0, 0, 255), 1: (0, 128, 0), 2: (255, 255, 0)})
    with pytest.raises(FileError, match="classes"):
        bands_of(tmp_path / "a.tif")


@pytest.fixture
def envi(tmp_path, random):
    def make(offset=0, order=0):
        lines = random((8, 2, 9), "<>"[order] + "u2")
        (tmp_path / "scene").write_bytes(bytes(offset) + lines.tobytes())
        (tmp_path / "scene.hdr").write_text(ENVI_HEADER.format(offset=offset, order=order))
        return tmp_path / "scene", lines

    return make


def test_envi_comes_back_byte_for_byte(tmp_path, rewrite, envi):
    written = sorted(rewrite(envi()[0]).path.parent.iterdir())
    assert [path.name for path in written] == ["scene", "scene.hdr"]
    assert all(path.read_bytes() == (tmp_path / path.name).read_bytes() for path in written)


def test_envi_header_follows_the_new_storage(rewrite, envi):
    source, lines = envi(offset=16, order=1)
    path = rewrite(source, "b.img", dtype="float32").path
    np.testing.assert_array_equal(np.fromfile(path, "float32"), lines.ravel())
    expected = ENVI_HEADER.format(offset=0, order=0).replace("type = 12", "type = 4")
    assert sorted(path.with_suffix(".hdr").read_text().splitlines()) == sorted(
        expected.splitlines()
    )


def test_conversions_keep_the_place_or_say_that_they_do_not(rewrite, envi):
    source, lines = envi()
    geotiff = rewrite(source, "b.tif").path
    for path in geotiff, rewrite(geotiff, "c.img").path:
        with rasterio.open(path) as file:
            assert (file.crs, file.transform, file.nodata) == (*PLACE.values(), 0)
            assert file.descriptions[1].startswith("near infrared")
            np.testing.assert_array_equal(file.read(), lines.swapaxes(0, 1))
    assert ".torchsure" not in path.with_suffix(".hdr").read_text()
    assert "georeferencing, nodata" in rewrite(source, "d.npy").notes[0]


def test_short_envi_data_is_refused(bands_of, envi):
    source, lines = envi()
    source.write_bytes(lines.tobytes()[:-2])
    with pytest.raises(FileError, match="shorter than its header"):
        bands_of(source)
