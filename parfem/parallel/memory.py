"""Keep a rank's memory near what it uses."""

import ctypes

_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)


def release_freed_memory() -> None:
    """Hand back what set-up has freed. glibc would keep it, scattered, on top of the solver's."""
    if _trim:
        _trim(0)
