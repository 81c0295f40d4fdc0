"""A folder imports only from those below it, and the core needs no extra."""

import ast
import subprocess
import sys
from pathlib import Path

import torchsure

PACKAGE = Path(torchsure.__file__).parent
ORDER = [
    {"support"},
    {"noise"},
    {"transforms"},
    {"risk"},
    {"shrinkage"},
    {"denoisers"},
    {"layers", "scenes", "io", "plot"},
    {"api", "cli"},
    {"__init__", "__main__"},
]
RANK = {name: rank for rank, names in enumerate(ORDER) for name in names}


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name.split(".")[1] for name in names if name.startswith("torchsure."))


def test_imports_go_downwards():
    upwards = []
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).with_suffix("").parts[0]
        upwards += [
            (path.name, p) for p in imported_parts(path) if p != own and RANK[p] >= RANK[own]
        ]
    assert upwards == []


def test_importing_loads_no_optional_package():
    program = "import sys, torchsure, torchsure.cli; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    optional = {
        "PIL",
        "tifffile",
        "rasterio",
        "matplotlib",
        "dask",
        "pytorch_wavelets",
        "pkg_resources",
    }
    assert optional.isdisjoint(loaded.stdout.split())
