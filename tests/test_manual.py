"""The examples of the README, the docs, the docstrings and the notebooks run."""

import doctest
import importlib
import re
import shlex
import tomllib
from pathlib import Path

import nbformat
import pytest
import torch
from nbclient import NotebookClient

import torchsure as ts
from docs.tools import gallery
from torchsure import plot
from torchsure.cli.arguments import parse

ROOT = Path(__file__).parents[1]
PAGES = sorted(
    path for place in ("", "docs/**/", "notebooks/") for path in ROOT.glob(f"{place}*.md")
)
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
WITH_DOCTESTS = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted(ROOT.glob("torchsure/**/*.py"))
    if ">>> " in path.read_text()
]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
SMALL = {r"^size = \d+": "size = 64", r"^(steps|frames) = \d+": r"\1 = 4"}


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if EXAMPLE.search(page.read_text()) and page != gallery.PAGE],
    ids=lambda page: page.name,
)
def test_the_examples_of_a_page_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    names = {}
    for example in EXAMPLE.findall(page.read_text()):
        exec(compile(example, page.name, "exec"), names)


@pytest.mark.parametrize("name", gallery.SIMULATIONS)
def test_a_call_of_the_gallery_smooths_its_capture(name):
    noisy, clean = map(torch.as_tensor, gallery.before_and_after(name, size=64))
    assert clean.shape == noisy.shape
    assert clean.diff(dim=-2).abs().mean() < noisy.diff(dim=-2).abs().mean()


def test_the_commands_of_the_gallery_are_understood():
    commands = re.findall(r"^torchsure (.*)", gallery.PAGE.read_text(), re.MULTILINE)
    assert len([parse(shlex.split(command)) for command in commands]) >= len(gallery.SIMULATIONS)


@pytest.mark.parametrize("module", WITH_DOCTESTS)
def test_the_examples_of_docstrings_give_what_they_show(module):
    torch.manual_seed(0)
    outcome = doctest.testmod(importlib.import_module(module), globs={"torch": torch, "ts": ts})
    assert outcome.attempted
    assert not outcome.failed


def test_the_reference_has_every_public_name():
    pages = "".join(page.read_text() for page in ROOT.glob("docs/reference/*.md"))
    shown = set(re.findall(r"^::: \S+\.(\w+)$", pages, re.MULTILINE))
    public = {name for module in (ts, ts.layers, ts.transforms, plot) for name in module.__all__}
    assert shown == (public - {"layers", "transforms"}) | {"BandDenoiser", "Rule"}


def test_the_citation_has_the_version_of_the_package():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_with_its_outputs(path):
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert any(cell.outputs for cell in cells)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_at_a_small_size_and_draws(path, tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    notebook = nbformat.read(path, 4)
    for cell in notebook.cells:
        for usual, small in SMALL.items():
            cell.source = re.sub(usual, small, cell.source, flags=re.MULTILINE)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)
