"""Keep a long job's resident memory near what it uses."""

import ctypes
import sys


def release_freed_memory() -> None:
    """Hand the C library's free pages back to the system, where that library is glibc.

    It reuses aligned blocks of tens of megabytes badly: over a large scene, a network's freed
    features would pile up to more than a gigabyte.
    """
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
