"""Frames for a PVD series: one .vtu file each, whatever the number of ranks."""

import struct
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from parfem.storage.blocks import Rows, Skeleton, write_blocks
from parfem.storage.series.cells import FILE_CELLS
from parfem.storage.series.frame import Attribute, description, quoted
from parfem.storage.series.grid import Grid
from parfem.storage.series.index import RANK

_SECTIONS = ("PointData", "CellData", "Points", "Cells")
_KINDS = {"f": "Float", "i": "Int", "u": "UInt"}
_FOOT = b"\n</AppendedData>\n</VTKFile>\n"

Array = tuple[str, str, Rows]  # its section, its name and its values


class VtuFrames:
    """Writes frames into `folder`."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._grid: Grid | None = None
        self._mesh: list[Array] = []

    def write(self, stem: str, t: float, grid: Grid, fields: Mapping[str, Attribute]) -> str:
        """Write a frame's file and return its line for the index. Collective."""
        if grid is not self._grid:
            self._grid, self._mesh = grid, _mesh_arrays(grid)
        arrays = [(_SECTIONS[field.cellwise], name, field.rows) for name, field in fields.items()]
        arrays += self._mesh[RANK in fields :]
        skeleton = _skeleton(grid, fields, arrays)
        places = zip(arrays, skeleton.offsets, strict=True)
        blocks = [values.block(offset) for (*_, values), offset in places]
        write_blocks(grid.mesh.comm, self._folder / f"{stem}.vtu", skeleton, blocks)
        return f'<DataSet timestep="{t!r}" part="0" file="{self._folder.name}/{stem}.vtu"/>'


def _mesh_arrays(grid: Grid) -> list[Array]:
    cells = grid.cells()
    count, size = cells.values.shape
    ends = (cells.start + 1 + np.arange(count, dtype=np.int64)) * size
    types = np.full(count, FILE_CELLS[grid.mesh.cell_type, size][1], dtype=np.uint8)
    flat = Rows(cells.values.ravel(), cells.start * size, cells.total * size)
    return [
        ("CellData", RANK, grid.ranks()),
        ("Points", "points", grid.points()),
        ("Cells", "connectivity", flat),
        ("Cells", "offsets", Rows(ends, cells.start, cells.total)),
        ("Cells", "types", Rows(types, cells.start, cells.total)),
    ]


def _skeleton(grid: Grid, fields: Mapping[str, Attribute], arrays: list[Array]) -> Skeleton:
    sizes = [rows.total * rows.row_bytes for *_, rows in arrays]
    starts = np.cumsum([0, *(8 + size for size in sizes)]).tolist()  # each begins with its size
    totals = {section: rows.total for section, _, rows in arrays}
    lines = [
        '<?xml version="1.0" encoding="utf-8"?>',
        '<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" '
        f'header_type="UInt64" parfem={description(grid, fields)}>',
        "<UnstructuredGrid>",
        f'<Piece NumberOfPoints="{totals["Points"]}" NumberOfCells="{totals["Cells"]}">',
    ]
    for section in _SECTIONS:
        lines.append(f"<{section}{_active(section, fields)}>")
        lines += [
            f'<DataArray type="{_KINDS[rows.values.dtype.kind]}{8 * rows.values.itemsize}" '
            f'Name={quoted(name)} NumberOfComponents="{rows.row_bytes // rows.values.itemsize}" '
            f'format="appended" offset="{start}"/>'
            for (its_section, name, rows), start in zip(arrays, starts, strict=False)
            if its_section == section
        ]
        lines.append(f"</{section}>")
    head = "\n".join([*lines, "</Piece>", "</UnstructuredGrid>", '<AppendedData encoding="raw">'])
    pieces = [(0, f"{head}\n_".encode())]
    starts = [len(pieces[0][1]) + start for start in starts]
    pieces += [(start, struct.pack("<Q", size)) for start, size in zip(starts, sizes, strict=False)]
    offsets = tuple(start + 8 for start in starts[:-1])
    return Skeleton(starts[-1] + len(_FOOT), (*pieces, (starts[-1], _FOOT)), offsets)


def _active(section: str, fields: Mapping[str, Attribute]) -> str:
    """The section's first scalar, vector and tensor, which filters take unless told otherwise."""
    first: dict[str, str] = {}
    for name, field in fields.items():
        if _SECTIONS[field.cellwise] == section:
            first.setdefault(field.kind, name)
    return "".join(f" {kind}s={quoted(name)}" for kind, name in first.items())
