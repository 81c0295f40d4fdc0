"""Stacks pass through a few frames at a time."""

import json
from pathlib import Path

import numpy as np
import pytest

from torchsure.io.scene import Scene


@pytest.mark.parametrize(("budget", "largest"), [(9000, 2 * 32 * 32), (1000, 32 * 32)])
def test_a_streamed_stack_gives_what_one_call_gives(quickly, pair, monkeypatch, budget, largest):
    stack = pair(10, 32, 32)[1].reshape(2, 5, 1, 32, 32) * np.arange(1, 6)[:, None, None, None]
    stack[1, 2, 0, :9, :9] = np.nan
    np.save("a.npy", stack)
    quickly("a.npy", "-o", "whole.npy", "--report", "whole.json")
    sizes, split = [], Scene.split
    monkeypatch.setattr("torchsure.cli.denoise.STREAM_ABOVE", budget)
    monkeypatch.setattr(Scene, "split", lambda own, x: sizes.append(x.numel()) or split(own, x))
    quickly("a.npy", "-o", "parts.npy", "--report", "parts.json")
    assert max(sizes) == largest
    np.testing.assert_allclose(np.load("parts.npy"), np.load("whole.npy"), atol=0.01)
    whole, parts = (
        json.loads(Path(f"{n}.json").read_text())["images"][0] for n in ("whole", "parts")
    )
    np.testing.assert_allclose(parts["noise"]["std"], whole["noise"]["std"], rtol=1e-4)
