"""Denoise images with Stein's unbiased risk estimate: no clean examples, and no tuning.

The names here, in `torchsure.transforms`, `torchsure.layers` and `torchsure.plot` are the public
interface, with `denoisers.banded.BandDenoiser` and `shrinkage.rule.Rule`. All else is internal.
"""

from torchsure import layers, transforms
from torchsure.api import denoise
from torchsure.artefacts.modules import Despike, Destripe
from torchsure.denoisers.base import Denoiser
from torchsure.denoisers.results import Result
from torchsure.estimators.blend import Blend
from torchsure.estimators.bls_gsm import BLSGSM
from torchsure.estimators.classic import (
    BayesShrink,
    Bivariate,
    NeighBlock,
    NeighCoeff,
    SureShrink,
    VectorSoft,
    VisuShrink,
    Wiener,
)
from torchsure.estimators.context_let import ContextLET
from torchsure.estimators.esure import BGMAP, ESURE
from torchsure.estimators.interscale_let import InterscaleLET
from torchsure.estimators.learned_let import LearnedLET
from torchsure.estimators.nonlocal_let import NonlocalLET
from torchsure.estimators.probshrink import ProbShrink
from torchsure.estimators.registry import make_denoiser, methods
from torchsure.estimators.stein_block import SteinBlock
from torchsure.estimators.uwt_let import UWTLET
from torchsure.layers import LearnedGate
from torchsure.layers.training import train
from torchsure.noise.doubts import NoiseWarning
from torchsure.noise.estimation.from_images import estimate_noise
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
    "Despike",
    "Destripe",
    "InterscaleLET",
    "LearnedGate",
    "LearnedLET",
    "NeighBlock",
    "NeighCoeff",
    "Neighbourhood",
    "Noise",
    "NoiseWarning",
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
