import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image

from torchsure.io import codecs
from torchsure.io.errors import FileError

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

RGB = {"photometric": "rgb"}
GRAY = {"photometric": "minisblack"}


def tags_of(path):
    """Of every page; all but those that say where the pixels are."""
    with tifffile.TiffFile(path) as file:
        return [
            {t.name: str(t.value) for t in page.tags if not t.name.endswith(("Offsets", "Counts"))}
            for page in file.pages
        ]


@pytest.mark.parametrize(
    ("shape", "dtype", "options"),
    [
        ((20, 30), "uint16", {"byteorder": ">", "compression": "zlib"}),
        (
            (20, 30),
            "int16",
            {"bigtiff": True, "resolution": (3, 7), "resolutionunit": "centimeter"},
        ),
        ((20, 30), "float32", {"compression": "zstd", "predictor": True}),
        ((20, 30), "uint8", {"photometric": "miniswhite", "description": "été".encode()}),
        ((20, 30, 3), "uint16", {**RGB, "tile": (16, 16), "iccprofile": b"profile"}),
        ((3, 20, 30), "uint8", {**RGB, "planarconfig": "separate", "compression": "lzw"}),
        ((20, 30, 4), "uint8", {"photometric": "separated"}),
        ((20, 30), "uint8", {"extratags": [(318, "2I", 2, (1, 3, 1, 3)), (315, "s", 0, " me ")]}),
    ],
)
def test_layout_and_tags_are_kept(tmp_path, random, rewrite, shape, dtype, options):
    source = tmp_path / "a.tif"
    tifffile.imwrite(source, random(shape, dtype), metadata=None, **options)
    output = rewrite(source, change=lambda x: x[..., ::-1])
    assert tags_of(output.path) == tags_of(source)
    assert output.path.read_bytes()[:4] == source.read_bytes()[:4]
    with rasterio.open(source) as before, rasterio.open(output.path) as after:
        np.testing.assert_array_equal(after.read(), before.read()[..., ::-1], strict=True)


@pytest.mark.skipif(not codecs.WRITES_ANY_DEPTH, reason=f"needs {codecs.UPGRADE}")
@pytest.mark.parametrize(("dtype", "bits"), [("bool", 1), ("uint8", 4), ("uint16", 12)])
def test_odd_depths_are_kept_and_bound_the_values(tmp_path, rewrite, dtype, bits):
    tifffile.imwrite(tmp_path / "a.tif", np.zeros((8, 12), dtype), bitspersample=bits, **GRAY)
    with rasterio.open(rewrite(tmp_path / "a.tif", change=lambda x: x + 1e5).path) as written:
        assert written.tags(1, "IMAGE_STRUCTURE")["NBITS"] == str(bits)
        assert (written.read() == 2**bits - 1).all()


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_older_codecs_store_odd_depths_in_whole_bytes(tmp_path, random, rewrite, monkeypatch):
    monkeypatch.setattr(codecs, "WRITES_ANY_DEPTH", False)
    pixels = 16 * random((8, 12)).astype(np.uint16)
    with rasterio.open(
        tmp_path / "a.tif", "w", "GTiff", 12, 8, 1, dtype="uint16", nbits=12
    ) as file:
        file.write(pixels, 1)
    output = rewrite(tmp_path / "a.tif", change=lambda x: x + 1)
    np.testing.assert_array_equal(tifffile.imread(output.path), pixels + 1)
    assert "whole bytes; to keep its 12 bits" in output.notes[0]


def test_lossy_compression_is_not_repeated(tmp_path, random, rewrite):
    tifffile.imwrite(tmp_path / "a.tif", random((16, 16, 3)), compression="jpeg")
    output = rewrite(tmp_path / "a.tif")
    with Image.open(output.path) as written:
        np.testing.assert_array_equal(written, tifffile.imread(tmp_path / "a.tif"))
    assert "Deflate" in output.notes[0]


def test_exif_and_gps_directories_are_kept(tmp_path, random, rewrite):
    directories = {0x8769: {0x9003: "2020:01:02 03:04:05"}, 0x8825: {1: "N"}}
    Image.fromarray(random((8, 9, 3))).save(tmp_path / "a.tif", tiffinfo=directories)
    with Image.open(rewrite(tmp_path / "a.tif").path) as written:
        assert {code: written.getexif().get_ifd(code) for code in directories} == directories


@pytest.mark.parametrize("dtype", [None, "float32"])
def test_imagej_hyperstack(tmp_path, random, rewrite, bands_of, dtype):
    source, stack = tmp_path / "a.tif", random((2, 4, 3, 8, 9), "uint16")
    metadata = {"axes": "TZCYX", "spacing": 2.5, "unit": "um", "Info": "a microscope"}
    tifffile.imwrite(source, stack, imagej=True, resolution=(4, 4), metadata=metadata)
    np.testing.assert_array_equal(bands_of(source)[0], stack)
    output = rewrite(source, change=lambda x: x // 2, dtype=dtype)
    with tifffile.TiffFile(source) as before, tifffile.TiffFile(output.path) as after:
        assert after.imagej_metadata == before.imagej_metadata
        assert after.series[0].dataoffset, "ImageJ needs the planes in one block"
        np.testing.assert_array_equal(after.asarray(), stack // 2)
    with Image.open(output.path) as written:
        written.seek(23)
        np.testing.assert_array_equal(written, stack[-1, -1, -1] // 2)


@pytest.mark.parametrize("dtype", [None, "float32"])
def test_ome_planes_keep_their_places_and_name_the_new_file(
    tmp_path, random, rewrite, bands_of, dtype
):
    source, planes = tmp_path / "a.ome.tif", random((6, 8, 9), "uint16")
    places = "".join(
        f'<TiffData FirstC="{n // 3}" FirstZ="{n % 3}" IFD="{5 - n}" PlaneCount="1">'
        '<UUID FileName="a.ome.tif">urn:uuid:1</UUID></TiffData>'
        for n in range(6)
    )
    xml = (
        '<?xml version="1.0"?><OME UUID="urn:uuid:1"><Image ID="Image:0"><Pixels ID="Pixels:0" '
        'DimensionOrder="XYZCT" Type="uint16" SizeX="9" SizeY="8" SizeZ="3" SizeC="2" SizeT="1" '
        f'PhysicalSizeX="0.1">{places}</Pixels></Image></OME>'
    )
    tifffile.imwrite(source, planes, description=xml, metadata=None, **GRAY)
    np.testing.assert_array_equal(
        bands_of(source)[0], planes[::-1].reshape(2, 3, 8, 9).swapaxes(0, 1)
    )
    output = rewrite(source, "b & c.ome.tif", dtype=dtype)
    expected = xml.replace("a.ome.tif", "b &amp; c.ome.tif")
    with tifffile.TiffFile(output.path) as written:
        assert written.ome_metadata == expected.replace("uint16", "float" if dtype else "uint16")
        np.testing.assert_array_equal([page.asarray() for page in written.pages], planes)


def test_separate_pages_are_frames_with_their_own_tags(tmp_path, random, rewrite, bands_of):
    frames = random((3, 8, 9))
    with tifffile.TiffWriter(tmp_path / "a.tif") as writer:
        for index, frame in enumerate(frames):
            writer.write(frame, metadata={"time": index})
    np.testing.assert_array_equal(bands_of(tmp_path / "a.tif")[0], frames[:, None])
    assert tags_of(rewrite(tmp_path / "a.tif").path) == tags_of(tmp_path / "a.tif")


@pytest.mark.parametrize(("shape", "axis"), [((6, 8, 9), None), ((8, 9, 6), -1)])
def test_a_bare_array_has_channels_as_in_npy(tmp_path, random, rewrite, bands_of, shape, axis):
    tifffile.imwrite(tmp_path / "a.tif", array := random(shape))
    assert bands_of(tmp_path / "a.tif", axis)[0].shape == (6, 8, 9)
    output = rewrite(tmp_path / "a.tif", channel_axis=axis)
    np.testing.assert_array_equal(tifffile.imread(output.path), array)


@pytest.mark.parametrize("shape", [(8, 9), (3, 8, 9), (6, 8, 9), (5, 1, 8, 9), (2, 5, 2, 8, 9)])
def test_an_array_written_as_tiff_reads_back_alike(tmp_path, random, rewrite, bands_of, shape):
    np.save(tmp_path / "a.npy", random(shape, "float32"))
    output = rewrite(tmp_path / "a.npy", "a.tif")
    np.testing.assert_array_equal(bands_of(output.path)[0], bands_of(tmp_path / "a.npy")[0])


def test_images_of_different_sizes_are_refused(tmp_path, random, bands_of):
    for shape in (8, 9), (5, 6):
        tifffile.imwrite(tmp_path / "a.tif", random(shape), append=True)
    with pytest.raises(FileError, match="2 images that differ"):
        bands_of(tmp_path / "a.tif")


@pytest.mark.parametrize("options", [{"imagej": True}, {"ome": True}, {"metadata": None}, {}])
@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
def test_a_stack_cut_short_is_refused(tmp_path, random, bands_of, options, share):
    source = tmp_path / "a.tif"
    tifffile.imwrite(source, random((6, 32, 32)), **options)
    source.write_bytes(source.read_bytes()[: int(share * source.stat().st_size)])
    with pytest.raises(FileError, match="cannot read"):
        bands_of(source)


@pytest.mark.parametrize("compression", ["jpeg", "zlib", "lzw", "packbits", "zstd", "webp"])
def test_pixels_cut_short_are_refused_in_any_compression(tmp_path, random, bands_of, compression):
    tifffile.imwrite(source := tmp_path / "a.tif", random((64, 64, 3)), compression=compression)
    source.write_bytes(source.read_bytes()[:-40])
    with pytest.raises(FileError, match="truncated"):
        bands_of(source)


@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
def test_a_palette_for_display_stays_and_so_do_the_intensities(tmp_path, random, rewrite, dtype):
    ramp = np.outer([0, 1, 0.5], np.linspace(0, 65535, np.iinfo(dtype).max + 1)).astype("uint16")
    tifffile.imwrite(tmp_path / "a.tif", image := random((8, 9), dtype), colormap=ramp)
    with tifffile.TiffFile(rewrite(tmp_path / "a.tif", change=lambda x: x // 2).path) as written:
        np.testing.assert_array_equal(written.asarray(), image // 2, strict=True)
        np.testing.assert_array_equal(written.pages.first.colormap, ramp)
