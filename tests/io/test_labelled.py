"""netCDF and Zarr, which are read by the same conventions."""

import netCDF4
import numpy as np
import pytest
import rasterio
import xarray as xr
import zarr

from torchsure.io.errors import FileError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:zarr")

KINDS = {
    "classic.nc": lambda data, path: data.to_netcdf(path, engine="scipy"),
    "four.nc": lambda data, path: data.to_netcdf(path, engine="netcdf4"),
    "two.zarr": lambda data, path: data.to_zarr(path, zarr_format=2),
    "three.zarr": lambda data, path: data.to_zarr(path, zarr_format=3),
}
DAYS = np.arange(3).astype("M8[D]").astype("M8[ns]")
NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}


@pytest.fixture(params=KINDS)
def saved(request, tmp_path):
    def save(data):
        KINDS[request.param](data, tmp_path / request.param)
        return tmp_path / request.param

    return save


def load(path, **options):
    return xr.load_dataset(path, engine="zarr" if path.is_dir() else "netcdf4", **options)


@pytest.mark.parametrize("dtype", [None, "float32"])
def test_all_but_the_image_stays(saved, random, rewrite, dtype):
    values = random((3, 8, 9)) / 2 + 10
    values[0, 0, 0] = np.nan
    lat, lon = np.mgrid[:8, :9] / 10
    coords = {"time": DAYS, "lat": (("y", "x"), lat, NORTH), "lon": (("y", "x"), lon, EAST)}
    coords["platform"] = "time", ["a", "bc", "d"]
    swath = xr.Dataset({"sst": (("time", "y", "x"), values, {"units": "K"})}, coords, {"by": "me"})
    swath.sst.encoding = {"dtype": "int16", "scale_factor": 0.5, "add_offset": 10, "_FillValue": -9}
    output = rewrite(source := saved(swath), change=lambda x: x + 2, dtype=dtype, block=4)
    expected = load(source)
    expected.sst.values += 1
    xr.testing.assert_identical(load(output.path), expected)
    assert load(output.path).sst.encoding["dtype"] == (dtype or "int16")
    assert output.notes == []


@pytest.mark.parametrize(
    ("attributes", "missing"),
    [
        ({"nodata": -9}, [-9]),
        ({"missing_value": [-9.0, 300.0]}, [-9, 300]),
        ({"valid_range": [0.0, 255.0]}, [-9, 300]),
        ({"valid_min": 0.0}, [-9]),
    ],
)
def test_each_way_to_mark_missing_values_counts(tmp_path, rewrite, attributes, missing):
    values = np.float32([[-9, 300, np.nan], [1, 2, 3]])
    zarr.create_array(source := tmp_path / "a.zarr", data=values, dimension_names=["y", "x"])
    zarr.open(source).attrs.update(attributes | {"_FillValue": "AAAAAAAA+H8="})  # xarray's NaN
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        dims = file.createDimension("y", 2), file.createDimension("x", 3)
        file.createVariable("v", "f4", dims, fill_value=np.nan)[:] = values
        file["v"].setncatts(attributes)
    expected = np.where(np.isin(values, missing), values, values + 1)
    for path in source, tmp_path / "a.nc":
        written = rewrite(path, f"{path.name}.npy", lambda x: x + 1).path
        np.testing.assert_array_equal(np.load(written)[0], expected)


@pytest.mark.parametrize("dtype", [None, "float32"])
def test_unsigned_bytes_in_classic_netcdf(tmp_path, rewrite, dtype):
    values = np.uint8([[255, 200], [100, 1]])
    attributes = {"_Unsigned": "true", "_FillValue": np.int8(-1)}
    image = xr.DataArray(values.view("int8"), dims=("y", "x"), name="v", attrs=attributes)
    image.to_netcdf(tmp_path / "a.nc", engine="scipy")
    path = rewrite(tmp_path / "a.nc", change=lambda x: x + 50, dtype=dtype).path
    np.testing.assert_array_equal(load(path).v, [[np.nan, 250], [150, 51]])


@pytest.mark.parametrize(
    ("dims", "coords", "shape", "frames"),
    [
        ("valid_time j i", {}, (3, 1, 4, 5), ("time",)),
        ("i j k", {"i": DAYS}, (3, 1, 4, 5), ("time",)),
        ("i j k", {"j": ("j", np.arange(4.0), {"positive": "down"})}, (4, 1, 3, 5), ("depth",)),
        ("lon lat band", {}, (5, 4, 3), ()),
    ],
)
def test_axes_are_known_in_any_order(saved, random, header_of, dims, coords, shape, frames):
    values = random((3, 4, 5), "int16")
    header = header_of(saved(xr.Dataset({"v": (dims.split(), values)}, coords)))
    assert (header.shape, header.frame_axes) == (shape, frames)


def test_a_conversion_keeps_the_rows_and_names_what_it_loses(saved, random, rewrite):
    values = random((8, 9), "int16")
    source = saved(xr.Dataset({"v": (("y", "x"), values, {"units": "K"})}, {"y": np.arange(8.0)}))
    output = rewrite(source, "b.npy")
    np.testing.assert_array_equal(np.load(output.path)[0], values)
    assert "attributes, coordinates and other variables, dimension names" in output.notes[0]


@pytest.mark.parametrize("step", [1, -1])
def test_a_grid_in_netcdf_becomes_a_geotiff_with_north_up(tmp_path, random, rewrite, step):
    coords = {"lat": ("lat", np.arange(8.0)[::step], NORTH), "lon": ("lon", np.arange(9.0), EAST)}
    grid = xr.DataArray(random((8, 9), "int16"), coords, name="v")
    grid.to_netcdf(tmp_path / "a.nc")
    with rasterio.open(rewrite(tmp_path / "a.nc", "b.tif", block=4).path) as written:
        assert written.bounds == (-0.5, -0.5, 8.5, 7.5)
        np.testing.assert_array_equal(written.read(1), grid.sortby("lat", ascending=False))


@pytest.mark.parametrize("dtype", [None, "float32"])
def test_netcdf_keeps_its_groups_and_layout(tmp_path, random, rewrite, dtype):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        dims = [file.createDimension(*own) for own in (("time", None), ("y", 8), ("x", 9))]
        file.createVariable("x", "f4", "x")[:] = np.arange(9)
        file.createVariable("label", "S1", "y")[:] = list("abcdefgh")
        image = file.createVariable("data/v", "i2", dims, "zlib", chunksizes=(1, 4, 9))
        image[:] = values = random((2, 8, 9), "int16") // 2
    path = rewrite(tmp_path / "a.nc", change=lambda x: x + 1, dtype=dtype).path
    with netCDF4.Dataset(path) as file:
        image = file["data/v"]
        np.testing.assert_array_equal(image[:], values + 1)
        assert (image.chunking(), image.filters()["zlib"]) == ([1, 4, 9], True)
        assert image.get_dims()[0].isunlimited()
        assert (file["label"].dimensions, file["x"].ncattrs()) == (("y",), [])


def test_flags_beside_an_image_are_no_second_image(saved, random, header_of):
    flags = ("y", "x"), random((8, 9), "int8"), {"flag_meanings": "land cloud"}
    scene = xr.Dataset({"flags": flags, "sst": (("y", "x"), random((8, 9), "int16"))})
    assert header_of(saved(scene)).dtype == "int16"


def test_several_images_are_listed(saved, random, header_of):
    bands = {name: (("y", "x"), random((8, 9), "int16")) for name in ("red", "nir")}
    with pytest.raises(FileError, match=r"2 images \(nir, red\)"):
        header_of(saved(xr.Dataset(bands)))


@pytest.mark.parametrize("version", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"])
def test_netcdf_that_is_cut_short_is_refused(tmp_path, random, bands_of, version):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w", format=version) as file:
        dims = [file.createDimension(*own) for own in (("time", None), ("y", 40), ("x", 40))]
        file.createVariable("v", "i2", dims)[:] = values = random((3, 40, 40), "int16")
    np.testing.assert_array_equal(bands_of(path)[0][:, 0], values)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(FileError, match="cannot read"):
        bands_of(path)
