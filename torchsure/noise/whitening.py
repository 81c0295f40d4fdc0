"""From channels with any noise covariance to components with independent noise of variance 1."""

from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchsure.noise.steps.channels import Channels, factorise
from torchsure.noise.survey import Survey
from torchsure.support.checks import require_count
from torchsure.support.precision import safe_divide, safe_sqrt

Mixing = Literal["separate", "joint", "principal"]
"""How a method treats channels: each alone, all together, or along their principal axes."""

MAX_COMPONENTS = 16
"""Methods that mix channels see at most so many; their cost grows faster than the count."""


class MinorComponents(NamedTuple):
    """How the components beyond the K are scaled, in each of B images, in float64."""

    matrix: Tensor  # (B, C, C): takes the noise from them
    standardise: Tensor  # (B, C, C): gives them a variance of 1
    mean: Tensor  # (B,): of their energy in a pixel, once they are standardised
    fitting_cost: Tensor  # (B,): the squared error that learning the axes adds to a pixel


class Components(NamedTuple):
    """A change of basis between C channels and K components, for each of B images, in float64."""

    mean: Tensor  # (B, C)
    analysis: Tensor  # (B, K, C)
    synthesis: Tensor  # (B, C, K)
    active: Tensor  # (B, K): 1 for a component with noise, 0 for one that is left alone
    covariance: Tensor  # (B, C, C), of the noise
    minor: MinorComponents | None = None

    def noise_product(self, divergence: Tensor, pixels: Tensor) -> Tensor:
        """(B,): Stein's estimate of the inner product of what is removed with the noise.

        `divergence[b, k, l]` sums ∂removed[k] / ∂component[l] over the `pixels`.
        """
        product = (self.synthesis.mT @ self.synthesis * divergence).sum((-2, -1))
        if self.minor is None:
            return product
        by_pixel = (self.minor.matrix * self.covariance).sum((-2, -1)) - self.minor.fitting_cost
        return product + pixels * by_pixel


def require_mixable(channels: int) -> None:
    """Raise unless a layer can have parameters for so many channels jointly."""
    require_count("channels", channels)
    if channels > MAX_COMPONENTS:
        raise ValueError(f"a layer mixes at most {MAX_COMPONENTS} channels; got {channels}")


def plausible_covariance(noise: Channels, survey: Survey) -> Tensor:
    """The noise's covariance, but a constant channel has none, and equal channels share theirs."""
    std = noise.std * survey.varying()
    correlation = noise.correlation
    if correlation is None:
        correlation = torch.eye(std.shape[-1], device=std.device, dtype=std.dtype)
    original = survey.copies().to(torch.uint8).argmax(-1)
    source = torch.zeros_like(survey.scatter).scatter(-1, original[..., None], 1.0)
    return source @ Channels(std, correlation).covariance @ source.mT


def principal_axes(scatter: Tensor, active: Tensor) -> tuple[Tensor, Tensor]:
    """Falling eigenvalues and their vectors, as columns; inactive components come last."""
    scale = scatter.diagonal(dim1=-2, dim2=-1).mean(-1, keepdim=True).detach() + 1
    # Equal eigenvalues have no gradient, so tip the balance a little.
    tilt = torch.linspace(1e-10, 0, active.shape[-1], device=active.device, dtype=active.dtype)
    values, vectors = torch.linalg.eigh(scatter + torch.diag_embed(scale * (tilt + active - 1)))
    # A trained network tells a component from its negative, so the sign must not be chance.
    vectors = torch.where(vectors.pow(3).sum(-2, True) < 0, -vectors, vectors)
    return values.flip(-1), vectors.flip(-1)


def find_components(survey: Survey, noise: Channels, mixing: Mixing) -> Components:
    """The basis in which a method with this `mixing` sees the surveyed images."""
    covariance = plausible_covariance(noise, survey)
    analysis, synthesis, active = factorise(covariance)
    plain = Components(survey.mean, analysis, synthesis, active, covariance)
    channels = active.shape[-1]
    if mixing != "separate" and channels > MAX_COMPONENTS:
        return _strongest_components(plain, survey)
    if mixing != "principal" or channels == 1:
        return plain
    axes = principal_axes(analysis @ survey.roughness @ analysis.mT, active)[1]
    return _rotated(plain, axes, _first(active.sum(-1), channels))


def _strongest_components(plain: Components, survey: Survey) -> Components:
    """Keep the principal components that stand above the noise; scale the others linearly."""
    pixels = survey.count.clamp(min=1)[:, None]
    scatter = plain.analysis @ survey.scatter @ plain.analysis.mT / pixels[..., None]
    variance, axes = principal_axes(scatter, plain.active)
    rank = plain.active.sum(-1, keepdim=True)
    # Pure noise has no eigenvalue much above the edge of the Marchenko-Pastur law.
    signal = variance > (1 + (rank / pixels).sqrt()).square() * (1 + 2 / pixels.sqrt())
    kept = signal * _first(torch.full_like(rank[:, 0], MAX_COMPONENTS), axes.shape[-1])
    every = _rotated(plain, axes, _first(rank[:, 0], axes.shape[-1]))
    # The best gain for a noisy principal component (Gavish and Donoho, 2017).
    aspect = rank / pixels
    gain = safe_divide(safe_sqrt((variance - aspect - 1).square() - 4 * aspect), variance)
    noise_share = (1 - gain * signal) * (1 - kept)
    signals = signal.sum(-1)
    mean_variance = safe_divide(plain.covariance.diagonal(dim1=-2, dim2=-1).sum(-1), rank[:, 0])
    weight = (1 - kept) * every.active / variance.clamp(min=0.5)
    minor = MinorComponents(
        every.synthesis * noise_share[:, None] @ every.analysis,
        safe_sqrt(weight)[..., None] * every.analysis,
        (weight * variance).sum(-1),
        signals * (rank[:, 0] - signals) * mean_variance / pixels[:, 0],
    )
    strongest = _rotated(plain, axes[..., :MAX_COMPONENTS], kept[:, :MAX_COMPONENTS])
    return strongest._replace(minor=minor)


def _rotated(plain: Components, axes: Tensor, active: Tensor) -> Components:
    axes = axes * active[:, None]
    return plain._replace(
        analysis=axes.mT @ plain.analysis, synthesis=plain.synthesis @ axes, active=active
    )


def _first(count: Tensor, length: int) -> Tensor:
    """(B, length): 1 in the first `count` places."""
    return (torch.arange(length, device=count.device) < count[:, None]).to(count.dtype)
