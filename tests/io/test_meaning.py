"""Values and axes mean the same in the output, or a note or a refusal says that they do not."""

import mrcfile
import nibabel
import numpy as np
import pytest
import rasterio
import tifffile
import zarr
from PIL import Image

from tests.io.test_geo import PLACE, create
from tests.io.test_volumes import ome_zarr
from torchsure.io.errors import FileError

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

STEPS = (0.25, 0.5, 2.0)  # in micrometres, along X, Y and Z
VOLUMES = ["a.ome.tif", "a.tif", "a.ome.zarr", "a.nii", "a.mrc"]


def steps_of(path):
    """As the format's own library gives them."""
    if path.suffix == ".nii":
        header = nibabel.load(path).header
        return np.multiply(header.get_zooms(), {"micron": 1, "mm": 1e3}[header.get_xyzt_units()[0]])
    if path.suffix == ".mrc":
        with mrcfile.open(path) as file:
            return np.divide(file.voxel_size.item(), 1e4)
    if path.suffix == ".zarr":
        image = zarr.open(path).attrs["ome"]["multiscales"][0]
        unit = {"micrometer": 1, "angstrom": 1e-4}[image["axes"][-1]["unit"]]
        return unit * np.array(
            image["datasets"][0]["coordinateTransformations"][0]["scale"][:-4:-1]
        )
    with tifffile.TiffFile(path) as file:
        if file.is_imagej:
            assert file.imagej_metadata["unit"] == "um"
            return *np.reciprocal(file.pages.first.resolution), file.imagej_metadata["spacing"]
        own = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
        unit = {"µm": 1, "Å": 1e-4}[own["PhysicalSizeXUnit"]]
        return [unit * own[f"PhysicalSize{axis}"] for axis in "XYZ"]


@pytest.mark.parametrize("first", VOLUMES)
def test_the_voxel_size_passes_between_all_formats_that_have_one(tmp_path, random, rewrite, first):
    image = nibabel.Nifti1Image(random((9, 8, 2), "int16"), np.diag([*STEPS, 1]))
    image.header.set_xyzt_units("micron")
    image.to_filename(tmp_path / "scan.nii")
    source = rewrite(tmp_path / "scan.nii", first).path
    for name in VOLUMES:
        np.testing.assert_allclose(steps_of(rewrite(source, f"b{name}").path), STEPS, 1e-6, 0)
    assert "voxel size" in rewrite(source, "c.npy").notes[0]


def test_analyze_keeps_the_affine_of_its_mat_file(tmp_path, random, rewrite):
    affine = np.array([[0, 2, 0, -30], [2, 0, 0, 11], [0, 0, 3, 40], [0, 0, 0, 1.0]])
    nibabel.Spm2AnalyzeImage(random((9, 8, 2), "int16"), affine).to_filename(tmp_path / "a.img")
    for name in "b.img", "c.nii.gz":
        written = nibabel.load(rewrite(tmp_path / "a.img", name).path)
        np.testing.assert_allclose(written.affine, affine)


@pytest.mark.parametrize("name", ["b.ome.tif", "b.ome.zarr"])
def test_fluorescence_channels_are_no_colours_in_any_order(tmp_path, random, rewrite, name):
    stack = random((4, 3, 2, 8, 9))
    tifffile.imwrite(
        tmp_path / "a.tif", stack, photometric="minisblack", metadata={"axes": "ZCTYX"}
    )
    path = rewrite(tmp_path / "a.tif", name).path
    if path.is_dir():
        np.testing.assert_array_equal(zarr.open(path)["0"], stack.transpose(2, 1, 0, 3, 4))
    else:
        with tifffile.TiffFile(path) as file:
            assert file.series[0].axes == "TZCYX"
            np.testing.assert_array_equal(file.asarray(), stack.transpose(2, 0, 1, 3, 4))


def test_a_level_of_ome_zarr_has_the_axes_of_its_image(tmp_path, random, header_of):
    ome_zarr(tmp_path / "a.zarr", random((2, 5, 8, 8)), 2)
    header = header_of(tmp_path / "a.zarr/1")
    assert (header.shape, header.frame_axes) == ((5, 2, 4, 4), ("depth",))


def test_pyramids_average_only_valid_values(tmp_path, rewrite):
    image = np.tile(np.float32([[np.nan, 2], [4, 6]]), (1, 1, 8, 8))
    ome_zarr(tmp_path / "a.zarr", image, 3)
    assert (zarr.open(rewrite(tmp_path / "a.zarr", change=lambda x: x + 1).path)["1"][:] == 5).all()
    with create(tmp_path / "a.tif", image[0], **PLACE) as file:
        file.build_overviews([2])
    path = rewrite(tmp_path / "a.tif", change=lambda x: x + 1).path
    with rasterio.open(path) as full, rasterio.open(path, overview_level=0) as overview:
        assert (full.nodata, full.files) == (None, [str(path)])
        assert (overview.read() == 5).all()


@pytest.mark.parametrize(("magic", "channels", "white"), [("P5", 1, 1000), ("P6", 3, 100)])
def test_the_white_of_netpbm_is_kept_or_named(tmp_path, rewrite, magic, channels, white):
    start, dtype = f"{magic}\n9 8\n{white}\n".encode(), ">u2" if white > 255 else "u1"
    source = tmp_path / ("a.pgm" if channels == 1 else "a.ppm")
    source.write_bytes(start + np.full((8, 9, channels), white - 1, dtype).tobytes())
    expected = start + np.full((8, 9, channels), white, dtype).tobytes()
    assert rewrite(source, change=lambda x: x + 5).path.read_bytes() == expected
    assert f"white level of {white}" in rewrite(source, "b.png").notes[0]


@pytest.mark.parametrize("space", [12, 14, 18], ids=["CMYK", "Lab", "sYCC"])
def test_jpeg_2000_in_other_colours_is_refused(tmp_path, random, bands_of, space):
    Image.fromarray(random((32, 32, 4 if space == 12 else 3))).save(path := tmp_path / "a.jp2")
    box = b"colr\1\0\0\0\0\0"
    path.write_bytes(path.read_bytes().replace(box + b"\x10", box + bytes([space])))
    with pytest.raises(FileError, match="sYCC, CMYK"):
        bands_of(tmp_path / "a.jp2")


def test_envi_keeps_band_names_apart_and_claims_no_wrong_place(tmp_path, random, rewrite):
    sheared = PLACE | {"transform": rasterio.Affine(10, 6, 5e5, 0, -10, 4e6)}
    with create(tmp_path / "a.tif", random((2, 8, 9)), **sheared) as file:
        file.descriptions = "Red, 665 nm", "NIR {842}"
    output = rewrite(tmp_path / "a.tif", "b.img")
    with rasterio.open(output.path) as written:
        assert written.descriptions == ("Red; 665 nm", "NIR (842)")
        assert written.transform.is_identity
    assert "georeferencing" in output.notes[-1]


@pytest.mark.parametrize("name", ["a.gif", "a.webp"])
def test_animations_are_refused(tmp_path, random, bands_of, name):
    first, second = map(Image.fromarray, random((2, 8, 8)))
    first.save(tmp_path / name, save_all=True, append_images=[second])
    with pytest.raises(FileError, match="animated"):
        bands_of(tmp_path / name)
