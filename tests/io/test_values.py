import numpy as np
import pytest

from torchsure.io.header import Header
from torchsure.io.values import quantise

TINY = float(np.finfo("float32").smallest_subnormal)


@pytest.mark.parametrize(
    ("dtype", "nodata", "numbers", "expected"),
    [
        ("uint8", None, [-3, 1.4, 1.6, 300], [0, 1, 2, 255]),
        ("uint8", 0, [-3, 0.2, 7], [1, 1, 7]),
        ("uint8", 255, [254.8, 300], [254, 254]),
        ("int16", -99, [-99.2, -98.8], [-100, -98]),
        ("int64", None, [1e30, -1e30], [2**63 - 1024, -(2**63)]),
        ("float16", None, [1e6, 0.5], [65504, 0.5]),
        ("float32", 0, [0, -1e-60], [TINY, -TINY]),
        ("float32", np.nan, [0.25], [0.25]),
    ],
)
def test_values_are_rounded_clipped_and_never_nodata(dtype, nodata, numbers, expected):
    header = Header((1, 1, 1), np.dtype(dtype), nodata=(nodata,))
    assert quantise(np.array(numbers), header).tolist() == expected


def test_invalid_values_stay_as_they_were(tmp_path, rewrite, bands_of):
    np.save(tmp_path / "a.npy", np.array([[np.nan, 1], [-np.inf, 2]]))
    assert bands_of(tmp_path / "a.npy")[1].tolist() == [[[False, True], [False, True]]]
    output = rewrite(tmp_path / "a.npy", change=np.zeros_like)
    np.testing.assert_array_equal(np.load(output.path), [[np.nan, 0], [-np.inf, 0]])
