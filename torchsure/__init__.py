"""Denoise images with Stein's unbiased risk estimate: no clean examples, and no tuning.

The names here, in `torchsure.transforms`, `torchsure.layers` and `torchsure.plot` are the public
interface. Every other module is internal.
"""

from torchsure import layers, transforms
from torchsure.api import denoise
from torchsure.denoisers.base import Denoiser, Result
from torchsure.denoisers.bayesian import BLSGSM, ProbShrink
from torchsure.denoisers.blend import Blend
from torchsure.denoisers.classic import (
    BayesShrink,
    Bivariate,
    NeighBlock,
    NeighCoeff,
    SureShrink,
    VectorSoft,
    VisuShrink,
    Wiener,
)
from torchsure.denoisers.context_let import ContextLET
from torchsure.denoisers.interscale_let import InterscaleLET
from torchsure.denoisers.nonlocal_let import NonlocalLET
from torchsure.denoisers.registry import make_denoiser, methods
from torchsure.denoisers.stein import BGMAP, ESURE, SteinBlock
from torchsure.denoisers.uwt_let import UWTLET
from torchsure.layers import LearnedGate
from torchsure.layers.training import train
from torchsure.noise.estimation import estimate_noise
from torchsure.noise.model import Noise
from torchsure.risk.loss import SURELoss
from torchsure.shrinkage.neighbourhood import Neighbourhood

__all__ = [
    "BGMAP",
    "BLSGSM",
    "ESURE",
    "UWTLET",
    "BayesShrink",
    "Bivariate",
    "Blend",
    "ContextLET",
    "Denoiser",
    "InterscaleLET",
    "LearnedGate",
    "NeighBlock",
    "NeighCoeff",
    "Neighbourhood",
    "Noise",
    "NonlocalLET",
    "ProbShrink",
    "Result",
    "SURELoss",
    "SteinBlock",
    "SureShrink",
    "VectorSoft",
    "VisuShrink",
    "Wiener",
    "denoise",
    "estimate_noise",
    "layers",
    "make_denoiser",
    "methods",
    "train",
    "transforms",
]
