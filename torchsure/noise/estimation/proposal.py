"""The network on images of any size, channels and units, and the steps that it proposes."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchsure.noise.estimation.network import LEVELS, WEIGHTS, NoiseNetwork, features_of
from torchsure.noise.estimation.other_bands import FEWEST_BANDS, unpredicted
from torchsure.noise.steps.level_map import CELL, EstimatedMap
from torchsure.support.checks import known_all_true
from torchsure.support.chunks import map_chunks
from torchsure.support.filters import correlate, pad, pad_to_multiple
from torchsure.support.fixed import built_once
from torchsure.support.images import Size, size_of
from torchsure.support.masks import fill_masked, masked_mean
from torchsure.support.networks import load_weights
from torchsure.support.precision import safe_divide, safe_sqrt, to_float64

DECIDING_CHANNELS = 4
_CHUNK_VALUES = 2**20
_BRIGHTNESS_SHARE = 0.6
"""Of the map that three colours share, beyond its third: the brightness shows the level best."""


class Proposal(NamedTuple):
    """What the network finds in P planes, in the images' units."""

    bands: Tensor  # (B, P, levels, 3): standard deviations, as `Noise.per_band` takes them
    cells: Tensor  # (B, P, h, w): the log of the factor on the variance in each cell
    models: Tensor  # (B, P, models): log odds
    uncertainty: Tensor  # (B, P, levels): the error to expect of the log of the bands' variances
    enlargement: Tensor  # (B, P, 2): the factors on the height and the width, if it has any

    def fine_variance(self) -> Tensor:
        """(B, P), in the two finest levels, where it is best known."""
        return fine_variance(self.bands)

    def fine_uncertainty(self) -> Tensor:
        """(B,): the `uncertainty` of the two finest levels, over the planes that vary."""
        varying = self.fine_variance() > 0
        return masked_mean(self.uncertainty[..., :2].mean(-1), varying, 1)

    def cautious_bands(self) -> Tensor:
        """Lower where they are uncertain: detail that is lost costs more than noise that stays."""
        return self.bands * (-self.uncertainty.square() / 2).exp()[..., None]

    def level_map(self, unit: Tensor, size: Size, *, shared: bool = False) -> EstimatedMap:
        """For images of `size`, whose next steps have noise with the `fine_variance` of `unit`."""
        return EstimatedMap(self.relative_levels(unit, shared=shared), unit, *size, shared)

    def relative_levels(self, variance: Tensor, *, shared: bool) -> Tensor:
        """(B, P, h, w): the level in each cell, over that of a `fine_variance`.

        Opponent colours have one `shared` map.
        """
        ratio = safe_divide(self.fine_variance(), variance).to(self.cells)[..., None, None]
        logs = self.cells + ratio.clamp(min=1e-8).log()
        if shared:
            logs = logs.mean(1, True).lerp(logs[:, :1], _BRIGHTNESS_SHARE)
        logs = pad(logs, 1, "symmetric")
        for axis in (-2, -1):
            logs = correlate(logs, (0.15, 0.7, 0.15), axis)
        return (logs / 2).exp() * (ratio[:, : logs.shape[1]] > 0)


def fine_variance(bands: Tensor) -> Tensor:
    """Of levels by band, (..., levels, 3)."""
    return bands[..., :2, :].square().mean((-2, -1))


def propose(images: Tensor, valid: Tensor) -> Proposal:
    """Of (B, 3, H, W), in opponent colours. Pixels that are not `valid`, (B, 1, H, W), are 0."""
    network = built_once(
        WEIGHTS, lambda: load_weights(NoiseNetwork(), WEIGHTS, trainable=False), images.device
    )
    return map_chunks(partial(_predict, network), images, valid, values=_CHUNK_VALUES)


def propose_by_channel(images: Tensor, valid: Tensor, channels: slice = slice(None)) -> Proposal:
    """Of some `channels` of any number. Of many, each is without what the others predict."""
    if images.shape[1] < FEWEST_BANDS:
        return propose_apart(images[:, channels], valid)
    return propose_apart(unpredicted(centred(images, valid), valid, channels), valid)


def propose_for_choice(images: Tensor, valid: Tensor) -> Proposal:
    """Of three colours, or of the `deciding_channels`."""
    if images.shape[1] == 3:
        return propose(images, valid)
    return propose_by_channel(images, valid, deciding_channels(images.shape[1]))


def deciding_channels(count: int) -> slice:
    """A few of so many, evenly spread, which are enough to choose the model."""
    step = max(1, count // DECIDING_CHANNELS)
    return slice(step // 2, step * DECIDING_CHANNELS, step)


def propose_apart(images: Tensor, valid: Tensor) -> Proposal:
    """As `propose`, but of any number of channels, each on its own."""
    planes = (x.flatten(0, 1)[:, None] for x in (images, valid.expand_as(images)))
    return Proposal(*(x[:, 0].unflatten(0, images.shape[:2]) for x in propose(*planes)))


def cells_like(known: EstimatedMap, images: Tensor, valid: Tensor) -> Tensor:
    """(B, C or 1, h, w): the map in other parts of the images that have the `known` one."""
    # Gray that was saved as RGB has one map, and no noise in its other planes.
    images = images if known.shared else images[:, : known.relative.shape[1]]
    proposal = (propose if known.shared else propose_by_channel)(images, valid)
    return proposal.relative_levels(known.unit[:, : images.shape[1]], shared=known.shared)


def centred(images: Tensor, valid: Tensor) -> Tensor:
    """Less their means, with the pixels that are not `valid` filled in; a constant gives 0."""
    images = images - torch.where(valid, images, -torch.inf).amax((2, 3), True).nan_to_num(0, 0, 0)
    images = images - masked_mean(images, valid, (2, 3), keepdim=True)
    return images if known_all_true(valid) else fill_masked(images, valid.expand_as(images))


def _predict(network: NoiseNetwork, images: Tensor, valid: Tensor) -> Proposal:
    rows, columns = (-(-side // CELL) for side in size_of(images))
    images = centred(images, valid)
    # In any units, squares then stay within the range of float32.
    scale = images.abs().mean((1, 2, 3), True)
    images = (images * safe_divide(1, scale)).float()
    cells = features_of(*(pad_to_multiple(x, 2**LEVELS) for x in (images, valid)))
    found = network(cells)
    bands = safe_sqrt(found.bands.exp() * cells.unit[..., None])
    bands = (to_float64(bands) * to_float64(scale[..., 0])).unflatten(-1, (LEVELS, 3))
    rest = map(to_float64, (found.models, found.uncertainty, found.enlargement.exp()))
    return Proposal(bands, found.cells[..., :rows, :columns], *rest)
