"""Time and memory."""

import json
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median

CACHE = Path("out/rivals.json")


def remembered(key: str, score: Callable[[], object]):
    """A rival's `score`, which takes minutes, is computed once; delete `CACHE` to run it again."""
    known = json.loads(CACHE.read_text()) if CACHE.exists() else {}
    if key not in known:
        known[key] = score()
        CACHE.parent.mkdir(exist_ok=True)
        CACHE.write_text(json.dumps(known, indent=1))
    return known[key]


def seconds(
    *functions: Callable[[], object],
    repeats: int = 9,
    clock: Callable[[], float] = time.perf_counter,
) -> list[float]:
    """The median time of each function. They take turns, so a busy moment hits all alike."""
    times = [[] for _ in functions]
    for turn in range(repeats + 1):
        for own, function in zip(times, functions, strict=True):
            start = clock()
            function()
            own += [clock() - start] * bool(turn)
    return [median(own) for own in times]


def once(function: Callable[[], object]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def peak_megabytes() -> float:
    """This process's largest resident size so far. Linux only."""
    with open("/proc/self/status") as status:  # noqa: PTH123
        return (
            next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 / 1e6
        )


def megabytes(statement: str) -> float:
    """The peak memory of `statement` in a new process, above that of importing torchsure."""
    program = (
        "import torch, torchsure as ts; from benchmarks.measure import peak_megabytes as peak\n"
        f"before = peak()\n{statement}\nprint(peak() - before)"
    )
    return float(python("-c", program).split()[-1])


def python(*arguments: str) -> str:
    return subprocess.run(
        [sys.executable, *arguments], check=True, stdout=subprocess.PIPE, text=True
    ).stdout
