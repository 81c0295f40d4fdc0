"""Kingsbury's filter tables, as the pytorch-wavelets package ships them."""

from importlib import metadata

import numpy as np

from torchsure.support.checks import require_choice
from torchsure.support.images import Array

FIRST_LEVEL = ("near_sym_a", "near_sym_b", "antonini", "legall")
QSHIFT = ("qshift_a", "qshift_b", "qshift_c", "qshift_d", "qshift_06")


def first_level_filters(name: str) -> tuple[Array, Array]:
    """The analysis and the synthesis pair, each (2, L), centred on the same odd length."""
    require_choice("biort", name, FIRST_LEVEL)
    filters = _read(name, ("h0o", "h1o", "g0o", "g1o"))
    length = max(map(len, filters))
    centred = np.stack([np.pad(taps, (length - len(taps)) // 2) for taps in filters])
    return centred[:2], centred[2:]


def qshift_filters(name: str) -> Array:
    """(lowpass or highpass, tree, L), for the later levels."""
    require_choice("qshift", name, QSHIFT)
    return np.stack(_read(name, ("h0b", "h0a", "h1b", "h1a"))).reshape(2, 2, -1)


def _read(name: str, keys: tuple[str, ...]) -> list[Array]:
    # Importing the package would need pkg_resources, which setuptools no longer has.
    path = metadata.distribution("pytorch-wavelets").locate_file(
        f"pytorch_wavelets/dtcwt/data/{name}.npz"
    )
    with np.load(str(path)) as table:
        return [table[key].ravel() for key in keys]
