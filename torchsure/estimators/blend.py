"""The mix of any denoisers that minimises SURE."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchsure.denoisers.base import Denoiser
from torchsure.denoisers.expected_error import noise_energy, probed_risk
from torchsure.denoisers.noisy_window import NoisyWindow
from torchsure.denoisers.prepared_noise import PreparedNoise
from torchsure.denoisers.results import BatchResult
from torchsure.estimators.registry import make_denoiser
from torchsure.risk.best_mean import best_mean
from torchsure.risk.calling import Model, Repeatable
from torchsure.risk.sure import Risk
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

    Examples:
        >>> result = ts.Blend(["wiener", "bayesshrink"]).solve(torch.randn(32, 32), sigma=1.0)
        >>> round(result.parameters["weights"].sum().item(), 3)
        1.0
    """

    def __init__(self, members: Sequence[str | Model]) -> None:
        super().__init__()
        if isinstance(members, str) or not members:
            raise ValueError(f"members must be a list of one or more denoisers; got {members!r}")
        self.members = nn.ModuleList(map(_as_module, members))
        self.tile_values = min(getattr(m, "tile_values", self.tile_values) for m in self.members)

    def footprint(self, channels: int, pixels: int) -> int:
        members = [each for each in self.members if isinstance(each, Denoiser)]
        own = super().footprint(channels, pixels)
        return max([own, *(each.footprint(channels, pixels) for each in members)])

    def solve_whole(
        self, prepared: PreparedNoise, noisy: Tensor, mask: Tensor | None, *, with_mse: bool
    ) -> BatchResult:
        window = NoisyWindow(prepared, noisy, mask)
        variance = safe_divide(noise_energy(window), window.value_count()).clamp(min=0)
        parts, risks = zip(*(_run(each, window, variance) for each in self.members), strict=True)
        removed = torch.stack(parts, 1)
        counted = removed if window.valid is None else removed * window.valid[:, None]
        weights, risk = best_mean(counted.flatten(2), risks)
        mixed = torch.einsum("bk,bkchw->bchw", weights.to(removed), removed)
        image, _ = window.subtract(mixed * (variance > 0).to(mixed)[:, None, None, None])
        return BatchResult(image, risk if with_mse else None, {"weights": weights})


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


def _run(member: nn.Module, window: NoisyWindow, variance: Tensor) -> tuple[Tensor, Risk]:
    """What `member` removes, and its risk."""
    prepared, mask, risk = window.prepared, window.mask, None
    if isinstance(member, Denoiser):
        image, risk, _ = member.solve_whole(prepared, window.image, mask, with_mse=True)

        def denoise(images: Tensor) -> Tensor:
            return member.solve_whole(prepared, images, mask, with_mse=False).image
    else:
        assert isinstance(member, _Function)
        model = Repeatable(member.model, safe_sqrt(variance).to(window.image), window.image)

        def denoise(images: Tensor) -> Tensor:
            return model(images if mask is None else fill_masked(images, mask))

        image = denoise(window.image)
    removed = window.image - image
    return removed, probed_risk(window, removed, denoise) if risk is None else risk
