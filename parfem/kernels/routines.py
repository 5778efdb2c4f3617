"""Call the fixed C routines that ship with the package."""

import ctypes
from collections.abc import Callable, Sequence
from importlib.resources import files
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from parfem.kernels.cache import load_library
from parfem.kernels.kernel import address

_FILES = (
    "vectors.h",
    "sparsity.c",
    "product.c",
    "factor.c",
    "differences.c",
    "passes.c",
    "transfer.c",
    "turns.c",
    "shared.c",
)
_NUMBERS = (ctypes.c_double, ctypes.c_int64)
_WORTH_A_CALL = 1000  # entries


class Routines:
    """The functions of this package's C files. Making this is collective; calls are not.

    Integers are passed as int64_t, floats as double, and arrays, structures and None as pointers.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        def source() -> str:
            return "".join((files("parfem.kernels") / "c" / name).read_text() for name in _FILES)

        self._library = load_library(comm, repr(_FILES), source)

    def call(self, function: str, *arguments: Any) -> None:
        getattr(self._library, function)(*map(_as_c, arguments))

    def combination(self, weights: NDArray, arrays: Sequence[NDArray]) -> NDArray:
        """The weighted sum of arrays of doubles, in one pass."""
        if len(arrays[0]) < _WORTH_A_CALL:
            return np.asarray(weights @ np.array(arrays))
        out, places = np.empty(len(arrays[0])), np.array([*map(address, arrays)], dtype=np.uintp)
        self.call("combine", len(out), len(places), weights, places, out)
        return out

    def bound(self, function: str, *arguments: Any) -> Callable[..., None]:
        """The function with its first arguments fixed and kept alive.

        The further ones must be of the same kinds in every call.
        """
        routine, fixed = self._library[function], list(map(_as_c, arguments))
        pointers: list[int] = []

        def call(*further: Any, _kept: object = arguments) -> None:
            if routine.argtypes is None:  # then ctypes converts the numbers itself, and sooner
                kinds = [type(_as_c(argument)) for argument in (*arguments, *further)]
                routine.argtypes = [k if k in _NUMBERS else ctypes.c_void_p for k in kinds]
                pointers.extend(
                    k for k, kind in enumerate(kinds[len(fixed) :]) if kind not in _NUMBERS
                )
            values = list(further)
            for k in pointers:
                values[k] = address(values[k])
            routine(*fixed, *values)

        return call


def _as_c(argument: Any) -> Any:
    if argument is None or isinstance(argument, np.ndarray):
        return ctypes.c_void_p(address(argument))
    if isinstance(argument, ctypes.Structure):
        return ctypes.byref(argument)
    return ctypes.c_double(argument) if isinstance(argument, float) else ctypes.c_int64(argument)
