"""Files that are denoised together, or that share a name."""

from pathlib import Path

import nibabel
import numpy as np
import pytest
import rasterio.shutil
import xarray as xr
import zarr
from astropy.io import fits

from tests.cli.rasters import listed, save

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:zarr")


def save_at(name, image, shift):
    if name.endswith(".fits"):
        sky = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": 1e-4, "CDELT2": 1e-4}
        return fits.writeto(name, image, fits.Header(sky | {"CRPIX1": shift}))
    grid = xr.DataArray(image, {"y": np.arange(64.0), "x": np.arange(80.0) + shift}, name="v")
    return grid.to_zarr(name) if name.endswith(".zarr") else grid.to_netcdf(name)


@pytest.mark.parametrize("ending", ["zarr", "nc", "fits"])
def test_joint_files_must_lie_in_one_place(denoise, quickly, bands, ending):
    here, same, elsewhere = names = [f"{stem}.{ending}" for stem in "abc"]
    for name, band, shift in zip(names, bands, (0, 0.1, 2), strict=True):
        save_at(name, band, shift)
    assert "lies elsewhere" in denoise(here, elsewhere, "--joint", "-o", "out").err
    quickly(here, same, "--joint", "-o", "out", "--sigma", 40)
    assert listed("out") == [here, same]


@pytest.mark.parametrize("names", [("a.asc", "b.tif"), ("b.tif", "a.asc")])
def test_joint_outputs_come_together_or_not_at_all(denoise, bands, names):
    save("b.tif", bands[:1])
    rasterio.shutil.copy("b.tif", "a.asc", driver="AAIGrid")
    Path("out").mkdir()
    Path("out/a.prj").write_text("another projection")
    run = denoise(*names, "--joint", "-o", "out", "--sigma", 40, "--method", "bayesshrink")
    assert (run.status, listed("out")) == (1, ["a.prj"])


def test_the_wells_of_a_plate_keep_their_folders(quickly, bands):
    for well, band in zip(("A/1", "B/1"), bands, strict=False):
        zarr.create_array("plate.zarr", name=f"{well}/0", data=band)
    quickly("plate.zarr/A/1/0", "plate.zarr/B/1/0", "-o", "out", "--sigma", 0)
    np.testing.assert_array_equal(zarr.open("out/B/1/0"), bands[1])


def test_a_nifti_pair_may_be_named_by_its_header(quickly, bands):
    nibabel.Nifti1Pair(bands.T, np.eye(4)).to_filename("a.hdr")
    quickly("a.hdr", "-o", "b.hdr", "--sigma", 0)
    np.testing.assert_array_equal(nibabel.load("b.hdr").dataobj, bands.T)
