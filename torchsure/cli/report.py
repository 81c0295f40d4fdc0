"""What a task found: in words for the terminal, and as JSON for programs."""

import json
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchsure.cli.tasks import Task
from torchsure.noise.mixed import with_the_same_parts
from torchsure.noise.model import Noise
from torchsure.support.chunks import join, map_tensors

FORMAT_VERSION = 1
_NOISE_KEYS = ("std", "gain", "offset", "bands", "correlation")
_MOST_LISTED = 8


class Failure(NamedTuple):
    """A task that could not be done."""

    task: Task
    error: str


class Found(NamedTuple):
    """What the library found, with a row for each frame."""

    noise: Noise
    mse: Tensor | None
    reliable: Tensor
    map_range: Tensor | None = None  # (frames, 2): the levels of the map over `noise.std`

    @classmethod
    def of(cls, noise: Noise, mse: Tensor | None, reliable: Tensor) -> Self:
        """From a noise that has those rows, on any device."""
        mse = None if mse is None else mse.cpu().double().flatten()
        return cls(map_tensors(Tensor.cpu, noise), mse, reliable.cpu().flatten())

    def without_map(self) -> "Found":
        """Only its range is reported, and the maps of a long stack would fill the memory."""
        relative = self.noise.relative
        cells = (
            torch.ones(len(self.reliable), 1) if relative is None else relative.flatten(1).float()
        )
        cells = cells[:, :: max(1, cells.shape[1] // 2**20)]
        extremes = cells.quantile(torch.tensor([0.05, 0.95]), 1).T
        return self._replace(
            noise=replace(self.noise, relative=None, size=None), map_range=extremes
        )

    @classmethod
    def joined(cls, parts: list["Found"], frames: tuple[int, ...], axis: int | None) -> "Found":
        """Of all `frames`, from parts that follow each other, or that run along an `axis`."""
        noises = with_the_same_parts([part.noise for part in parts])
        alike = [part._replace(noise=noise) for part, noise in zip(parts, noises, strict=True)]
        found = join(alike, math.prod(frames))
        if axis is None:
            return found
        along = (*frames[:axis], *frames[axis + 1 :], frames[axis])
        order = torch.arange(math.prod(frames)).view(along).movedim(-1, axis).flatten()
        return map_tensors(lambda rows: rows[order], found)

    @property
    def has_map(self) -> bool:
        return self.map_range is not None and bool((self.map_range != 1).any())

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
    if any(success.denoised):
        lines.append(f"  noise: {_noise_in_words(success)}")
        lines.append(f"  expected error: {_error_in_words(success)}")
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
            "notes": [],
        }
    noise = result.found.noise
    arrays = {key: _for_all_bands(noise, key, result.denoised) for key in _NOISE_KEYS}
    extremes = result.found.map_range if result.found.has_map else None
    arrays["map"] = None if extremes is None else extremes.tolist()
    return entry | {
        "outputs": list(map(str, result.task.outputs)),
        "error": None,
        "noise": {"kind": noise.kind, "estimated": result.estimated} | arrays,
        "expected": result.expected(),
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
    found, noise = success.found, success.found.noise
    levels = [f"sigma {_by_channel(noise.std)}"]
    if noise.gain is not None and noise.offset is not None:
        read = f"{levels[0]} at" if noise.std.any() else "counted from"
        levels = [
            f"gain {_by_channel(noise.gain)}",
            f"{read} the value {_by_channel(noise.offset)}",
        ]
    elif success.estimated and not noise.std.any():
        return "none was found; if there is some, give --sigma"
    if found.has_map and found.map_range is not None:
        low, high = found.map_range.mean(0).tolist()
        levels.append(f"from {low:.2g} to {high:.2g} times that across the image")
    frames = f" (mean of {len(noise.std)} frames)" * bool((noise.std != noise.std[:1]).any())
    source = "estimated" if success.estimated else "given"
    return f"{noise.kind}, {source}; {'; '.join(levels)}{frames}"


def _by_channel(values: Tensor) -> str:
    means = values.mean(0).tolist()
    if len(set(means)) == 1:
        return f"{means[0]:.4g}"
    if len(means) > _MOST_LISTED:
        return f"{min(means):.4g} to {max(means):.4g} over {len(means)} channels"
    return ", ".join(f"{mean:.4g}" for mean in means)


def _error_in_words(success: Success) -> str:
    if (expected := success.expected()) is None:
        return "not known for this method and noise"
    if expected["rms"] is None:
        return "not reliable: its estimate is negative, so the noise level may be too high"
    if not expected["reliable"]:
        reliable = success.found.reliable
        where = f" in {int((~reliable).sum())} of {len(reliable)} frames" * bool(reliable.any())
        compressed = success.found.noise.compressed
        if compressed is not None and compressed[~reliable].all():
            return f"not reliable{where}: JPEG compression has changed the noise, and lost detail"
        return f"not reliable{where}: the noise is too little known, or the error too small to see"
    psnr = "" if expected["psnr"] is None else f", PSNR {expected['psnr']:.2f} dB"
    return f"{expected['rms']:.4g} rms{psnr}"
