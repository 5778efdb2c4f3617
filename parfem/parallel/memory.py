"""Keep a rank's memory near what it uses."""

import ctypes
import resource
import sys

_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)


def peak_bytes() -> int:
    """The most memory that this process has had."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def release_freed_memory() -> None:
    """Hand back what set-up has freed. glibc would keep it, scattered, on top of the solver's."""
    if _trim:
        _trim(0)
