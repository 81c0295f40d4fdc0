"""Linear transforms as modules, and their coefficients."""

from torchsure.transforms.base import BandNoise, Transform
from torchsure.transforms.block_dct import BlockDCT
from torchsure.transforms.coefficients import Coefficients
from torchsure.transforms.curvelet import Curvelet
from torchsure.transforms.dtcwt import DTCWT
from torchsure.transforms.dual_tree import DualTree
from torchsure.transforms.dwt import DWT
from torchsure.transforms.steerable import SteerablePyramid
from torchsure.transforms.uwt import UWT

__all__ = [
    "DTCWT",
    "DWT",
    "UWT",
    "BandNoise",
    "BlockDCT",
    "Coefficients",
    "Curvelet",
    "DualTree",
    "SteerablePyramid",
    "Transform",
]
