"""Whether the network leaves so little to gain that the other terms and its probe can be saved."""

from itertools import product
from math import prod

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchsure.denoisers.tiling import merge_all
from torchsure.denoisers.whitened_images import WhitenedImages
from torchsure.estimators.context_let import ContextLET
from torchsure.noise.sampling import sample_window
from torchsure.risk.normal_equations import NormalEquations
from torchsure.support.checks import known_all_true
from torchsure.support.chunks import map_chunks, map_tensors
from torchsure.support.images import Size, size_of
from torchsure.support.tiles import Tile, Window

_BLOCK, _BLOCKS = 48, 3
_CHUNK_VALUES = 2**16
"""Each value has dozens of terms, which should stay in the cache."""
_NEGLIGIBLE_GAIN = 0.035
"""As a share of the network's error: 0.15 dB."""
_CHANCE = 5.0
"""In σ², times the root of the degrees of freedom: about two standard errors of the gain."""
_MOST_UNEXPLAINED = 0.45
"""As a share of the error. Photographs have 0.1 to 0.4, which is what the network knows better."""
_ENERGY_BLOCK, _MOST_ENERGY = 32, 1.25
"""Of what the network takes from any block. The noise itself exceeds that by no chance."""


def checked_window(size: Size) -> Window:
    """A small image whole, or blocks spread evenly over a larger one."""
    return sample_window(size, _BLOCK, _BLOCKS)


@torch.no_grad()
def network_suffices(context_let: ContextLET, white: WhitenedImages, learned: Tensor) -> Tensor:
    """(B,): whether the `learned` estimate of the noise, (B, K, H, W), can stand alone.

    It does wherever the level is known only roughly, since SURE could not improve on it there.
    """
    info = white.info
    suffices = (info.ridge_scale + torch.zeros_like(white.active[:, :1, None]) > 0).flatten()
    if not known_all_true(suffices):
        moderate = _is_no_stronger_than_noise(learned).to(suffices.device)
        orthogonal = _misses_little(context_let, _equations_of_blocks(context_let, white, learned))
        suffices = suffices | moderate & orthogonal
    return suffices if info.impulsive is None else suffices & ~info.impulsive


def _equations_of_blocks(
    context_let: ContextLET, white: WhitenedImages, learned: Tensor
) -> NormalEquations:
    """The Gram matrix of `learned` and the other terms, and the divergences of those alone.

    They are of so many of the strongest components that they cost no more than one whole one.
    """
    window = checked_window(size_of(learned))
    count = prod(size_of(learned)) // prod(window.core.size)
    # Each block is an image of its own, since seams would pass for edges.
    blocks = [Tile(*spans) for spans in product(window.rows, window.columns)]
    pixels, valid, learned = map_tensors(
        lambda planes: torch.cat([block.of(planes[:, :count]) for block in blocks]),
        (white.pixels, white.valid, learned),
    )
    active = white.active[:, :count]

    def of_chunk(
        pixels: Tensor, valid: Tensor | None, active: Tensor, learned: Tensor
    ) -> NormalEquations:
        chunk = WhitenedImages(pixels, valid, white.info._replace(active=active))
        terms = context_let.terms(chunk, Tile.whole(size_of(pixels)))
        return merge_all(terms.equations(tile, before=tile.of(learned)) for tile in terms.tiles)

    return map_tensors(
        lambda rows: rows.unflatten(0, (len(blocks), -1)).sum(0) * active[..., None, None],
        map_chunks(
            of_chunk, pixels, valid, active.repeat(len(blocks), 1), learned, values=_CHUNK_VALUES
        ),
    )


def _misses_little(context_let: ContextLET, equations: NormalEquations) -> Tensor:
    """(B,). What the best estimate misses of the noise is orthogonal to any function of the image.

    Stein's lemma tests that for each of the other terms, without the network's own divergence. The
    part of its estimate that those terms cannot express escapes the test, and must be small.
    """
    joint, divergence = equations
    gram, overlap, energy = joint[..., 1:, 1:], joint[..., 1:, :1], joint[..., 0, 0].sum(1)
    missed, expressed = NormalEquations(gram, divergence - overlap), NormalEquations(gram, overlap)
    correction, degrees_of_freedom = missed.solve(context_let.ridge)
    projection = expressed.solve(context_let.ridge).weights
    gain = (missed.gain(correction) - 2 * degrees_of_freedom).sum(1)
    unexplained = energy - expressed.gain(projection).sum(1)
    # The noise that a good denoiser keeps is near its error.
    all_detail = context_let.linear_weights(gram.shape[-1], gram)
    error = ((all_detail - projection) * divergence).sum((1, 2, 3))
    negligible = torch.maximum(_NEGLIGIBLE_GAIN * error, _CHANCE * degrees_of_freedom.sum(1).sqrt())
    # Where the network takes less than half of the noise, every hundredth of a dB counts.
    return (gain < negligible) & (unexplained < _MOST_UNEXPLAINED * error) & (error < energy)


def _is_no_stronger_than_noise(learned: Tensor) -> Tensor:
    """(B,): in every block, also in those that the check does not see."""
    block = [min(side, _ENERGY_BLOCK) for side in size_of(learned)]
    return avg_pool2d(learned.square(), block).amax((1, 2, 3)) < _MOST_ENERGY
