"""Linear transforms as modules, and their coefficients."""

from torchsure.transforms.base import BandNoise, Transform
from torchsure.transforms.coefficients import Coefficients
from torchsure.transforms.dwt import DWT
from torchsure.transforms.uwt import UWT

__all__ = ["DWT", "UWT", "BandNoise", "Coefficients", "Transform"]
