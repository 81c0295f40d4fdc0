"""What a task found: in words for the terminal, and as JSON for programs."""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from torchsure.cli.tasks import Task
from torchsure.noise.model import Noise

FORMAT_VERSION = 1
_NOISE_KEYS = ("std", "gain", "offset", "bands", "correlation")
_MOST_LISTED = 8


class Failure(NamedTuple):
    """A task that could not be done."""

    task: Task
    error: str


@dataclass(frozen=True)
class Success:
    """A task that was done. `noise` has a row for each frame, and `mse` a value."""

    task: Task
    noise: Noise
    estimated: bool
    mse: Tensor | None
    peak: float | None
    notes: list[str]

    def expected(self) -> dict[str, float | None] | None:
        """The error over all frames. SURE can be 0 or less, and then has no root or decibels."""
        if self.mse is None or not math.isfinite(mse := float(self.mse.double().mean())):
            return None
        return {
            "mse": mse,
            "rms": math.sqrt(mse) if mse >= 0 else None,
            "psnr": 10 * math.log10(self.peak**2 / mse) if self.peak and mse > 0 else None,
        }


def describe(success: Success) -> str:
    """A few lines on the files, the noise and the expected error."""
    noise = success.noise
    levels = f"sigma {_by_channel(noise.std)}"
    if noise.gain is not None and noise.offset is not None:
        levels = (
            f"gain {_by_channel(noise.gain)}; {levels} at the value {_by_channel(noise.offset)}"
        )
    if len(noise.std) > 1 and success.estimated:
        levels += f" (mean of {len(noise.std)} frames)"
    return "\n".join(
        [
            *(f"{source} -> {target}" for source, target in zip(*success.task, strict=True)),
            f"  noise: {noise.kind}, {'estimated' if success.estimated else 'given'}; {levels}",
            f"  expected error: {_error_in_words(success)}",
            *(f"  note: {note}" for note in success.notes),
        ]
    )


def write_report(path: Path, method: str, results: list[Success | Failure]) -> None:
    """The JSON that `docs/command.md` describes."""
    report = {"version": FORMAT_VERSION, "method": method, "images": list(map(_entry, results))}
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
    arrays = {key: getattr(result.noise, key) for key in _NOISE_KEYS}
    return entry | {
        "outputs": list(map(str, result.task.outputs)),
        "error": None,
        "noise": {"kind": result.noise.kind, "estimated": result.estimated}
        | {key: None if array is None else array.tolist() for key, array in arrays.items()},
        "expected": result.expected(),
        "notes": result.notes,
    }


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
        return "not known: its estimate is negative, so the noise level may be too high"
    psnr = "" if expected["psnr"] is None else f", PSNR {expected['psnr']:.2f} dB"
    return f"{expected['rms']:.4g} rms{psnr}"
