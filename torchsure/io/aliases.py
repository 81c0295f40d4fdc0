"""Other names for files, for libraries that take only UTF-8, in names and in headers."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from torchsure.io.sidecars import header_text, raw_header


@contextmanager
def readable_alias(path: Path) -> Iterator[Path]:
    """`path`; or if need be, a link to it among links to its siblings, with a UTF-8 header."""
    path, header = path.absolute(), raw_header(path)
    text = header_text(header).encode() if header else b""
    recoded = header if header and text != header.read_bytes() else None
    if percent_encoded(str(path)) == str(path) and not recoded:
        yield path
        return
    with TemporaryDirectory(prefix="torchsure-") as folder:
        for file in path.parent.iterdir():
            Path(folder, percent_encoded(file.name)).symlink_to(file)
        if recoded:
            copy = Path(folder, percent_encoded(recoded.name))
            copy.unlink()
            copy.write_bytes(text)
        yield Path(folder, percent_encoded(path.name))


@contextmanager
def writable_alias(path: Path) -> Iterator[Path]:
    """A name under which to write `path`, which has a folder of its own, and its sidecars."""
    path = path.absolute()
    if percent_encoded(str(path)) == str(path):
        yield path
        return
    with TemporaryDirectory(prefix="torchsure-") as folder:
        (link := Path(folder, "staged")).symlink_to(path.parent)
        yield link / percent_encoded(path.name)
    for file in list(path.parent.iterdir()):
        name = file.name.replace(percent_encoded(path.name), path.name)
        file.rename(file.with_name(name.replace(percent_encoded(path.stem), path.stem)))


def percent_encoded(name: str) -> str:
    """A name as its alias has it: with %XX for each byte that is not UTF-8."""
    return re.sub("[\udc80-\udcff]", lambda byte: f"%{ord(byte[0]) & 0xFF:02X}", name)
