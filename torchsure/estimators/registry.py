"""The table of methods."""

import inspect
from collections.abc import KeysView
from typing import Any

from torchsure.denoisers.base import Denoiser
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
from torchsure.estimators.stein_block import SteinBlock
from torchsure.estimators.uwt_let import UWTLET
from torchsure.noise.estimation.from_images import as_asked
from torchsure.noise.model import Sigma
from torchsure.support.checks import require_choice

DEFAULT_METHOD = "learned-let"

_METHODS: dict[str, type[Denoiser]] = {
    "learned-let": LearnedLET,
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
    """The names that `denoise` and `make_denoiser` take, the default first.

    Examples:
        >>> ts.methods()[:3]
        ['learned-let', 'context-let', 'nonlocal-let']
    """
    return list(_METHODS)


def advice(method: str) -> str:
    """One line on when to choose `method`."""
    return (_METHODS[method].__doc__ or "").partition("\n")[0]


def make_denoiser(method: str | None = None, *, sigma: Sigma = None, **options: Any) -> Denoiser:
    """The module for one of `methods()`; its class documents the `options`.

    With no `method` it is the default; but `transform` or `levels` alone choose "context-let".
    `sigma`, as for `denoise`, serves the calls that give none, such as those of `nn.Sequential`.

    Examples:
        >>> model = ts.make_denoiser("context-let", sigma=0.1, levels=3)
        >>> pipeline = torch.nn.Sequential(model, torch.nn.Conv2d(3, 8, 3))
        >>> pipeline(torch.rand(2, 3, 16, 16)).shape
        torch.Size([2, 8, 14, 14])
    """
    if method is None:
        method = (
            "context-let"
            if options and options.keys() <= _options_of("context-let")
            else DEFAULT_METHOD
        )
    require_choice("method", method, _METHODS)
    known = _options_of(method)
    if unknown := [name for name in options if name not in known]:
        raise TypeError(
            f"{method} has no option {unknown[0]!r}; its options are {', '.join(known)}"
        )
    as_asked(sigma)  # A bad one is named here, and not at the first call.
    model = _METHODS[method](**options)
    model.default_sigma = sigma
    return model


def _options_of(method: str) -> KeysView[str]:
    return inspect.signature(_METHODS[method]).parameters.keys()
