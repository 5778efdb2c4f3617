"""The syntax of .vtk files: lines of keywords, each before its numbers in text or binary."""

import re

import numpy as np
from numpy.typing import NDArray

from parfem.mesh.formats.decoding import damaged, decode_name, line_at, parse_numbers, unix_lines
from parfem.mesh.formats.vtk.dataset import POLYGON, POLYLINE, POLYVERTEX, STRIP, Dataset
from parfem.parallel.errors import InputError

_TYPES = {
    **dict.fromkeys(["char", "signed_char", "vtktypeint8"], "i1"),
    **dict.fromkeys(["unsigned_char", "vtktypeuint8", "bit"], "u1"),
    **dict.fromkeys(["short", "vtktypeint16"], "i2"),
    **dict.fromkeys(["unsigned_short", "vtktypeuint16"], "u2"),
    **dict.fromkeys(["int", "vtkidtype", "vtktypeint32"], "i4"),
    **dict.fromkeys(["unsigned_int", "vtktypeuint32"], "u4"),
    **dict.fromkeys(["long", "vtktypeint64"], "i8"),
    **dict.fromkeys(["unsigned_long", "vtktypeuint64"], "u8"),
    **dict.fromkeys(["float", "vtktypefloat32"], "f4"),
    **dict.fromkeys(["double", "vtktypefloat64"], "f8"),
}
# In the order in which cell data counts their cells.
_POLYDATA = {
    "VERTICES": POLYVERTEX,
    "LINES": POLYLINE,
    "POLYGONS": POLYGON,
    "TRIANGLE_STRIPS": STRIP,
}
_COMPONENTS = {
    **dict.fromkeys(["GLOBAL_IDS", "PEDIGREE_IDS", "EDGE_FLAGS"], 1),
    **{"VECTORS": 3, "NORMALS": 3, "TENSORS6": 6, "TENSORS": 9},
}
_HEADER = re.compile(rb"\s*#\s*vtk.*\n(?:.*\n)??\s*(ascii|binary)\s+dataset\s+(\w+)", re.IGNORECASE)
_LINE = re.compile(rb"\s*(.*)\n?")
_BLANK_LINE = re.compile(rb"\n[ \t\r]*\n|\Z")
_TEXT_AT_ONCE = 1 << 22


def parse(data: bytes) -> Dataset:
    if not re.search(rb"[\r\n]\s*binary\s+dataset", data[:1000], re.IGNORECASE):
        data = unix_lines(data)
    if not (header := _HEADER.match(data)):
        raise InputError(
            "it does not begin as a VTK file does, with `# vtk`, a title, ASCII or BINARY, and "
            "DATASET; export it again"
        )
    stream = _Stream(data, header.end(), header[1].upper() == b"BINARY")
    return _Parser(stream).parse(header[2].decode().upper())


class _Stream:
    def __init__(self, data: bytes, position: int, binary: bool) -> None:
        self._data, self._position, self.binary = data, position, binary
        self._components = 1  # of the last array

    @property
    def where(self) -> str:
        return f"line {line_at(self._data, self._position - 1)}"

    def _line(self) -> re.Match[bytes]:
        line = _LINE.match(self._data, self._position)
        assert line
        return line

    def words(self, at_least: int = 0) -> list[str]:
        """The next line, past any notes on the array before it."""
        while self.is_at("METADATA"):
            self._position = self._line().end()
            if self.is_at("COMPONENT_NAMES"):
                self._position = self._line().end()
                self._skip_strings(self._components, counted=False)
            end = _BLANK_LINE.search(self._data, self._position - 1)
            self._position = end.end() if end else len(self._data)
        line = self._line()
        self._position, words = line.end(), decode_name(line[1]).split()
        if len(words) < at_least:
            raise EOFError
        return words

    def is_at(self, keyword: str) -> bool:
        return self._line()[1][: len(keyword)].upper() == keyword.encode()

    def values(self, rows: int, kind: str, components: int = 1) -> NDArray:
        count, self._components = rows * components, components
        if kind.lower() in ("string", "utf8_string", "variant"):
            self._skip_strings(count, self.binary and kind.lower() != "variant")
            return np.zeros(0)
        if kind.lower() not in _TYPES or count < 0:
            raise InputError(f"{self.where}: VTK has no array of {count} {kind}; correct it")
        dtype = np.dtype(">" + _TYPES[kind.lower()])
        if not self.binary:
            values = self._text_values(count)
            # Nodes that the file calls floats are rounded to them, as VTK does.
            return values.astype(dtype.newbyteorder("=")) if dtype.kind == "f" else _whole(values)
        if kind.lower() == "bit":
            return np.unpackbits(self._binary_values(-(-count // 8), dtype))[:count]
        return self._binary_values(count, dtype)

    def _binary_values(self, count: int, dtype: np.dtype) -> NDArray:
        start, self._position = self._position, self._position + count * dtype.itemsize
        if self._position > len(self._data):
            raise EOFError
        return np.frombuffer(self._data, dtype, count, start).astype(dtype.newbyteorder("="))

    def _text_values(self, count: int) -> NDArray:
        start, left = self._position, count
        while left:
            size = min(_TEXT_AT_ONCE, 32 * left)
            if not (text := self._data[self._position : self._position + size + 1]):
                raise EOFError
            blank = np.frombuffer(text.ljust(size + 1), dtype=np.uint8) <= ord(" ")
            ends = np.flatnonzero(~blank[:-1] & blank[1:])[:left] + 1
            left -= len(ends)
            self._position += size if left else int(ends[-1])
        return parse_numbers(self._data[start : self._position], float, line_at(self._data, start))

    def _skip_strings(self, count: int, counted: bool) -> None:
        for _ in range(count):
            if self._position >= len(self._data):
                raise EOFError
            if not counted:
                self._position = self._data.index(b"\n", self._position) + 1
                continue
            # The two highest bits tell how many bytes the length has.
            size = 8 >> (self._data[self._position] >> 6)
            length = int.from_bytes(self._data[self._position : self._position + size], "big")
            self._position += size + length % (1 << (8 * size - 2))


def _whole(values: NDArray) -> NDArray:
    """Integers, unless the writer has mislabelled its numbers."""
    fitting = ((values == np.rint(values)) & (np.abs(values) < 2.0**63)).all()
    return values.astype(np.int64) if fitting else values


class _Parser:
    def __init__(self, stream: _Stream) -> None:
        self._stream, self._dataset = stream, Dataset()
        self._lists: dict[str, tuple[NDArray, NDArray]] = {}
        self._arrays: dict[str, NDArray] = {"ORIGIN": np.zeros(3), "SPACING": np.ones(3)}
        self._rows, self._attributes = 0, dict[str, NDArray]()

    def parse(self, kind: str) -> Dataset:
        while words := self._stream.words():
            self._section(words[0].upper(), words[1:])
        dataset, arrays = self._dataset, self._arrays
        if kind == "POLYDATA":
            for keyword in filter(self._lists.__contains__, _POLYDATA):
                dataset.add_cells(_POLYDATA[keyword], *self._lists[keyword])
        elif kind == "UNSTRUCTURED_GRID" and "CELLS" in self._lists:
            dataset.add_cells(arrays.get("CELL_TYPES", np.zeros(0)), *self._lists["CELLS"])
        elif kind in ("STRUCTURED_POINTS", "STRUCTURED_GRID", "RECTILINEAR_GRID"):
            counts = arrays["DIMENSIONS"].astype(np.int64)
            if kind == "RECTILINEAR_GRID":
                dataset.span([arrays[f"{axis}_COORDINATES"] for axis in "XYZ"])
            elif kind == "STRUCTURED_POINTS":
                dataset.span([np.arange(count) for count in counts])
                turn = arrays.get("DIRECTION", np.eye(3)).reshape(3, 3)
                dataset.points = arrays["ORIGIN"] + dataset.points * arrays["SPACING"] @ turn.T
            dataset.add_grid_cells(counts)
        elif kind != "UNSTRUCTURED_GRID":
            raise InputError(f"DATASET {kind} is not supported; save it as an unstructured grid")
        return dataset

    def _section(self, keyword: str, given: list[str]) -> None:
        stream = self._stream
        if keyword == "POINTS":
            self._dataset.points = stream.values(int(given[0]), given[1], 3).reshape(-1, 3)
        elif keyword == "CELLS" or keyword in _POLYDATA:
            if keyword in self._lists:
                raise InputError(f"{stream.where}: {keyword} comes twice; join the two lists")
            self._lists[keyword] = self._cells(int(given[0]), int(given[1]))
        elif keyword in ("CELL_TYPES", "X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES"):
            self._arrays[keyword] = stream.values(int(given[0]), [*given, "int"][1])
        elif keyword in ("DIMENSIONS", "ORIGIN", "SPACING", "ASPECT_RATIO", "DIRECTION"):
            self._arrays[keyword.replace("ASPECT_RATIO", "SPACING")] = np.array(given, dtype=float)
        elif keyword in ("CELL_DATA", "POINT_DATA"):
            self._rows = int(given[0])
            self._attributes = self._dataset.cell_data if keyword == "CELL_DATA" else {}
        elif keyword == "FIELD":
            for _ in range(int(given[1])):
                name, *sizes = stream.words(at_least=1)
                if name != "NULL_ARRAY":
                    self._attributes[name] = stream.values(int(sizes[1]), sizes[2], int(sizes[0]))
        else:
            self._attribute(keyword, given)

    def _attribute(self, keyword: str, given: list[str]) -> None:
        stream, rows = self._stream, self._rows
        colour = "unsigned_char" if stream.binary else "float"
        if keyword == "SCALARS":
            if stream.is_at("LOOKUP_TABLE"):
                stream.words()
            self._attributes[given[0]] = stream.values(rows, given[1], int([*given, "1"][2]))
        elif keyword in _COMPONENTS:
            stream.values(rows, given[1], _COMPONENTS[keyword])
        elif keyword == "TEXTURE_COORDINATES":
            stream.values(rows, given[2], int(given[1]))
        elif keyword == "COLOR_SCALARS":
            stream.values(rows, colour, int(given[1]))
        elif keyword == "LOOKUP_TABLE":
            stream.values(int(given[1]), colour, 4)
        else:
            raise InputError(
                f"{stream.where}: {keyword[:40]!r} is no keyword of VTK; correct it, or the count "
                "of the section before it"
            )

    def _cells(self, count: int, size: int) -> tuple[NDArray, NDArray]:
        """Each cell's size, and all their nodes."""
        stream = self._stream
        if stream.is_at("OFFSETS"):
            offsets = stream.values(count, stream.words(at_least=2)[1])
            return np.diff(offsets), stream.values(size, stream.words(at_least=2)[1])
        values = stream.values(size, "int")
        heads = _heads(values, count)
        return values[heads], np.delete(values, heads)


def _heads(values: NDArray, count: int) -> NDArray[np.int64]:
    """Where each of `count` records begins, when each begins with its length."""
    end = len(values)
    if values.dtype.kind == "f" or values.min(initial=0) < 0 or not 0 <= count <= end:
        raise damaged("its list of cells holds other things than sizes and nodes")
    if count and end == count * (values[0] + 1) and (values[:: values[0] + 1] == values[0]).all():
        return np.arange(0, end, values[0] + 1)
    # Each round doubles the records that are known, and the records that a leap passes.
    leaps = np.append(np.minimum(np.arange(1, end + 1) + values, end), end)
    heads = np.zeros(1, dtype=np.int64)
    while len(heads) <= count:
        heads, leaps = np.concatenate([heads, leaps[heads]]), leaps[leaps]
    if heads[count] != end or end in heads[:count]:
        raise damaged("its cells are not as many as their count says")
    return heads[:count]
