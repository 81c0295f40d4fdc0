"""The SURE loss."""

from contextlib import nullcontext
from typing import Literal, get_args

import torch
from torch import Tensor, nn

from torchsure.noise.estimation.from_images import for_caller, is_estimated, resolve_noise
from torchsure.noise.mixed import variance_of
from torchsure.noise.model import Noise, Sigma
from torchsure.noise.surround import surround_of
from torchsure.risk import divergence as traces
from torchsure.risk.calling import Model, Repeatable, unwrapped
from torchsure.risk.sure import sure
from torchsure.support.checks import require_choice, require_count
from torchsure.support.chunks import map_tensors
from torchsure.support.images import ImageBatch, size_of
from torchsure.support.precision import full_precision, result_dtype, safe_divide, working_dtype
from torchsure.support.tiles import Window

Divergence = Literal["auto", "closed-form", "finite-difference", "forward", "reverse", "jacobian"]
Reduction = Literal["mean", "sum", "none"]

_ESTIMATORS = {
    "finite-difference": traces.by_difference,
    "forward": traces.by_forward_mode,
    "reverse": traces.by_reverse_mode,
    "jacobian": traces.by_jacobian,
}


class SURELoss(nn.Module):
    r"""A denoiser's mean squared error against the clean image, estimated from the noisy one alone.

    For each image y of N values, with noise of covariance Γ (Stein, 1981):

    $$\frac{1}{N} \left(\|f(y) - y\|^2 + 2 \, \text{tr}\left(\Gamma \frac{\partial f}{\partial y}
    \right) - \text{tr} \, \Gamma\right)$$

    It is in the image's units squared, and never clamped. It goes negative if σ is too high, or if
    the model has learnt the noise of its training images. Every evaluation of the model sees the
    same dropout masks and starts from the same buffers, which are updated once.

    Args:
        divergence: how the trace is found. "closed-form" asks a torchsure denoiser or layer for it.
            "finite-difference", "forward" and "reverse" measure it along random probes; only the
            first is unbiased at low photon counts. "jacobian" is exact, for small inputs. "auto"
            takes a closed form where there is one, and else a finite difference, or "reverse" in
            half precision.
        probes: how many probes are averaged.
        step: of the finite difference, in units of σ. A network can learn to cheat a large one.
        reduction: "mean" or "sum" over the images, or "none" for one value per image.
        generator: the source of the probes; by default torch's global one.

    Examples:
        >>> network = torch.nn.Conv2d(1, 1, 3, padding=1)
        >>> ts.SURELoss()(network, torch.randn(4, 1, 16, 16), sigma=1.0).backward()
        >>> network.weight.grad.shape
        torch.Size([1, 1, 3, 3])
    """

    def __init__(
        self,
        divergence: Divergence = "auto",
        *,
        probes: int = 1,
        step: float = 0.02,
        reduction: Reduction = "mean",
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        require_choice("divergence", divergence, get_args(Divergence))
        require_choice("reduction", reduction, get_args(Reduction))
        require_count("probes", probes)
        if not step > 0:
            raise ValueError(f"step must be positive; got {step!r}")
        self.divergence, self.reduction = divergence, reduction
        self.probing = traces.Probing(probes, step, generator)

    def forward(self, model: Model, noisy: Tensor, sigma: Sigma = None) -> Tensor:
        """The loss of `model` on `noisy`, (..., C, H, W), with `sigma` as for `denoise`.

        The model is called as `model(noisy)`, or as `model(noisy, sigma)` if its second argument
        is required or is named sigma or noise. Noise that was estimated is passed as a `Noise`. A
        model that cannot use one gets each image's root mean square level in its place: as a
        tensor (..., 1, 1, 1), or else as a float, with one call for each image.
        """
        if torch.is_inference_mode_enabled():  # It would forbid the derivative of the model.
            with torch.inference_mode(False), torch.no_grad():
                return self.forward(model, *map_tensors(torch.clone, (noisy, sigma)))
        batch = ImageBatch.of(noisy)
        sigma = "white" if sigma is None and self.divergence == "closed-form" else sigma
        # A loss that could lower its own estimate of the noise would learn to.
        with (
            full_precision(noisy.device),
            torch.no_grad() if is_estimated(sigma) else nullcontext(),
        ):
            noise = resolve_noise(sigma, batch)
        if sigma is None or isinstance(sigma, str):
            sigma = for_caller(noise, batch)
        noise = noise.within(Window.whole(size_of(batch.pixels)))
        mode = self._mode(unwrapped(model), noisy, noise)
        if mode == "closed-form":
            losses: Tensor = model(noisy, sigma, with_mse=True)[1]
        else:
            losses = batch.unfold(self._probed(mode, Repeatable(model, sigma, noisy), batch, noise))
        return losses if self.reduction == "none" else getattr(losses, self.reduction)()

    def at_pixels(self, model: Model, noisy: Tensor, sigma: Sigma, counted: Tensor) -> Tensor:
        """Internal: the mean loss at the `counted` pixels, (B, 1, H, W), of (B, C, H, W)."""
        batch = ImageBatch.of(noisy)
        noise = resolve_noise(sigma, batch).within(Window.whole(size_of(noisy)))
        mode = self._mode(unwrapped(model), noisy, noise, may_be_closed=False)
        losses = self._probed(mode, Repeatable(model, sigma, noisy), batch, noise, counted)
        return safe_divide(losses.mean(), counted.to(losses).mean())

    def _mode(self, model: Model, noisy: Tensor, noise: Noise, may_be_closed: bool = True) -> str:
        if not getattr(model, "has_mse", True):
            raise ValueError(f"SURE does not hold for {type(model).__name__}, whose output jumps")
        if not all(step.has_sure for step in noise.all_steps):
            raise ValueError(
                f"SURE does not hold for {noise.kind} noise, which is far from Gaussian; denoise "
                "with the default method, or train on logarithms"
            )
        closed = may_be_closed and getattr(model, "has_closed_form", False) and noise.is_white
        if self.divergence == "closed-form" and not closed:
            raise ValueError(
                f"{type(model).__name__} has no closed-form divergence for this {noise.kind} noise"
            )
        autocast = not noisy.is_meta and torch.is_autocast_enabled(noisy.device.type)
        rounded = autocast or noisy.dtype in (torch.float16, torch.bfloat16)
        if self.divergence == "finite-difference" and rounded:
            raise ValueError(
                "half precision rounds a finite difference away; use divergence='reverse'"
            )
        if self.divergence != "auto":
            return self.divergence
        return "closed-form" if closed else "reverse" if rounded else "finite-difference"

    def _probed(
        self,
        mode: str,
        model: Repeatable,
        batch: ImageBatch,
        noise: Noise,
        counted: Tensor | int = 1,
    ) -> Tensor:
        image = batch.pixels.to(working_dtype(batch.pixels.dtype))

        def denoised(images: Tensor) -> Tensor:
            output = model(batch.restore(images).to(result_dtype(batch.pixels.dtype)))
            return output.reshape(images.shape).to(images.dtype) * counted

        if noise.surround is not None:  # It has no noise, and is its own clean image.
            noise = noise.times(~surround_of(image, noise.surround) * torch.ones_like(image[:, :1]))
        output, kept = _ESTIMATORS[mode](denoised, image, noise, self.probing)
        variance = (variance_of(noise, image) * counted).sum((1, 2, 3))
        error = sure((image * counted - output).square().sum((1, 2, 3)), variance - kept, variance)
        return error / image.shape[1:].numel()
