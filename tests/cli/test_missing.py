"""What is missing, and what is no image, is left alone."""

import json
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import tifffile
from PIL import Image

from tests.cli.rasters import create, load, save, save_vrt, seen

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

ROW, COLUMN = np.indices((64, 80))
WEDGE = COLUMN + 0.4 * ROW < 24
HOLE = (abs(ROW - 30) < 6) & (abs(COLUMN - 40) < 9)


def masks(path):
    with rasterio.open(path) as file:
        return np.stack([file.read_masks(band) > 0 for band in file.indexes])


def declare(path, values):
    bands = "".join(
        f'<PAMRasterBand band="{band}"><NoDataValue>{value}</NoDataValue></PAMRasterBand>'
        for band, value in enumerate(values, 1)
    )
    Path(f"{path}.aux.xml").write_text(f"<PAMDataset>{bands}</PAMDataset>")


def near_its_tag(bands):
    save("a.tif", np.where(HOLE, np.float32(-9999.001), bands), nodata=-9999)
    return "a.tif"


def by_band_in_a_vrt(bands):
    save("s.tif", np.where(HOLE, np.uint16([0, 1, 2])[:, None, None], bands))
    extras = [f"<NoDataValue>{value}</NoDataValue>" for value in range(3)]
    save_vrt("a.vrt", [("s.tif", band) for band in (1, 2, 3)], extras=extras)
    return "a.vrt"


def by_all_bands_at_once(bands):
    with create("a.tif", bands * ~HOLE) as file:
        file.update_tags(NODATA_VALUES="0 0 0")
    return "a.tif"


def by_a_mask_for_each_band(bands):
    valid = np.stack([~HOLE, ~HOLE[::-1], ROW >= 0])
    save("a.tif", bands * valid)
    with create("a.tif.msk", valid * np.uint8(255)) as file:
        file.update_tags(**{f"INTERNAL_MASK_FLAGS_{band}": 0 for band in (1, 2, 3)})
    return "a.tif"


def by_a_mask_beside_envi(bands):
    with create("a.img", bands * ~HOLE, "ENVI") as file:
        file.write_mask(~HOLE)
    return "a.img"


def by_a_mask_in_a_plain_tiff(bands):
    with create("a.tif", bands * ~HOLE, crs=None, transform=None) as file:
        file.write_mask(~HOLE)
    return "a.tif"


def by_a_sidecar_of_a_png(bands):
    Image.fromarray(bands[0] * ~HOLE).save("a.png")
    declare("a.png", [0])
    return "a.png"


def by_a_sidecar_of_a_jpeg_2000(bands):
    save("a.jp2", bands * ~HOLE, "JP2OpenJPEG", reversible=True, quality=100, nodata=0)
    return "a.jp2"


def by_a_transparent_colour(bands):
    save("a.png", bands * ~HOLE, "PNG", nodata=0)
    return "a.png"


def by_alpha(bands):
    alpha = ~HOLE[None] * np.uint16(65535)
    save("a.tif", np.concatenate([bands * ~HOLE, alpha]), photometric="rgb", alpha="yes")
    return "a.tif"


@pytest.mark.parametrize("flags", [(), ("--dtype", "float32")])
@pytest.mark.parametrize(
    "make",
    [
        near_its_tag,
        by_band_in_a_vrt,
        by_all_bands_at_once,
        by_a_mask_for_each_band,
        by_a_mask_beside_envi,
        by_a_mask_in_a_plain_tiff,
        by_a_sidecar_of_a_png,
        by_a_sidecar_of_a_jpeg_2000,
        by_a_transparent_colour,
        by_alpha,
    ],
)
def test_what_gdal_masks_stays_and_is_masked_in_the_output(quickly, bands, make, flags):
    name = make(bands)
    output = quickly(name, "-o", "out/", "--sigma", 40, *flags).out.split()[2]
    before, after, valid = load(name)[:3], load(output)[:3], masks(name)[:3]
    assert not valid.all()
    np.testing.assert_array_equal(masks(output)[:3], valid)
    np.testing.assert_array_equal(after[~valid], before[~valid])
    removed = (before.astype(float) - after)[valid]
    assert removed.std() > 25
    assert np.abs(removed).max() < 250


def test_the_mask_inside_a_jpeg_goes_along(quickly, bands):
    with create("s.tif", (bands // 32).astype("uint8")) as file:
        file.write_mask(~HOLE)
    rasterio.shutil.copy("s.tif", "a.jpg", driver="JPEG")
    Path("a.jpg.aux.xml").unlink()
    quickly("a.jpg", "-o", "b.jpg", "--sigma", 2)
    np.testing.assert_array_equal(masks("b.jpg")[0], ~HOLE)


@pytest.mark.parametrize("name", ["a.tif", "a.img", "plain.tif", "a.png"])
def test_nodata_can_be_given_and_is_then_declared(quickly, bands, name):
    image = np.where(HOLE, np.uint16(7), bands[:1])
    save("a.tif", image)
    save("a.img", image, "ENVI")
    tifffile.imwrite("plain.tif", image[0])
    Image.fromarray(image[0]).save("a.png")
    quickly(name, "-o", "out/", "--sigma", 40, "--nodata", 7)
    np.testing.assert_array_equal(masks(f"out/{name}")[0], ~HOLE)


def test_nodata_that_cannot_be_stored_or_declared(denoise, quickly, bands):
    save("a.tif", np.where(WEDGE, np.uint16(9), bands * ~HOLE), nodata=9)
    assert "no value of its type" in denoise("a.tif", "-o", "b.tif", "--nodata", "-3.4e38").err
    assert "only its own nodata" in quickly("a.tif", "-o", "b.tif", "--nodata", 0).out
    assert (load("b.tif")[:, HOLE] == 0).all()
    np.save("a.npy", bands)
    assert "not kept in .npy: nodata" in quickly("a.npy", "-o", "b.npy", "--nodata", 0).out


@pytest.mark.parametrize("fill", [0, 65535])
def test_an_undeclared_fill_is_as_good_as_a_declared_one(quickly, bands, fill):
    outside = np.stack([WEDGE, np.roll(WEDGE, -2, 0) | (ROW == 40), WEDGE[:, ::-1]])
    image = np.where(outside, np.uint16(fill), bands)
    save("plain.tif", image)
    save("tagged.tif", image, nodata=fill)
    run = quickly("plain.tif", "tagged.tif", "-o", "out", "--noise", "white")
    assert run.out.count(f"a constant fill of {fill} touches the border") == 1
    np.testing.assert_array_equal(load("out/plain.tif"), load("out/tagged.tif"))
    assert seen("out/plain.tif", "nodata") == [None]
    assert "fill" not in quickly("plain.tif", "-o", "b.tif", "--sigma", 9, "--nodata", "none").out


def test_a_fill_within_the_range_of_the_data_spares_equal_pixels(quickly, pair, monkeypatch):
    image = ((pair(1)[1] - 128).round() * ~WEDGE).astype("int16")
    np.save("a.npy", image)
    monkeypatch.setattr("torchsure.cli.denoise.STREAM_ABOVE", 1000)
    assert "constant fill of 0" in quickly("a.npy", "-o", "b.npy", "--sigma", 10).out
    result = np.load("b.npy")
    assert not result[:, WEDGE].any()
    assert result[(image == 0) & (COLUMN > 30)].astype(bool).mean() > 0.7


@pytest.mark.parametrize("rate", [0.01, 0.3])
def test_low_counts_are_neither_fill_nor_codes(quickly, bands, rate):
    counts = np.random.default_rng(0).poisson(rate + 3 * HOLE).astype("uint16")
    np.save("a.npy", np.stack([counts, bands[0] // 40]))
    assert "a.npy:" not in quickly("a.npy", "-o", "b.npy", "--sigma", 1).out


def test_a_band_that_is_clipped_over_water_has_no_fill(quickly, pair):
    clipped = np.where(WEDGE & (np.arange(4) == 3)[:, None, None], 30, pair(4)[1].clip(30))
    np.save("a.npy", clipped.astype("uint16"))
    assert "fill" not in quickly("a.npy", "-o", "b.npy", "--sigma", 10).out


def codes(block):
    picks = np.random.default_rng(0).integers(0, 4, (64 // block, 80 // block))
    return np.uint16([1, 2, 64, 4096])[picks].repeat(block, 0).repeat(block, 1)


@pytest.mark.parametrize(("name", "block"), [("Fmask", 8), (None, 4), (None, 1)])
def test_a_band_of_codes_is_copied(quickly, bands, name, block):
    with create("a.tif", np.insert(bands, 1, codes(block), 0)) as file:
        file.set_band_description(2, name or "")
    save("rest.tif", bands)
    run = quickly("a.tif", "rest.tif", "-o", "out", "--noise", "white", "--report", "r.json")
    assert "band 2" in run.out
    expected = np.insert(load("out/rest.tif"), 1, codes(block), 0)
    np.testing.assert_array_equal(load("out/a.tif"), expected)
    first, second = json.loads(Path("r.json").read_text())["images"]
    assert first["noise"]["std"] == np.insert(second["noise"]["std"], 1, 0, 1).tolist()


def test_levels_by_band_overrule_a_guess_and_spare_a_band(quickly, bands):
    np.save("a.npy", np.stack([bands[0], bands[1], codes(4)]))
    quickly("a.npy", "-o", "b.npy", "--sigma", "0,40,500")
    assert (np.load("a.npy") != np.load("b.npy")).any((1, 2)).tolist() == [False, True, True]


def test_a_file_of_codes_is_copied_whole(quickly):
    save("LC08_QA_PIXEL.TIF", codes(4)[None])
    run = quickly("LC08_QA_PIXEL.TIF", "-o", "b.tif", "--report", "r.json")
    assert "copied, not denoised" in run.out
    np.testing.assert_array_equal(load("b.tif")[0], codes(4))


def test_the_bad_bands_of_envi_are_copied(quickly, bands):
    save("a.img", bands, "ENVI")
    with Path("a.hdr").open("a") as header:
        header.write("BBL = {\n 1.0, 0.0,\n 1.0}\nreflectance scale factor = 10000\n")
    run = quickly("a.img", "-o", "b.tif", "--sigma", 40)
    assert "ENVI's bbl, ENVI's reflectance scale factor" in run.out
    assert (load("b.tif") != bands).any((1, 2)).tolist() == [True, False, True]
