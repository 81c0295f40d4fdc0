"""A folder imports only from those below it, and the core needs no extra."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import torchsure

PACKAGE = Path(torchsure.__file__).parent
ORDER = [
    {"support"},
    {"artefacts"},
    {"noise"},
    {"transforms"},
    {"risk"},
    {"shrinkage", "patches", "prior"},
    {"denoisers"},
    {"estimators"},
    {"layers", "scenes", "io", "plot"},
    {"api", "cli"},
    {"__init__", "__main__"},
]
RANK = {name: rank for rank, names in enumerate(ORDER) for name in names}


def module_name(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)


MODULES = {module_name(path): path for path in PACKAGE.rglob("*.py")}


def imports_of(module):
    """The package's files that a file imports: anywhere in it, also for typing alone."""
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{module} has a relative import"
            for alias in node.names:
                source = getattr(node, "module", alias.name)
                inner = f"{source}.{alias.name}"
                candidates = [inner, f"{inner}.__init__", source, f"{source}.__init__"]
                yield from [name for name in candidates if name in MODULES][:1]


def test_imports_go_downwards():
    upwards = []
    for module in MODULES:
        for imported in imports_of(module):
            own, other = module.split(".")[1], imported.split(".")[1]
            upwards += [(module, imported)] * (other != own and RANK[other] >= RANK[own])
    assert upwards == []


def test_no_files_import_each_other_in_a_circle():
    graph = {module: set(imports_of(module)) for module in MODULES}
    assert "torchsure.denoisers.tiling" in graph["torchsure.denoisers.base"]
    assert set(TopologicalSorter(graph).static_order()) == set(MODULES)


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
