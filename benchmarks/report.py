"""What the benchmark commands share: choosing sections, and printing tables."""

import argparse
from collections.abc import Callable, Iterable, Sequence


def run_sections(description: str, sections: Sequence[Callable[[], None]]) -> None:
    """Run the sections that the command line names, or all of them."""
    by_name = {section.__name__.replace("_", "-"): section for section in sections}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(by_name))
    chosen = parser.parse_args().sections or by_name
    if unknown := set(chosen) - set(by_name):
        parser.error(f"no section {unknown.pop()}; choose from {', '.join(by_name)}")
    for name in chosen:
        by_name[name]()


def table(title: str, header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, a row as soon as it is ready."""
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header)):
        _print_row(row)
    for row in rows:
        _print_row(row)


def _print_row(row: Sequence[object]) -> None:
    cells = (f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in row)
    print("|", " | ".join(cells), "|", flush=True)
