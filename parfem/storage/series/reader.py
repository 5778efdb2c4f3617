"""Read the frames of a series back, on one rank."""

import json
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from parfem.parallel.errors import InputError
from parfem.storage.series.cells import file_cells
from parfem.storage.series.index import RANK, Entry, read_entries

Source = Callable[[], NDArray]


class UnreadableFrameError(InputError):
    """A frame's files are gone or damaged."""


@dataclass(frozen=True, eq=False)
class StoredMesh:
    """The solver's cells, each with its points in the order of `cells.lattice`."""

    cell_type: str
    degree: int
    points: NDArray[np.float64]
    cells: NDArray
    ranks: NDArray


class StoredFrame:
    """A frame whose arrays are read when asked for. `shapes` names its fields."""

    def __init__(self, index: Path, entry: Entry) -> None:
        self.time, self._index = entry.time, index
        self._fields: dict[str, tuple[bool, Source]] = {}
        self._mesh_name: str | None = None
        find = self._find_in_hdf5 if index.suffix.lower() == ".xdmf" else self._find_in_vtu
        self._facts = self._guarded(lambda: json.loads(find(ElementTree.fromstring(entry.line))))
        self.gdim: int = self._facts["gdim"]
        self.shapes = {name: tuple(shape) for name, shape in self._facts["shapes"].items()}
        self._pattern = file_cells(self._facts["cell"], self._facts["degree"])

    def _guarded(self, read: Callable[[], Any]) -> Any:
        try:
            return read()
        except (OSError, ValueError, LookupError, ElementTree.ParseError) as error:
            raise UnreadableFrameError(
                f"cannot read the frame at t = {self.time:g} of {self._index}: {error}"
            ) from error

    def _find_in_hdf5(self, grid: Any) -> str:
        def source(parent: Any) -> Source:
            name, dataset = parent[0].text.split(":")
            return partial(_read_dataset, self._index.parent / name, dataset)

        for item in grid.iter("Attribute"):
            self._fields[item.get("Name")] = item.get("Center") == "Cell", source(item)
        self._points, self._cells = source(grid.find("Geometry")), source(grid.find("Topology"))
        self._mesh_name = str(self._index.parent / grid.find("Geometry")[0].text)
        return grid.find("Information").get("Value")

    def _find_in_vtu(self, entry: Any) -> str:
        path, head = self._index.parent / entry.get("file"), b""
        with open(path, "rb") as file:
            while not (line := file.readline(1 << 20)).startswith(b"<AppendedData"):
                if not line.startswith(b"<"):
                    raise ValueError(f"{path.name} is damaged")
                head += line
            start = file.tell() + 1
        root: Any = ElementTree.fromstring(head + b"</VTKFile>")

        def source(item: Any) -> Source:
            return partial(_read_appended, path, start + int(item.get("offset")), item.get("type"))

        for section in ("PointData", "CellData"):
            for item in root.find(f".//{section}"):
                self._fields[item.get("Name")] = section == "CellData", source(item)
        self._points = source(root.find(".//Points")[0])
        self._cells = source(root.find(".//Cells")[0])
        return root.get("parfem")

    def field(self, name: str) -> tuple[bool, NDArray[np.float64]]:
        """Whether a field has a value for each cell, not each point; and those, unpadded."""
        cellwise, source = self._fields[name]
        shape = self.shapes.get(name, ())
        values = self._guarded(source).reshape(-1, *[3] * len(shape))
        return cellwise, values[:: len(self._pattern) if cellwise else 1, *map(slice, shape)]

    def mesh_key(self) -> object:
        """What frames on the same mesh have in common."""
        arrays = (self._points, self._cells, self._fields[RANK][1])
        return self._mesh_name or tuple(zlib.crc32(self._guarded(source)) for source in arrays)

    def mesh(self) -> StoredMesh:
        split = self._guarded(self._cells).reshape(-1, self._pattern.size)
        cells = np.empty((len(split), self._pattern.max() + 1), dtype=split.dtype)
        cells[:, self._pattern.ravel()] = split
        points = self._guarded(self._points).reshape(-1, 3)[:, : self.gdim]
        ranks = np.zeros(len(cells), dtype=int) if RANK in self.shapes else self.field(RANK)[1]
        return StoredMesh(self._facts["cell"], self._facts["degree"], points, cells, ranks)


def _read_dataset(path: Path, name: str) -> NDArray:
    import h5py

    with open(path, "rb") as source, h5py.File(source, "r") as file:
        return file[name][()]


def _read_appended(path: Path, offset: int, kind: str) -> NDArray:
    with open(path, "rb") as file:
        file.seek(offset)
        size = int.from_bytes(file.read(8), "little")
        content = file.read(min(size, path.stat().st_size))
    if not size or len(content) < size:
        raise ValueError(f"{path.name} is cut short")
    return np.frombuffer(content, dtype=np.dtype(kind.lower()).newbyteorder("<"))


def list_frames(indices: list[Path]) -> list[tuple[Path, Entry]]:
    """The frames of a series in order of time, of which each format may hold some."""
    found = {entry.time: (index, entry) for index in indices for entry in read_entries(index)}
    return [found[time] for time in sorted(found)]
