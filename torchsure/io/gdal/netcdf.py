"""The length that a classic netCDF file should have. Its library reads a missing end as zeros."""

from math import prod
from typing import IO

_VALUE_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))
_ALIGNMENT = 4


def promised_length(file: IO[bytes]) -> int:
    """Where the last variable ends, less any padding; 0 for netCDF-4, which checks that itself."""
    if file.read(3) != b"CDF":
        return 0
    version = file.read(1)[0]

    def number(size: int = 8 if version == 5 else 4) -> int:
        return int.from_bytes(file.read(size), signed=True)

    def skip(size: int) -> None:
        file.seek(size + -size % _ALIGNMENT, 1)

    def entries() -> range:
        skip(4)  # the kind of list
        return range(number())

    def skip_attributes() -> None:
        for _ in entries():
            skip(number())
            skip(_VALUE_BYTES[number(4)] * number())

    records, lengths, fixed, growing = number(), [], [0], []
    for _ in entries():
        skip(number())
        lengths.append(number())  # 0 for the dimension of the records
    skip_attributes()
    for _ in entries():
        skip(number())
        sides = [lengths[number()] for _ in range(number())]
        skip_attributes()
        size = _VALUE_BYTES[number(4)] * prod(filter(None, sides))
        number()  # the size again, padded
        start = number(4 if version == 1 else 8)
        if 0 in sides:
            growing.append((start, size))
        else:
            fixed.append(start + size)
    record = sum(size + -size % _ALIGNMENT * (len(growing) > 1) for _, size in growing)
    return max(fixed + [start + (records - 1) * record + size for start, size in growing])
