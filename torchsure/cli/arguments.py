"""The command's flags. Each one, once released, has to work for ever."""

import math
import re
import sys
from argparse import SUPPRESS, ArgumentParser, ArgumentTypeError, BooleanOptionalAction
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NoReturn, get_args

import torch

from torchsure.artefacts.removal import artefacts_named
from torchsure.cli.console import escaped
from torchsure.estimators.registry import DEFAULT_METHOD, methods
from torchsure.noise.model import Kind

DECIMAL_POINT = "a decimal comma is not understood, so write 2.5 rather than 2,5"


@dataclass(frozen=True)
class Options:
    """The arguments of `torchsure denoise`."""

    inputs: list[Path]
    output: str  # as typed, since a final slash names a folder
    sigma: tuple[float, ...] | None
    remove: list[str]
    method: str
    noise: Kind | Literal["auto"]
    mosaic: bool | None
    channel_axis: int | None
    nodata: float | None
    find_fill: bool  # True unless --nodata is given
    dtype: str | None
    report: Path | None
    preview: Path | None
    overwrite: bool
    joint: bool
    frames: Literal["joint", "separate"] | None
    device: torch.device
    precision: Literal["auto", "full"]
    threads: int | None
    workers: int | None
    scheduler: str | None
    max_pixels: int | None


@dataclass(frozen=True)
class Check:
    """The arguments of `torchsure check`."""

    device: torch.device | None


class UsageError(Exception):
    """Arguments that do not fit together."""


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(escaped(message))


def parse(arguments: Sequence[str] | None) -> Options | Check | None:
    """The arguments of the command, or None for `torchsure methods`."""
    parser = _Parser(
        "torchsure", description="Remove noise from images, with no tuning.", allow_abbrev=False
    )
    commands = parser.add_subparsers(dest="command", required=True)
    about = (
        "denoise image files, and keep their metadata: PNG, JPEG, WebP, BMP, TIFF, .npy, GeoTIFF, "
        "JPEG 2000, ENVI, VRT and all else that GDAL reads, netCDF, Zarr, MRC, NIfTI, FITS"
    )
    _add_flags(commands.add_parser("denoise", help=about, description=about, allow_abbrev=False))
    commands.add_parser("methods", help="list the methods, and when to choose each")
    about = "run every method on a device, and compare it with the CPU"
    commands.add_parser("check", help=about, description=about, allow_abbrev=False).add_argument(
        "--device",
        type=_device,
        metavar="D",
        help="such as cuda:1 or mps (default: the GPU if there is one, else cpu)",
    )
    values = vars(parser.parse_args(_with_nodata_attached(arguments)))
    if values.get("device") and not values.get("scheduler"):  # else it is another machine's
        try:
            usable(values["device"])
        except UsageError as error:
            parser.error(f"argument --device: {error}")
    if (command := values.pop("command")) != "denoise":
        return Check(**values) if command == "check" else None
    find_fill = "nodata" not in values
    values.setdefault("nodata", None)
    return Options(**values, find_fill=find_fill)


def _with_nodata_attached(arguments: Sequence[str] | None) -> list[str]:
    """argparse would take a value such as -3.4e38 or -inf for a flag."""
    words = iter(sys.argv[1:] if arguments is None else arguments)
    return [f"{word}={next(words, '')}" if word == "--nodata" else word for word in words]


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
        "--mosaic",
        action=BooleanOptionalAction,
        help="whether a single plane is a raw frame behind a 2x2 colour filter "
        "(default: recognise it, if the noise is estimated)",
    )
    add(
        "--method",
        choices=methods(),
        default=DEFAULT_METHOD,
        metavar="M",
        help="see `torchsure methods` (default: %(default)s)",
    )
    add(
        "--remove",
        type=_artefacts,
        action="extend",
        default=[],
        metavar="WHAT",
        help="take out stripes, spikes, or stripes,spikes first",
    )
    add("--joint", action="store_true", help="treat the files as the bands of one scene")
    add(
        "--frames",
        choices=("joint", "separate"),
        help="denoise the frames of a stack together, or one by one "
        "(default: together, if the file calls their axis depth or time)",
    )
    add(
        "--nodata",
        type=_nodata,
        default=SUPPRESS,
        metavar="V",
        help="the value of missing pixels, or none (default: the file's, and a fill at the border)",
    )
    add("--channel-axis", type=int, metavar="N", help="of a bare array (default: -3)")
    add("--dtype", choices=["float32"], help="write this type, and do not round")
    add("--report", type=Path, metavar="FILE", help="write the noise and expected error as JSON")
    add("--preview", type=Path, metavar="FILE", help="draw the result, and the noise")
    add("--overwrite", action="store_true", help="replace existing outputs, but never an input")
    add(
        "--device",
        type=_device,
        default="cpu",
        metavar="D",
        help="such as cuda or cuda:1 (default: cpu)",
    )
    add(
        "--precision",
        choices=("auto", "full"),
        default="auto",
        help="auto runs the network in 16 bits where the device gains by it (default: auto)",
    )
    add(
        "--threads", type=_count, metavar="N", help="CPU threads of this process, or of each worker"
    )
    cluster = parser.add_mutually_exclusive_group().add_argument
    cluster("--workers", type=_count, metavar="N", help="compute in N processes on this machine")
    cluster(
        "--scheduler",
        type=_address,
        metavar="ADDRESS",
        help="compute on your Dask cluster, such as tcp://head-node:8786",
    )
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
    if re.search(r",0\d", text):  # no level starts so
        raise ArgumentTypeError(f"{DECIMAL_POINT}; got {text!r}")
    return levels


def _artefacts(text: str) -> tuple[str, ...]:
    try:
        return artefacts_named(name.strip() for name in text.split(","))
    except ValueError as error:
        raise ArgumentTypeError(str(error)) from None


def _nodata(text: str) -> float | None:
    try:
        return None if text.lower() == "none" else float(text)
    except ValueError:
        advice = f"; {DECIMAL_POINT}" * ("," in text)
        raise ArgumentTypeError(f"expected one number, or none{advice}; got {text!r}") from None


def _count(text: str) -> int:
    number = _number(text)
    if not (number >= 1 and number.is_integer()):
        raise ArgumentTypeError(f"expected a positive whole number; got {text!r}")
    return int(number)


def _address(text: str) -> str:
    if not re.fullmatch(r"(\w+://)?[^/\s]+:\d+", text):
        raise ArgumentTypeError(f"expected HOST:PORT or PROTOCOL://HOST:PORT; got {text!r}")
    return text


def _device(text: str) -> torch.device:
    try:
        return torch.device(text)
    except RuntimeError as error:
        raise ArgumentTypeError(f"cannot use {text!r}: {error}") from None


def usable(device: torch.device) -> torch.device:
    """`device`, if this machine can compute on it."""
    try:
        torch.zeros(1, device=device).cpu()
    except Exception as error:  # each missing backend raises a type of its own
        raise UsageError(f"cannot use '{device}': {str(error).splitlines()[0]}") from None
    return device
