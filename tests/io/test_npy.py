import numpy as np
import pytest

from torchsure.io import mapped
from torchsure.io.errors import FileError


@pytest.mark.parametrize("dtype", ["bool", "int8", ">u2", "int64", "uint64", "float16", "float64"])
def test_every_type_comes_back_exactly(tmp_path, random, rewrite, dtype):
    np.save(tmp_path / "a.npy", random((2, 8, 9), dtype))
    assert rewrite(tmp_path / "a.npy").path.read_bytes() == (tmp_path / "a.npy").read_bytes()


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("axis", [0, 1, -1])
def test_windows_of_any_layout(tmp_path, monkeypatch, random, rewrite, bands_of, order, axis):
    monkeypatch.setattr(mapped, "_MAPPED_BYTES", 2000)
    planes = random((3, 20, 30), "float32")
    np.save(tmp_path / "a.npy", stored := np.moveaxis(planes, 0, axis).copy(order))
    np.testing.assert_array_equal(bands_of(tmp_path / "a.npy", axis)[0], planes)
    written = np.load(rewrite(tmp_path / "a.npy", None, np.sqrt, channel_axis=axis, block=16).path)
    np.testing.assert_array_equal(written, np.sqrt(stored))
    assert written.strides == stored.strides


@pytest.mark.parametrize(
    ("array", "axis", "cause"),
    [
        (np.zeros((8, 9, 3)), None, "pass --channel-axis -1"),
        (np.zeros((3, 8, 9)), 3, "does not fit"),
        (np.zeros(8), None, r"its shape is \(8,\)"),
        (np.zeros((0, 8, 9)), None, "no pixels"),
        (np.zeros((8, 9), complex), None, "not real numbers"),
        (np.full((8, 9), None), None, "Python objects"),
    ],
)
def test_what_is_no_image_is_refused(tmp_path, bands_of, array, axis, cause):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(FileError, match=cause):
        bands_of(tmp_path / "a.npy", axis)
