"""The syntax of VTK's XML files, whose arrays are text, base64 or appended bytes."""

import base64
import lzma
import re
import zlib
from collections.abc import Callable
from itertools import pairwise
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from parfem.mesh.formats.decoding import damaged, parse_numbers, xml_text
from parfem.mesh.formats.partitions import VTK_CURE
from parfem.mesh.formats.vtk.dataset import POLYGON, POLYLINE, POLYVERTEX, STRIP, Dataset
from parfem.parallel.errors import InputError

# In the order in which cell data counts their cells.
_POLYDATA = {"Verts": POLYVERTEX, "Lines": POLYLINE, "Polys": POLYGON, "Strips": STRIP}
_UNPACKERS: dict[str, Callable[[bytes], bytes]] = {
    "vtkZLibDataCompressor": zlib.decompress,
    "vtkLZMADataCompressor": lzma.decompress,
}
_NUMERIC = re.compile(r"U?Int\d+|Float\d+")


def parse(data: bytes) -> Dataset:
    arrays = _Arrays(data)
    kind, dataset = arrays.root.get("type", ""), Dataset()
    pieces = arrays.root.findall("*/Piece")
    if len(pieces) > 1:
        raise InputError(f"it is in several pieces, or partitions; {VTK_CURE}")
    if not pieces:
        return dataset
    piece = pieces[0]
    if (points := piece.find("Points/DataArray")) is not None:
        dataset.points = arrays.values(points).reshape(-1, int(points.get("NumberOfComponents", 3)))
    if kind in ("UnstructuredGrid", "PolyData"):
        for section in ["Cells"] if kind == "UnstructuredGrid" else _POLYDATA:
            if count := int(piece.get(f"NumberOf{section}", 0)):
                named = {item.get("Name"): item for item in piece.findall(f"{section}/DataArray")}
                ends, nodes = arrays.values(named["offsets"]), arrays.values(named["connectivity"])
                if len(ends) != count:
                    raise damaged(f"its {section} are not as many as NumberOf{section} says")
                types = _POLYDATA.get(section) or arrays.values(named["types"])
                dataset.add_cells(types, np.diff(ends.astype(np.int64), prepend=0), nodes)
    elif kind in ("ImageData", "RectilinearGrid", "StructuredGrid"):
        _add_grid(dataset, arrays, arrays.root.findall(kind)[0], piece)
    else:
        raise InputError(f"VTK's type {kind!r} is not supported; save it as an unstructured grid")
    for item in piece.findall("CellData/DataArray"):
        if _NUMERIC.fullmatch(item.get("type", "")) and item.get("NumberOfComponents", "1") in "1":
            dataset.cell_data[item.get("Name", "tags")] = arrays.values(item)
    return dataset


def _add_grid(dataset: Dataset, arrays: "_Arrays", grid: Element, piece: Element) -> None:
    def numbers(element: Element, name: str, default: str = "") -> NDArray:
        return np.array(element.get(name, default).split(), dtype=float)

    lower, upper = numbers(piece, "Extent").astype(np.int64).reshape(3, 2).T
    if grid.tag == "RectilinearGrid":
        dataset.span([arrays.values(item) for item in piece.findall("Coordinates/DataArray")])
    elif grid.tag == "ImageData":
        dataset.span(list(map(np.arange, lower, upper + 1)))
        turn = numbers(grid, "Direction", "1 0 0 0 1 0 0 0 1").reshape(3, 3)
        steps = dataset.points * numbers(grid, "Spacing", "1 1 1")
        dataset.points = numbers(grid, "Origin", "0 0 0") + steps @ turn.T
    dataset.add_grid_cells(upper + 1 - lower)


class _Arrays:
    def __init__(self, data: bytes) -> None:
        self._appended, self._raw = memoryview(b""), False
        if opening := re.search(rb"<AppendedData([^>]*)>\s*_", data):
            self._appended, self._raw = memoryview(data)[opening.end() :], b"raw" in opening[1]
            data = data[: opening.start()] + b"</VTKFile>"
        self.root = ElementTree.fromstring(xml_text(data))
        self._big_endian = self.root.get("byte_order") == "BigEndian"
        self._count = self._dtype(self.root.get("header_type", "UInt32"))

    def _dtype(self, name: str) -> np.dtype:
        if not _NUMERIC.fullmatch(name):
            raise InputError(f"VTK has no numbers of type {name!r}; correct it")
        return np.dtype(name.lower()).newbyteorder(">" if self._big_endian else "<")

    def values(self, item: Element) -> NDArray:
        dtype, form = self._dtype(item.attrib["type"]), item.get("format", "ascii").lower()
        # The values may follow notes on the array.
        text = "".join([item.text or "", *(note.tail or "" for note in item)]).encode()
        if form == "ascii":
            values = parse_numbers(text, float if dtype.kind == "f" else int)
            return values.astype(dtype.newbyteorder("=")) if dtype.kind == "f" else values
        if form == "appended":
            content = self._content(self._appended[int(item.attrib["offset"]) :], self._raw)
        else:
            content = self._content(memoryview(b"".join(text.split())), False)
        return np.frombuffer(content, dtype).astype(dtype.newbyteorder("="))

    def _content(self, stored: memoryview, raw: bool) -> bytes:
        """An array's bytes follow their count, or else a table of their compressed blocks."""

        def first(size: int) -> bytes:
            found = bytes(stored[:size]) if raw else _decoded(stored, size)
            if len(found) < size:
                raise EOFError
            return found

        width = self._count.itemsize
        count = int(np.frombuffer(first(width), self._count)[0])
        if not (compressor := self.root.get("compressor")):
            return first(width + count)[width:]
        if compressor not in _UNPACKERS:
            raise InputError(f"{compressor} is not supported; save it with ZLib, or uncompressed")
        table = (3 + count) * width
        ends = np.cumsum([table, *np.frombuffer(first(table), self._count)[3:].tolist()]).tolist()
        blocks = first(ends[-1])
        return b"".join(_UNPACKERS[compressor](blocks[a:b]) for a, b in pairwise(ends))


def _decoded(text: memoryview, size: int) -> bytes:
    """The first bytes of base64, whose head may have been encoded, and padded, on its own."""
    runs = re.findall(rb"[^=]+=*", text[: (size + 2) // 3 * 4 + 4])
    decoded = b""
    for run in runs:
        if len(decoded) < size:
            decoded += base64.b64decode(run[: (size - len(decoded) + 2) // 3 * 4])
    return decoded[:size]
