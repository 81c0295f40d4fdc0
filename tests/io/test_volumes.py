"""MRC, NIfTI, Zarr and microscopes' TIFF."""

import json
import struct
from contextlib import closing

import mrcfile
import nibabel
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr

from torchsure.io import mapped
from torchsure.io.catalogue import open_raster
from torchsure.io.errors import FileError
from torchsure.io.region import Region
from torchsure.support.tiles import Span, Tile

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:zarr")

STACKS = "tif ome.tif zarr ome.zarr nii nii.gz mrc npy nc fits"
AFFINE = np.array([[0, 2.0, 0, 5], [1, 0, 0, 6], [0, 0, 3, 7], [0, 0, 0, 1]])


def halved(numbers):
    return numbers // 2


def frame_axes(path):
    with closing(open_raster(path)) as raster:
        return raster.header.frame_axes


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


@pytest.mark.parametrize("name", [f"b.{ending}" for ending in STACKS.split()])
def test_a_stack_is_written_and_read_by_regions(tmp_path, monkeypatch, random, rewrite, name):
    monkeypatch.setattr(mapped, "_MAPPED_BYTES", 2000)
    stack = random((2, 3, 1, 20, 30), "int16")
    tifffile.imwrite(
        tmp_path / "a.tif",
        stack[:, :, 0],
        compression="zlib",
        photometric="minisblack",
        metadata={"axes": "TZYX"},
    )
    path = rewrite(tmp_path / "a.tif", name, halved, block=16).path
    region = Region(Tile(Span(3, 11), Span(20, 30)), (Span(1, 2), Span(1, 3)))
    with closing(open_raster(path)) as raster:
        np.testing.assert_array_equal(raster.read(region), stack[region.slices] // 2)
    unnamed = {"b.mrc": (None, "depth"), "b.npy": (None, None), "b.fits": (None, None)}
    assert frame_axes(path) == unnamed.get(name, ("time", "depth"))


@pytest.mark.parametrize("name", ["a.mrc", "a.mrc.gz"])
def test_mrc_keeps_its_headers_and_updates_its_statistics(tmp_path, random, rewrite, name):
    volume = random((4, 8, 9), "int16")
    with mrcfile.new(tmp_path / name, volume, "gzip" if name.endswith("gz") else None) as file:
        file.voxel_size, file.header.exttyp = (1, 2, 3), b"MRCO"
        file.set_extended_header(np.frombuffer(b"12345678", "V1"))
    with mrcfile.open(tmp_path / name) as old, mrcfile.open(rewrite(tmp_path / name).path) as new:
        assert (new.header, new.extended_header.tobytes()) == (old.header, b"12345678")
        np.testing.assert_array_equal(new.data, volume, strict=True)
    path = rewrite(tmp_path / name, f"b{name}", halved, dtype="float32").path
    assert mrcfile.validate(path)
    np.testing.assert_array_equal(mrcfile.read(path), volume // 2)


def test_the_bytes_of_imod_are_unsigned(tmp_path, bands_of):
    mrcfile.write(tmp_path / "a.rec", np.full((4, 5), -56, "int8"))
    with (tmp_path / "a.rec").open("rb+") as file:
        file.seek(152)
        file.write(struct.pack("<ii", 1146047817, 0))
    assert (bands_of(tmp_path / "a.rec")[0] == 200).all()


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("a.nii", nibabel.Nifti1Image),
        ("a.nii.gz", nibabel.Nifti2Image),
        ("a.img", nibabel.Nifti1Pair),
    ],
)
def test_nifti_keeps_its_header_scale_and_extensions(tmp_path, random, rewrite, name, kind):
    image = kind(random((9, 8, 4, 2), "float64"), AFFINE, dtype="int16")
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"a scanner"))
    image.to_filename(tmp_path / name)
    old, same = nibabel.load(tmp_path / name), nibabel.load(rewrite(tmp_path / name).path)
    assert (same.header, same.header.extensions) == (old.header, old.header.extensions)
    np.testing.assert_array_equal(same.get_fdata(), old.get_fdata())
    new = nibabel.load(rewrite(tmp_path / name, "b.nii", lambda x: x + 0.5, dtype="float32").path)
    np.testing.assert_array_equal(new.affine, AFFINE)
    np.testing.assert_allclose(new.get_fdata(), old.get_fdata() + old.dataobj.slope / 2)


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz", "a.mrc", "a.mrc.gz", "a.zarr"])
def test_a_volume_that_is_cut_short_is_refused(tmp_path, random, rewrite, bands_of, name):
    np.save(tmp_path / "a.npy", random((4, 1, 30, 30), "int16"))
    path = rewrite(tmp_path / "a.npy", name).path
    file = path / "c/3/0/0/0" if path.is_dir() else path
    file.write_bytes(file.read_bytes()[:-6])
    with pytest.raises(FileError, match="cannot read"):
        bands_of(path)


def ome_zarr(path, image, version, second="1"):
    def multiscales(*paths):
        axes = [{"name": "c", "type": "channel"}, *({"name": n, "type": "space"} for n in "zyx")]
        found = {"multiscales": [{"axes": axes, "datasets": [{"path": p} for p in paths]}]}
        return {"ome": found} if version == 3 else found

    root = zarr.create_group(path, zarr_format=version, attributes=multiscales("0", second))
    root.create_array("0", data=image, chunks=(1, 2, 8, 8))
    root.create_array("1", data=image[..., ::2, ::2])
    root.create_group("labels/cells", attributes=multiscales("0")).create_array("0", data=image % 3)
    return root


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr_keeps_its_metadata_and_rebuilds_its_pyramid(tmp_path, random, rewrite, version):
    source, image = tmp_path / "a.zarr", random((2, 3, 12, 13), "uint16")
    old = ome_zarr(source, image, version)
    assert contents(rewrite(source).path) == contents(source)
    new = zarr.open(rewrite(source, "b.zarr", halved, dtype="float32").path, mode="r")
    np.testing.assert_array_equal(new["0"], image // 2)
    np.testing.assert_array_equal(new["labels/cells/0"], old["labels/cells/0"])
    padded = np.pad(image // 2, [(0, 0)] * 3 + [(0, 1)], "edge")
    np.testing.assert_allclose(new["1"], padded.reshape(2, 3, 6, 2, 7, 2).mean((3, 5)))


@pytest.mark.parametrize("path", ["s3://bucket/1", "../other.zarr/1"])
def test_a_store_that_points_elsewhere_is_refused(tmp_path, random, bands_of, path):
    ome_zarr(tmp_path / "a.zarr", random((1, 2, 8, 8)), 3, path)
    with pytest.raises(FileError, match="only local files"):
        bands_of(tmp_path / "a.zarr")


@pytest.mark.parametrize("version", [2, 3])
def test_the_store_of_xarray_is_read_by_its_names(tmp_path, random, rewrite, version):
    values = random((8, 9, 3), "float64").round(2)
    values[0, 0] = np.nan
    scene = xr.Dataset({"heat": (("y", "x", "time"), values)}, {"time": [1, 2, 3]}, {"by": "me"})
    scene.to_zarr(tmp_path / "a.zarr", zarr_format=version, encoding={"heat": {"_FillValue": -9.0}})
    assert frame_axes(tmp_path / "a.zarr") == ("time",)
    path = rewrite(tmp_path / "a.zarr", change=lambda x: 2 * x, dtype="float32").path
    xr.testing.assert_allclose(xr.open_zarr(path), 2 * scene)
    scene.assign(more=scene.heat).to_zarr(tmp_path / "b.zarr")
    with pytest.raises(FileError, match=r"2 images \(heat, more\)"):
        frame_axes(tmp_path / "b.zarr")


@pytest.mark.parametrize("first", [True, False])
def test_an_ome_thumbnail_is_copied(tmp_path, random, rewrite, first):
    image, thumbnail = random((2, 16, 20), "uint16"), random((4, 5, 3))
    parts = [(thumbnail, {"Name": "small"}), (image, {"axes": "CYX"})]
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as writer:
        for values, metadata in parts if first else parts[::-1]:
            writer.write(values, metadata=metadata)
    output = rewrite(tmp_path / "a.ome.tif", change=halved, dtype="float32")
    np.testing.assert_array_equal(tifffile.imread(output.path, series=int(first)), image // 2)
    np.testing.assert_array_equal(
        tifffile.imread(output.path, series=int(not first)), thumbnail, strict=True
    )
    assert "copied, not denoised" in output.notes[0]


def micro_manager(path, planes, position):
    """One of two positions, each with the OME-XML of both, and an index ahead of its pages."""
    images = "".join(
        f'<Image ID="Image:{n}"><Pixels ID="Pixels:{n}" DimensionOrder="XYCZT" Type="uint16" '
        'SizeX="9" SizeY="8" SizeZ="1" SizeC="1" SizeT="3"><TiffData PlaneCount="3">'
        f'<UUID FileName="a_MMStack_Pos{n}.ome.tif">urn:uuid:{n}</UUID></TiffData></Pixels></Image>'
        for n in range(2)
    )
    xml = f'<?xml version="1.0"?><OME UUID="urn:uuid:{position}">{images}</OME>'
    summary = json.dumps({"MicroManagerVersion": "2", "Frames": 3, "Positions": 2}).encode()
    marks = (54773648, 140, 483765892, 0, 99384722, 0, 2355492, 100)
    index = struct.pack("<7I", 3453623, 1, 0, 0, 0, position, 168)
    with tifffile.TiffWriter(path, ome=False) as writer:
        writer.filehandle.write(struct.pack("<8I", *marks) + summary.ljust(100) + index)
        for time, plane in enumerate(planes):
            tags = [
                (51123, "s", 0, json.dumps({"Frame": time})),
                ("ImageDescription", "s", 0, "ImageJ=1.5\n"),
            ]
            description = None if time else xml
            writer.write(
                plane, description=description, metadata=None, extratags=tags[: 1 if time else 2]
            )
    return xml


def test_a_position_of_micro_manager_keeps_its_xml_and_tags(tmp_path, random, rewrite):
    stacks = random((2, 3, 8, 9), "uint16")
    paths = [tmp_path / f"a_MMStack_Pos{n}.ome.tif" for n in range(2)]
    xml = [micro_manager(path, stacks[n], n) for n, path in enumerate(paths)]
    with tifffile.TiffFile(paths[1]) as file:
        assert file.is_mmstack
    assert frame_axes(paths[1]) == ("time",)
    outputs = [rewrite(path, change=halved).path for path in paths]
    with tifffile.TiffFile(outputs[1]) as written:
        assert (written.ome_metadata, written.pages.first.description1) == (xml[1], "ImageJ=1.5")
        assert written.pages[2].tags[51123].value == {"Frame": 2}
        np.testing.assert_array_equal([own.asarray() for own in written.series], stacks // 2)
