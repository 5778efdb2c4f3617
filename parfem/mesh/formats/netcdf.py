"""The variables of a netCDF file.

The netCDF library brings an HDF5 of its own, which clashes with a parallel h5py. Version 4 files
are HDF5 files, and the classic formats are a short header before plain arrays.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parfem.mesh.formats.hdf5 import open_hdf5

_TYPES = dict(enumerate(["i1", "S1", "i2", "i4", "f4", "f8", "u1", "u2", "u4", "i8", "u8"], 1))


@contextmanager
def open_netcdf(path: Path) -> Iterator[Any]:
    """A mapping of variables by name. Each gives its values by `[()]` and has `attrs`.

    Dimensions are among them, as in version 4, with their length as their `shape`.
    """
    with path.open("rb") as file:
        classic = file.read(3) == b"CDF"
    if classic:
        yield _Header(np.memmap(path, mode="r")).variables()
    else:
        with open_hdf5(path) as file:
            yield file


@dataclass(frozen=True)
class _Variable:
    values: NDArray
    attrs: dict[str, Any]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def __getitem__(self, index: Any) -> NDArray:
        return np.array(self.values[index])


class _Header:
    """Formats CDF-1, CDF-2 (64-bit offsets) and CDF-5 (64-bit data)."""

    def __init__(self, octets: NDArray[np.uint8]) -> None:
        self._octets, self._position = octets, 4
        self._count_size, self._offset_size = {1: (4, 4), 2: (4, 8), 5: (8, 8)}[int(octets[3])]

    def variables(self) -> dict[str, _Variable]:
        """Those of fixed size. The others hold results, one record for each time."""
        self._count()
        dimensions = [(self._name(), self._count()) for _ in self._list()]
        lengths = [length for _, length in dimensions]
        self._attributes()
        found = {name: _Variable(np.broadcast_to(0, size), {}) for name, size in dimensions}
        for _ in self._list():
            name = self._name()
            shape = [lengths[self._count()] for _ in range(self._count())]
            attributes, dtype = self._attributes(), self._type()
            self._count()
            start = self._integer(self._offset_size)
            if 0 not in shape:
                values = self._at(start, math.prod(shape) * dtype.itemsize).view(dtype)
                found[name] = _Variable(values.reshape(shape), attributes)
        return found

    def _attributes(self) -> dict[str, bytes]:
        found = {}
        for _ in self._list():
            name, dtype = self._name(), self._type()
            found[name] = self._bytes(self._count() * dtype.itemsize)
        return found

    def _list(self) -> range:
        self._integer(4)
        return range(self._count())

    def _type(self) -> np.dtype:
        return np.dtype(">" + _TYPES[self._integer(4)])

    def _name(self) -> str:
        return self._bytes(self._count()).decode()

    def _count(self) -> int:
        return self._integer(self._count_size)

    def _integer(self, size: int) -> int:
        return int.from_bytes(self._bytes(size), "big")

    def _bytes(self, size: int) -> bytes:
        found = self._at(self._position, size).tobytes()
        self._position += size + -size % 4
        return found

    def _at(self, start: int, size: int) -> NDArray[np.uint8]:
        if start + size > len(self._octets):
            raise EOFError("it ends too early")
        return self._octets[start : start + size]
