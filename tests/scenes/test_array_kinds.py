import dask.array as da
import numpy as np
import pytest
import torch
import xarray as xr
from skimage import data

import torchsure as ts

CHEAP = {"sigma": 10, "method": "bayesshrink"}


@pytest.fixture
def cube():
    return np.random.default_rng(0).normal(100, 10, (3, 24, 28)).astype("float32")


@pytest.fixture
def holed(cube):
    cube[1:, 8:16, 8:16] = -9999
    return np.ma.masked_equal(cube, -9999)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_masked_array_keeps_its_mask_and_fill_value(holed, lazy):
    result = ts.denoise(da.from_array(holed, (3, 12, 14)) if lazy else holed, **CHEAP)
    result = result.compute() if lazy else result
    np.testing.assert_array_equal(result.mask, holed.mask)
    np.testing.assert_array_equal(result.data, ts.denoise(holed.data, mask=~holed.mask, **CHEAP))
    assert result.fill_value == -9999
    assert not np.shares_memory(result.mask, holed.mask)


def test_a_mask_adds_to_that_of_the_array(holed):
    upper = np.indices((24, 28))[0] < 20
    result = ts.denoise(holed.transpose(1, 2, 0), mask=upper, channel_axis=-1, **CHEAP)
    expected = ts.denoise(holed.data, mask=~holed.mask & upper, **CHEAP)
    np.testing.assert_allclose(result.data.transpose(2, 0, 1), expected, atol=1e-3)
    with pytest.raises(TypeError, match="must be boolean"):
        ts.denoise(holed, mask=upper.astype(int), **CHEAP)


def test_masked_chunks_that_dask_does_not_declare_are_an_error(holed):
    hidden = da.from_array(holed).map_blocks(lambda chunk: chunk, meta=np.empty(0, "float32"))
    with pytest.raises(TypeError, match="masked chunks"):
        ts.denoise(hidden, **CHEAP).compute()


def test_chunks_of_unknown_size_are_named(cube):
    lazy = da.from_array(cube)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        ts.denoise(lazy[lazy.mean((1, 2)) > 0], **CHEAP)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("dims", [("band", "y", "x"), ("y", "x", "band"), ("y", "band", "x")])
def test_a_data_array_is_read_by_its_names(cube, dims, lazy):
    cube[:, :4, :4] = np.nan
    labels = {"coords": {"band": ["r", "g", "b"]}, "attrs": {"units": "K"}, "name": "scene"}
    image = xr.DataArray(cube, dims=("band", "y", "x"), **labels)
    expected = image.copy(data=ts.denoise(cube, mask=~np.isnan(cube), **CHEAP)).transpose(*dims)
    result = ts.denoise(image.transpose(*dims).chunk() if lazy else image.transpose(*dims), **CHEAP)
    assert isinstance(result.data, da.Array) == lazy
    xr.testing.assert_allclose(result, expected, atol=1e-3)
    assert (result.name, result.attrs) == ("scene", {"units": "K"})


def test_time_is_not_a_channel_unless_asked(cube):
    series = xr.DataArray(cube, dims=("time", "lat", "lon"))
    np.testing.assert_array_equal(
        ts.denoise(series, **CHEAP), ts.denoise(cube[:, None], **CHEAP)[:, 0]
    )
    np.testing.assert_array_equal(
        ts.denoise(series, channel_axis="time", **CHEAP), ts.denoise(cube, **CHEAP)
    )
    with pytest.raises(ValueError, match="none of the axes"):
        ts.denoise(series, channel_axis="band", **CHEAP)


def test_a_fill_value_and_a_labelled_mask_are_honoured(holed):
    image = xr.DataArray(holed.data, dims=("band", "y", "x"), attrs={"_FillValue": -9999})
    left = xr.DataArray(np.arange(28) < 20, dims="x")
    expected = ts.denoise(holed.data, mask=~holed.mask & left.data, **CHEAP)
    np.testing.assert_array_equal(ts.denoise(image, mask=left, **CHEAP), expected)


@pytest.mark.filterwarnings("ignore::UserWarning:zarr")
@pytest.mark.parametrize("packing", [{}, {"scale_factor": 2.0, "_FillValue": 255}])
def test_a_result_is_not_rounded_again_when_it_is_saved(tmp_path, cube, packing):
    image = xr.DataArray(cube.round(), dims=("band", "y", "x"), name="v")
    image.to_zarr(tmp_path / "a.zarr", encoding={"v": {"dtype": "uint8", **packing}})
    result = ts.denoise(xr.open_zarr(tmp_path / "a.zarr").v.load(), **CHEAP)
    result.to_zarr(tmp_path / "b.zarr")
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "b.zarr").v, result)


class Labelled(torch.Tensor):
    """Like MONAI's MetaTensor, it cannot follow every operation."""

    @classmethod
    def __torch_function__(cls, function, types, args=(), kwargs=None):
        assert function.__name__ in ("__get__", "as_subclass")
        return super().__torch_function__(function, types, args, kwargs)


@pytest.mark.parametrize("method", ["bayesshrink", "nonlocal-let"])
def test_a_tensor_subclass_comes_back_with_its_labels_and_a_gradient(cube, method):
    plain = torch.from_numpy(cube[:2, None]).requires_grad_()
    image = plain.as_subclass(Labelled)
    image.meta = {"spacing": 2}
    result = ts.make_denoiser(method)(image, 10)
    assert (type(result), result.meta, result.requires_grad) == (Labelled, image.meta, True)
    assert result.meta is not image.meta
    torch.testing.assert_close(result.as_subclass(torch.Tensor), ts.denoise(plain, 10, method))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("axis", [-1, -2])
def test_bands_along_another_axis_get_a_warning(axis):
    generator = np.random.default_rng(0)
    cube = data.astronaut()[:192:4, 160:352:4] @ generator.random((3, 48))
    cube = np.moveaxis(cube + generator.normal(0, 10, cube.shape), -1, 0)
    ts.estimate_noise(cube)
    ts.estimate_noise(np.moveaxis(cube, 0, axis), channel_axis=-3)
    with pytest.warns(UserWarning, match=f"channel_axis={axis}") as caught:
        ts.estimate_noise(np.moveaxis(cube, 0, axis))
    assert caught[0].filename == __file__
