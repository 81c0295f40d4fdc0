"""The table of methods."""

import inspect
from typing import Any

from torchsure.denoisers.base import Denoiser
from torchsure.denoisers.bayesian import BLSGSM, ProbShrink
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
from torchsure.denoisers.stein import BGMAP, ESURE, SteinBlock
from torchsure.denoisers.uwt_let import UWTLET
from torchsure.support.checks import require_choice

DEFAULT_METHOD = "context-let"

_METHODS: dict[str, type[Denoiser]] = {
    "context-let": ContextLET,
    "nonlocal-let": NonlocalLET,
    "uwt-let": UWTLET,
    "interscale-let": InterscaleLET,
    "stein-block": SteinBlock,
    "esure": ESURE,
    "bg-map": BGMAP,
    "probshrink": ProbShrink,
    "bls-gsm": BLSGSM,
    "bivariate": Bivariate,
    "wiener": Wiener,
    "bayesshrink": BayesShrink,
    "sureshrink": SureShrink,
    "visushrink": VisuShrink,
    "neighcoeff": NeighCoeff,
    "neighblock": NeighBlock,
    "vector-soft": VectorSoft,
}


def methods() -> list[str]:
    """The names that `denoise` and `make_denoiser` take, the default first."""
    return list(_METHODS)


def advice(method: str) -> str:
    """One line on when to choose `method`."""
    return (_METHODS[method].__doc__ or "").partition("\n")[0]


def make_denoiser(method: str = DEFAULT_METHOD, **options: Any) -> Denoiser:
    """The module for one of `methods()`; its class documents the `options`."""
    require_choice("method", method, _METHODS)
    known = list(inspect.signature(_METHODS[method]).parameters)
    if unknown := [name for name in options if name not in known]:
        raise TypeError(
            f"{method} has no option {unknown[0]!r}; its options are {', '.join(known)}"
        )
    return _METHODS[method](**options)
