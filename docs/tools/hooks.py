"""What MkDocs needs beyond `docs/`: the README, the notebooks, their links, and formulas."""

import base64
import html
import json
import posixpath
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
NOTEBOOKS = sorted(path.relative_to(ROOT).as_posix() for path in ROOT.glob("notebooks/*.ipynb"))
PAGES = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "CITATION.cff": "citation.md",
    "LICENSE": "licence.md",
    "torchsure/prior/CREDITS.md": "credits.md",
    "notebooks/README.md": "notebooks/index.md",
    **{path: path.removesuffix(".ipynb") + ".md" for path in NOTEBOOKS},
}
"""The files outside `docs/` that become pages, and their places in the site."""

_LINK = re.compile(r"^```.*?^```|\]\((?!https?:|#)([^)#\s]+)", re.DOTALL | re.MULTILINE)
_FORMULA = re.compile(r'<(div|span) class="arithmatex">\\[\[(](.*?)\\[\])]</\1>', re.DOTALL)


def on_files(files, config):
    """Add the `PAGES`, and the notebooks themselves for download."""
    for source, page in PAGES.items():
        text = (ROOT / source).read_text(encoding="utf-8")
        if source in NOTEBOOKS:
            text, pictures = _notebook_page(Path(source), json.loads(text))
            download = {Path(source).name: (ROOT / source).read_bytes()}
            for name, content in (pictures | download).items():
                files.append(File.generated(config, f"notebooks/{name}", content=content))
            text += f"\n\n[Download this notebook](<{Path(source).name}>)\n"
        elif not source.endswith(".md"):
            text = f"# {source}\n\n```text\n{text}```\n"
        files.append(File.generated(config, page, content=text))
    return files


def on_page_markdown(markdown, page, **_):
    """Links are written to work in the repository; point them at the site's pages."""
    place = page.file.src_uri
    source = next((path for path, own in PAGES.items() if own == place), f"docs/{place}")

    def moved(link):
        if link[1] is None or link[1].startswith("<"):  # code, or a file to download
            return link[0]
        target = posixpath.normpath(posixpath.join(posixpath.dirname(source), link[1]))
        target = PAGES.get(target, target.removeprefix("docs/"))
        return "](" + posixpath.relpath(target, posixpath.dirname(place) or ".")

    return _LINK.sub(moved, markdown)


def on_page_content(content, **_):
    """Formulas become MathML here, so that a reader's browser fetches no script for them."""

    def as_mathml(formula):
        tag, display = formula[1], "block" if formula[1] == "div" else "inline"
        return (
            f'<{tag} class="formula">{convert(html.unescape(formula[2]), display=display)}</{tag}>'
        )

    return _FORMULA.sub(as_mathml, content)


def _notebook_page(path, notebook):
    """Markdown with the stored outputs, and its pictures by their file names."""
    parts, pictures = [], {}
    for cell in notebook["cells"]:
        source = "".join(cell["source"])
        parts.append(f"```python\n{source}\n```" if cell["cell_type"] == "code" else source)
        for output in cell.get("outputs", ()):
            shown = output.get("data", {})
            if kind := next((kind for kind in ("png", "jpeg") if f"image/{kind}" in shown), None):
                name = f"{path.stem}-{len(pictures) + 1}.{kind}"
                pictures[name] = base64.b64decode("".join(shown[f"image/{kind}"]))
                parts.append(f"![What the code above draws]({name})")
            elif text := "".join(output.get("text") or shown.get("text/plain", "")).rstrip():
                parts.append(f"```{{ .text .output .no-copy }}\n{text}\n```")
    return "\n\n".join(parts), pictures
