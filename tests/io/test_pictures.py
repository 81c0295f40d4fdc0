import imagecodecs
import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image, ImageCms, PngImagePlugin

from torchsure.io import codecs
from torchsure.io.errors import FileError

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
ORIENTATION, MAKE = 274, 271


def metadata():
    exif = Image.Exif()
    exif.update({ORIENTATION: 6, MAKE: "Camera"})
    return {"exif": exif, "icc_profile": PROFILE, "dpi": (300, 150)}


@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_png_keeps_depth_and_alpha(tmp_path, random, rewrite, dtype, channels):
    pixels = random((9, 11, channels), dtype) | 1
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(pixels.squeeze()))
    output = rewrite(tmp_path / "a.png", change=lambda x: x - 1)
    pixels[..., : 1 if channels < 3 else 3] -= 1
    with rasterio.open(output.path) as written:
        np.testing.assert_array_equal(written.read(), pixels.transpose(2, 0, 1), strict=True)
    assert not output.notes


@pytest.mark.parametrize("bits", [1, 2, 4])
def test_png_keeps_low_depths(tmp_path, random, rewrite, bits):
    pixels = random((1, 9, 11)) >> (8 - bits)
    with rasterio.open(tmp_path / "a.png", "w", "PNG", 11, 9, 1, dtype="uint8", nbits=bits) as file:
        file.write(pixels)
    with rasterio.open(rewrite(tmp_path / "a.png", change=lambda x: 252 - x).path) as written:
        assert written.tags(1, "IMAGE_STRUCTURE")["NBITS"] == str(bits)
        np.testing.assert_array_equal(written.read(), 2**bits - 1 - pixels)


def test_png_keeps_its_chunks(tmp_path, random, rewrite):
    chunks = PngImagePlugin.PngInfo()
    chunks.add_itxt("Title", "été")
    chunks.add(b"gAMA", (45455).to_bytes(4))
    Image.fromarray(random((9, 11, 3))).save(tmp_path / "a.png", pnginfo=chunks, **metadata())
    output = rewrite(tmp_path / "a.png", change=lambda x: x / 2)
    with Image.open(tmp_path / "a.png") as before, Image.open(output.path) as after:
        assert after.info == before.info
        assert {"Title", "gamma", "exif", "icc_profile", "dpi"} <= after.info.keys()


@pytest.mark.parametrize("ending", [".png", ".tif"])
def test_a_palette_stays_until_the_colours_change(tmp_path, random, rewrite, ending):
    source = tmp_path / f"a{ending}"
    indexed = Image.fromarray(random((9, 11, 3)) | 1).quantize(16, Image.Quantize.FASTOCTREE)
    indexed.save(source)
    assert rewrite(source).path.read_bytes() == source.read_bytes()
    output = rewrite(source, f"b{ending}", lambda x: 255 - x)
    with Image.open(output.path) as written:
        np.testing.assert_array_equal(written, 255 - np.asarray(indexed.convert("RGB")))
    assert "palette" in output.notes[0]


def test_a_transparent_colour_is_masked_and_stays_transparent(tmp_path, rewrite):
    Image.fromarray(np.uint8([[7, 9]])).save(tmp_path / "a.png", transparency=7)
    with Image.open(rewrite(tmp_path / "a.png", change=lambda x: x - 2).path) as written:
        assert (np.asarray(written).tolist(), written.info["transparency"]) == ([[7, 8]], 7)


@pytest.mark.parametrize("mode", ["L", "RGB", "CMYK"])
def test_jpeg_keeps_mode_and_metadata(tmp_path, rewrite, mode):
    extra = {"xmp": b"<x/>", "comment": b"hello"}
    Image.radial_gradient("L").crop((0, 0, 48, 32)).convert(mode).save(
        tmp_path / "a.JPG", **metadata(), **extra
    )
    output = rewrite(tmp_path / "a.JPG", change=lambda x: x / 2)
    with Image.open(tmp_path / "a.JPG") as before, Image.open(output.path) as after:
        assert (after.mode, after.size, after.info) == (mode, (48, 32), before.info)
        np.testing.assert_allclose(after, np.asarray(before) / 2, atol=3)
    assert "lossy" in output.notes[0]


@pytest.mark.parametrize("name", ["b.png", "b.tif"])
def test_conversion_carries_profile_size_and_orientation(tmp_path, random, rewrite, name):
    Image.fromarray(random((9, 11, 3))).save(tmp_path / "a.jpg", **metadata())
    output = rewrite(tmp_path / "a.jpg", name)
    with Image.open(output.path) as written:
        assert written.info["icc_profile"] == PROFILE
        assert written.info["dpi"] == pytest.approx((300, 150), abs=0.02)
        assert written.getexif()[ORIENTATION] == 6
    assert output.notes == ([] if name == "b.png" else ["not kept in TIFF: EXIF"])


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_png_to_float_tiff(tmp_path, random, rewrite, bands_of, channels):
    pixels = random((9, 11, channels)).squeeze() | 1
    Image.fromarray(pixels).save(tmp_path / "a.png")
    output = rewrite(tmp_path / "a.png", "b.tif", lambda x: x + 0.25, dtype="float32")
    assert tifffile.imread(output.path).shape == pixels.shape
    np.testing.assert_array_equal(bands_of(output.path)[0], bands_of(tmp_path / "a.png")[0] + 0.25)


@pytest.mark.parametrize(
    ("shape", "dtype", "name", "cause"),
    [
        ((3, 8, 8), "float32", "b.png", "PNG cannot hold float32 values"),
        ((3, 8, 8), "uint16", "b.jpg", "JPEG cannot hold uint16 values"),
        ((4, 8, 8), "uint8", "b.png", "PNG cannot hold 4 bands"),
        ((2, 3, 8, 8), "uint8", "b.png", "a stack of frames"),
        ((2, 3, 8, 8), "uint8", "b.img", "a stack of frames"),
        ((3, 8, 8), "uint8", "b.gif", "its ending names no format"),
    ],
)
def test_what_a_format_cannot_hold_is_refused(tmp_path, random, rewrite, shape, dtype, name, cause):
    np.save(tmp_path / "a.npy", random(shape, dtype))
    with pytest.raises(FileError, match=cause):
        rewrite(tmp_path / "a.npy", name)


def test_an_animation_is_refused(tmp_path, random, bands_of):
    first, second = (Image.fromarray(frame) for frame in random((2, 8, 8)))
    first.save(tmp_path / "a.png", save_all=True, append_images=[second])
    with pytest.raises(FileError, match="animated"):
        bands_of(tmp_path / "a.png")


@pytest.mark.parametrize(
    ("name", "channels"), [("a.bmp", 1), ("a.bmp", 3), ("a.bmp", 4), ("a.webp", 3), ("a.webp", 4)]
)
def test_bmp_and_webp_lose_nothing(tmp_path, random, rewrite, bands_of, name, channels):
    if (name, channels) == ("a.bmp", 4) and not codecs.WRITES_ANY_DEPTH:
        pytest.skip(f"needs {codecs.UPGRADE}")
    source, pixels = tmp_path / name, random((9, 11, channels)).squeeze() | 1
    if name == "a.bmp":
        source.write_bytes(imagecodecs.bmp_encode(pixels, ppm=3000))
    else:
        Image.fromarray(pixels).save(source, lossless=True, xmp=b"<x/>", **metadata())
    assert rewrite(source).path.read_bytes() == source.read_bytes()
    np.atleast_3d(pixels)[..., :3] -= 1
    with (
        Image.open(source) as before,
        Image.open(rewrite(source, f"b{name}", lambda x: x - 1).path) as after,
    ):
        assert after.info == before.info
        np.testing.assert_array_equal(after, pixels)
    source.write_bytes(source.read_bytes()[:-2])
    with pytest.raises(FileError, match="cannot read"):
        bands_of(source)


def test_older_codecs_refuse_alpha_in_bmp(tmp_path, random, rewrite, monkeypatch):
    monkeypatch.setattr(codecs, "WRITES_ANY_DEPTH", False)
    Image.fromarray(random((9, 11, 4))).save(tmp_path / "a.png")
    with pytest.raises(FileError, match="cannot hold alpha, without imagecodecs"):
        rewrite(tmp_path / "a.png", "b.bmp")
