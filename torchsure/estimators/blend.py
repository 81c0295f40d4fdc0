"""The mix of any denoisers that minimises SURE."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchsure.denoisers.base import Denoiser
from torchsure.denoisers.expected_error import noise_energy, probed_mse
from torchsure.denoisers.noisy_window import NoisyWindow
from torchsure.denoisers.prepared_noise import PreparedNoise
from torchsure.denoisers.results import BatchResult
from torchsure.estimators.registry import make_denoiser
from torchsure.risk.calling import Model, Repeatable
from torchsure.risk.normal_equations import NormalEquations
from torchsure.support.masks import fill_masked
from torchsure.support.precision import safe_divide, safe_sqrt


class Blend(Denoiser):
    """The weighted mean of several denoisers that has the least SURE, for each image.

    Blu and Luisier (2007), section II-B, with whole denoisers as the terms. The weights sum to 1,
    and are `parameters["weights"]`, (..., members). A member with no error estimate of its own is
    run twice, to probe its divergence.

    Args:
        members: names of methods, denoisers and layers, or functions and modules of your own. Those
            get images (B, C, H, W) in their own units, with masked values filled in. If they take
            a second argument, it is σ, (B,), as a root mean square over the channels.
    """

    def __init__(self, members: Sequence[str | Model]) -> None:
        super().__init__()
        if isinstance(members, str) or not members:
            raise ValueError(f"members must be a list of one or more denoisers; got {members!r}")
        self.members = nn.ModuleList(map(_as_module, members))
        self.tile_values = min(getattr(m, "tile_values", self.tile_values) for m in self.members)

    def solve_whole(
        self, prepared: PreparedNoise, noisy: Tensor, mask: Tensor | None, *, with_mse: bool
    ) -> BatchResult:
        window = NoisyWindow(prepared, noisy, mask)
        values = window.value_count()
        variance = safe_divide(noise_energy(window), values).clamp(min=0)
        parts, errors = zip(*(_run(each, window, variance) for each in self.members), strict=True)
        removed = torch.stack(parts, 1)
        steps = removed - removed.mean(1, keepdim=True)
        terms = (
            (steps if window.valid is None else steps * window.valid[:, None]).flatten(2).double()
        )
        # In units of the noise's variance, and summed over the image.
        terms = safe_divide(terms, safe_sqrt(variance)[:, None, None])
        risks = torch.stack(errors, 1) * safe_divide(values, variance)[:, None]
        # A member's risk is that of the mean, less 2 ⟨its step, what the mean left⟩, plus ‖step‖².
        excess = risks - terms.square().sum(-1)
        of_mean = excess.mean(1, keepdim=True)
        equations = NormalEquations.of(terms, (of_mean - excess)[..., None] / 2)
        # The ridge is the size of a probe's own error, so that near twins are not set at odds.
        shifts, freedom = equations.solve(values.sqrt()[:, None] + 1)
        gain = (shifts * (2 * equations.divergence - equations.gram @ shifts)).sum((1, 2))
        mse = safe_divide(of_mean[:, 0] - gain + 2 * freedom, values) * variance
        weights = shifts[..., 0] - shifts.mean(1) + 1 / len(parts)
        mixed = torch.einsum("bk,bkchw->bchw", weights.to(removed), removed)
        image, _ = window.subtract(mixed * (variance > 0)[:, None, None, None])
        return BatchResult(image, mse if with_mse else None, {"weights": weights})


class _Function(nn.Module):
    """Someone else's function or module, which is a submodule if it can be."""

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.model = model


def _as_module(member: str | Model) -> nn.Module:
    if isinstance(member, str):
        return make_denoiser(member)
    if not callable(member):
        raise TypeError(f"a member is a method's name, or callable; got {member!r}")
    return member if isinstance(member, Denoiser) else _Function(member)


def _run(member: nn.Module, window: NoisyWindow, variance: Tensor) -> tuple[Tensor, Tensor]:
    """What `member` removes, and its mean squared error."""
    prepared, mask, mse = window.prepared, window.mask, None
    if isinstance(member, Denoiser):
        image, mse, _ = member.solve_whole(prepared, window.image, mask, with_mse=True)

        def denoise(images: Tensor) -> Tensor:
            return member.solve_whole(prepared, images, mask, with_mse=False).image
    else:
        assert isinstance(member, _Function)
        model = Repeatable(member.model, safe_sqrt(variance).to(window.image), variance.device)

        def denoise(images: Tensor) -> Tensor:
            return model(images if mask is None else fill_masked(images, mask))

        image = denoise(window.image)
    removed = window.image - image
    return removed, probed_mse(window, removed, denoise) if mse is None else mse
