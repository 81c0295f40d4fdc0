"""What a task found: in words for the terminal, and as JSON for programs."""

import json
import math
from dataclasses import dataclass
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchsure.cli.cleaning import Removed, removed_in_words
from torchsure.cli.tasks import Task
from torchsure.noise.chain import words_of
from torchsure.noise.doubts import ABOUT_THE_IMAGE, image_warnings, in_words
from torchsure.noise.mixed import concatenated, only_chain
from torchsure.noise.model import Noise
from torchsure.support.chunks import join, map_tensors

FORMAT_VERSION = 1
_NOISE_KEYS = ("std", "gain", "offset", "bands", "correlation", "looks")


class Failure(NamedTuple):
    """A task that could not be done."""

    task: Task
    error: str


class Found(NamedTuple):
    """What the library found, with a row for each frame."""

    noise: Noise
    mse: Tensor | None
    doubts: Tensor

    @classmethod
    def of(cls, noise: Noise, mse: Tensor | None, doubts: Tensor) -> Self:
        """From a noise that has those rows, on any device."""
        mse = None if mse is None else mse.cpu().double().flatten()
        return cls(noise.to("cpu"), mse, doubts.cpu().float().reshape(-1, doubts.shape[-1]))

    def without_map(self) -> "Found":
        """Only a map's range is reported, and those of a long stack would fill the memory."""

        def extremes(values: Tensor) -> Tensor:
            values = values.flatten(1)[:, :: max(1, values[0].numel() // 2**20)].float()
            return values.quantile(torch.tensor([0.05, 0.95]), 1).T[:, None, None]

        return self._replace(noise=self.noise.map_steps(lambda step: step.map_pixels(extremes)))

    @classmethod
    def joined(cls, parts: list["Found"], frames: tuple[int, ...], axis: int | None) -> "Found":
        """Of all `frames`, from parts that follow each other, or that run along an `axis`."""
        errors = join((part[1:] for part in parts), math.prod(frames))
        found = cls(concatenated([part.noise for part in parts]), *errors)
        if axis is None:
            return found
        along = (*frames[:axis], *frames[axis + 1 :], frames[axis])
        order = torch.arange(math.prod(frames)).view(along).movedim(-1, axis).flatten()
        return map_tensors(lambda rows: rows[order], found)

    @property
    def reliable(self) -> Tensor:
        return ~self.doubts.any(-1)

    @property
    def mean_mse(self) -> float | None:
        """Over all frames."""
        mse = math.nan if self.mse is None else float(self.mse.mean())
        return mse if math.isfinite(mse) else None


@dataclass(frozen=True)
class Success:
    """A task that was done. `denoised` is False for each band that was only copied."""

    task: Task
    found: Found
    denoised: list[bool]
    peak: float | None
    notes: list[str]
    removed: Removed

    @property
    def estimated(self) -> bool:
        return self.task.sigma is None

    def expected(self) -> dict[str, float | None] | None:
        """The error over all frames. SURE can be 0 or less, and then has no root or decibels."""
        if (mse := self.found.mean_mse) is None:
            return None
        return {
            "mse": mse,
            "rms": math.sqrt(mse) if mse >= 0 else None,
            "psnr": 10 * math.log10(self.peak**2 / mse) if self.peak and mse > 0 else None,
            "reliable": bool(self.found.reliable.all()),
        }


def describe(success: Success) -> list[str]:
    """A few lines on the files, the noise and the expected error."""
    task = success.task
    lines = [f"{old} -> {new}" for old, new in zip(task.inputs, task.outputs, strict=True)]
    lines += [f"  {line}" for line in removed_in_words(success.removed)]
    if any(success.denoised):
        lines.append(f"  noise: {_noise_in_words(success)}")
        lines.append(f"  expected error: {_error_in_words(success)}")
        lines += [f"  warning: {warning}" for warning in image_warnings(success.found.doubts)]
    return lines + [f"  note: {note}" for note in success.notes]


def write_report(
    path: Path, method: str, precision: str, results: list[Success | Failure], skipped: list[Path]
) -> None:
    """The JSON that `docs/command.md` describes."""
    report = {"version": FORMAT_VERSION, "method": method, "precision": precision}
    report["images"] = list(map(_entry, results))
    if skipped:
        report["skipped"] = list(map(str, skipped))
    path.write_text(json.dumps(report, indent=2, allow_nan=False) + "\n")


def _entry(result: Success | Failure) -> dict[str, Any]:
    entry: dict[str, Any] = {"inputs": list(map(str, result.task.inputs))}
    if isinstance(result, Failure):
        return entry | {
            "outputs": [],
            "error": result.error,
            "noise": None,
            "expected": None,
            "doubts": [],
            "notes": [],
        }
    if result.removed:
        entry["removed"] = result.removed
    noise = result.found.noise
    arrays = {key: _for_all_bands(noise, key, result.denoised) for key in _NOISE_KEYS}
    extremes = noise.attribute("relative", torch.ones_like)
    arrays["map"] = None if extremes is None else extremes.flatten(1).tolist()
    return entry | {
        "outputs": list(map(str, result.task.outputs)),
        "error": None,
        "noise": {"kind": noise.kind, "estimated": result.estimated} | arrays,
        "expected": result.expected(),
        "doubts": in_words(result.found.doubts.sum(0)),
        "notes": result.notes,
    }


def _for_all_bands(noise: Noise, key: str, denoised: list[bool]) -> list[Any] | None:
    """A field of the noise, in which a band that was copied has none."""
    if (values := getattr(noise, key)) is None:
        return None
    kept = torch.tensor(denoised)
    for axis in (1, 2) if key == "correlation" else (1,):
        spread = values.new_zeros(*values.shape[:axis], len(kept), *values.shape[axis + 1 :])
        values = spread.index_copy(axis, kept.nonzero()[:, 0], values)
    rows: list[Any] = (values + torch.diag(~kept) if key == "correlation" else values).tolist()
    return rows


def _noise_in_words(success: Success) -> str:
    """Of each kind that the frames have."""
    noise, kinds = success.found.noise, []
    source = "estimated" if success.estimated else "given"
    if success.estimated and noise.is_white and not noise.std.any():
        return "none was found; if there is some, give --sigma"
    for index in range(len(noise.chains)):
        rows = slice(None) if noise.choice is None else noise.choice == index
        own = map_tensors(itemgetter(rows), only_chain(noise, index))
        differ = len(own.std) < len(noise.std) or bool((own.std != own.std[:1]).any())
        frames = f" (mean of {len(own.std)} frames)" * differ
        kinds.append(f"{own.kind}, {source}; {'; '.join(words_of(own.steps))}{frames}")
    return "; and ".join(kinds)


def _error_in_words(success: Success) -> str:
    if (expected := success.expected()) is None:
        return "not known for this method and noise"
    if expected["rms"] is None:
        return "not reliable: its estimate is negative, so the noise level may be too high"
    if not expected["reliable"]:
        reliable = success.found.reliable
        where = f" in {int((~reliable).sum())} of {len(reliable)} frames" * bool(reliable.any())
        warned = [doubt.value for doubt in ABOUT_THE_IMAGE]
        reasons = [each for each in in_words(success.found.doubts.sum(0)) if each not in warned]
        return f"not reliable{where}: {'. Also, '.join(reasons) or 'see the warning'}"
    psnr = "" if expected["psnr"] is None else f", PSNR {expected['psnr']:.2f} dB"
    return f"{expected['rms']:.4g} rms{psnr}"
