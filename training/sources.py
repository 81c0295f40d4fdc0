"""The clean public images that the networks learn from, split for training and validation."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

ROOT = Path(os.environ.get("TORCHSURE_DATA", Path(__file__).parents[2] / "shared" / "data"))

# By prefix, so that the halves of a photograph, and all views of an object, stay together.
_HELD_OUT = (
    "akc_moraine_lake",
    "budgie_canyon_wren",
    "budgie_piazza_gae_aulenti",
    "cook_90",
    "fedora_pink_house",
    "gb82_girl",
    "gb82_nyc",
    "jxl_tmshre",
    "wp24_tourist_and_building",
)
_SMALLEST_SCENE = 128


class Sources(NamedTuple):
    """Images (C, H, W) in float32."""

    photographs: list[Tensor]  # RGB, from 0 to 255
    scenes: list[Tensor]  # multispectral, in their own units


def load_sources(*, held_out: bool = False) -> Sources:
    """The training images, or the photographs that are `held_out` for validation."""
    paths = sorted((ROOT / "prior" / "photos").glob("*.png"))
    if not paths:
        raise SystemExit(f"no images in {ROOT / 'prior'}; set TORCHSURE_DATA (docs/model-card.md)")
    photographs = [
        torch.from_numpy(np.array(Image.open(path), np.float32)).movedim(-1, 0).contiguous()
        for path in paths
        if path.name.startswith(_HELD_OUT) == held_out
    ]
    arrays = (np.load(path) for path in sorted((ROOT / "prior" / "spectral").glob("*.npy")))
    scenes = [
        torch.from_numpy(array.astype(np.float32))
        for array in arrays
        if min(array.shape[1:]) >= _SMALLEST_SCENE and not held_out
    ]
    return Sources(photographs, scenes)
