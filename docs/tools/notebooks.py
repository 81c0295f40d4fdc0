"""Runs the notebooks that are named, or all, and stores their outputs with small pictures."""

import base64
import re
import sys
from io import BytesIO
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

WIDEST = 900
_WARNING = re.compile(r"^.+:\d+: (\w*Warning: .*\n)(?:  .*\n)?", re.MULTILINE)
"""Only its message is stored, since its place is a local path."""


def smaller(encoded):
    """The data of an output, from a PNG in base64. Noise needs JPEG; a chart is smaller as PNG."""
    picture = Image.open(BytesIO(base64.b64decode(encoded))).convert("RGB")
    picture.thumbnail((WIDEST, 2 * WIDEST), Image.Resampling.LANCZOS)
    png, jpeg = BytesIO(), BytesIO()
    picture.quantize(256).save(png, "PNG", optimize=True)
    picture.save(jpeg, "JPEG", quality=80, optimize=True)
    kind, file = ("png", png) if png.tell() < jpeg.tell() else ("jpeg", jpeg)
    return {f"image/{kind}": base64.b64encode(file.getvalue()).decode()}


def refresh(path):
    """Run one notebook, and write it back."""
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, record_timing=False, coalesce_streams=True).execute()
    notebook.metadata.pop("language_info", None)
    for cell in notebook.cells:
        for output in cell.get("outputs", ()):
            if output.get("name") == "stderr":
                output.text = _WARNING.sub(r"\1", output.text)
            if "image/png" in output.get("data", ()):
                output.data = smaller(output.data["image/png"])
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for path in sys.argv[1:] or sorted(Path(__file__).parents[2].glob("notebooks/*.ipynb")):
        print(path)
        refresh(path)
