"""The command's flags. Each one, once released, has to work for ever."""

import math
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, get_args

import torch

from torchsure.estimators.registry import DEFAULT_METHOD, methods
from torchsure.noise.model import Kind


@dataclass(frozen=True)
class Options:
    """The arguments of `torchsure denoise`."""

    inputs: list[Path]
    output: str  # as typed, since a final slash names a folder
    sigma: tuple[float, ...] | None
    method: str
    noise: Kind | Literal["auto"]
    channel_axis: int | None
    dtype: str | None
    report: Path | None
    preview: Path | None
    overwrite: bool
    joint: bool
    device: torch.device
    threads: int | None
    max_pixels: int | None


class UsageError(Exception):
    """Arguments that do not fit together."""


def parse(arguments: Sequence[str] | None) -> Options | None:
    """The options of `torchsure denoise`, or None for `torchsure methods`."""
    parser = ArgumentParser(
        "torchsure", description="Remove noise from images, with no tuning.", allow_abbrev=False
    )
    commands = parser.add_subparsers(dest="command", required=True)
    about = "denoise PNG, JPEG, TIFF, GeoTIFF, ENVI or .npy files, and keep their metadata"
    _add_flags(commands.add_parser("denoise", help=about, description=about, allow_abbrev=False))
    commands.add_parser("methods", help="list the methods, and when to choose each")
    values = vars(parser.parse_args(arguments))
    return Options(**values) if values.pop("command") == "denoise" else None


def _add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", type=Path, metavar="IN", help="files, or folders of them")
    add(
        "-o",
        "--output",
        required=True,
        metavar="OUT",
        help="a file, whose ending chooses the format; or a folder/",
    )
    add(
        "--sigma",
        type=_levels,
        metavar="S",
        help="the standard deviation of white noise, in the file's units: "
        "S, or S1,S2,... by channel (default: estimate the noise)",
    )
    add(
        "--noise",
        choices=("auto", *get_args(Kind)),
        default="auto",
        help="the kind of noise to estimate (default: auto)",
    )
    add(
        "--method",
        choices=methods(),
        default=DEFAULT_METHOD,
        metavar="M",
        help="see `torchsure methods` (default: %(default)s)",
    )
    add("--joint", action="store_true", help="treat the files as the bands of one scene")
    add("--channel-axis", type=int, metavar="N", help="of a bare array (default: -3)")
    add("--dtype", choices=["float32"], help="write this type, and do not round")
    add("--report", type=Path, metavar="FILE", help="write the noise and expected error as JSON")
    add("--preview", type=Path, metavar="FILE", help="draw before, after and what was removed")
    add("--overwrite", action="store_true", help="replace existing outputs, but never an input")
    add(
        "--device",
        type=_device,
        default="cpu",
        metavar="D",
        help="such as cuda or cuda:1 (default: cpu)",
    )
    add("--threads", type=_count, metavar="N", help="CPU threads (default: PyTorch's choice)")
    add(
        "--max-pixels",
        type=_count,
        metavar="N",
        help="refuse larger images, counting all channels and frames "
        "(default: 4e8, or 2e10 where files are streamed)",
    )


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _levels(text: str) -> tuple[float, ...]:
    levels = tuple(map(_number, text.split(",")))
    if not all(0 <= level < math.inf for level in levels):
        raise ArgumentTypeError(f"expected numbers >= 0, separated by commas; got {text!r}")
    return levels


def _count(text: str) -> int:
    number = _number(text)
    if not (number >= 1 and number.is_integer()):
        raise ArgumentTypeError(f"expected a positive whole number; got {text!r}")
    return int(number)


def _device(text: str) -> torch.device:
    try:
        # The solver needs float64, which not every device has.
        torch.zeros(1, dtype=torch.float64, device=text).cpu()
    except Exception as error:  # each missing backend raises a type of its own
        raise ArgumentTypeError(f"cannot use {text!r}: {str(error).splitlines()[0]}") from None
    return torch.device(text)
