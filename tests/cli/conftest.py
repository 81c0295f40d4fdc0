from types import SimpleNamespace

import numpy as np
import pytest

from torchsure.cli import main


@pytest.fixture(autouse=True)
def _in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def _in_float32_on_every_cpu(monkeypatch):
    monkeypatch.setattr("torchsure.support.precision.CPU_HALF_DTYPES", [])


@pytest.fixture
def denoise(capsys):
    """Runs `torchsure denoise` in this process."""

    def run(*arguments):
        try:
            status = main(["denoise", *map(str, arguments)])
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run


@pytest.fixture
def quickly(denoise):
    """As `denoise`, with a cheap method, for tests of what happens around it. It must succeed."""

    def run(*arguments):
        result = denoise(*arguments, "--method", "bayesshrink")
        assert result.status == 0, result.err
        return result

    return run


@pytest.fixture
def bands(pair):
    """Three bands of 16 bits, far from 0."""
    return (pair()[1] * 4 + 5000).astype("uint16")


@pytest.fixture
def pair():
    """Makes a smooth image (C, H, W) within 0..255, and a copy with noise of sigma 10."""

    def make(channels=3, height=64, width=80):
        band, row, column = np.ogrid[:channels, :height, :width]
        clean = 128 + 60 * np.sin(row / 9 + band / 3) * np.cos(column / 13)
        noise = 10 * np.random.default_rng(0).standard_normal(clean.shape)
        return clean, (clean + noise).astype("float32")

    return make
