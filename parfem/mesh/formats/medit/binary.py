"""The sections of a .meshb file, each of which says where the next begins."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

from parfem.mesh.formats.decoding import damaged
from parfem.mesh.formats.medit.section import Section
from parfem.parallel.errors import InputError

MARKS = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}
# The codes of libMeshb that define nodes or elements. The others only annotate those.
_KEYWORDS = {
    **{3: "Dimension", 4: "Vertices", 5: "Edges", 6: "Triangles", 7: "Quadrilaterals"},
    **{8: "Tetrahedra", 9: "Prisms", 10: "Hexahedra", 49: "Pyramids", 54: "End"},
    **{24: "TrianglesP2", 25: "EdgesP2", 27: "QuadrilateralsQ2", 30: "TetrahedraP2"},
    **{33: "HexahedraQ2", 46: "Polyhedra", 47: "Polygons", 86: "PrismsP2", 87: "PyramidsP2"},
    **dict.fromkeys([*range(88, 94), *range(96, 104)], "ElementsP3"),
    **dict.fromkeys([127, 129, 131, 133], "ElementsP2Ordering"),
}
# By version, the sizes of a real, an integer and a position in the file.
_SIZES = {1: (4, 4, 4), 2: (8, 4, 4), 3: (8, 4, 8), 4: (8, 8, 8)}


def sections(data: bytes) -> Iterator[Section]:
    order = MARKS[data[:4]]

    def take(start: int, code: str | list, count: int = 1) -> NDArray:
        if count < 0 or start + count * np.dtype(code).itemsize > len(data):
            raise EOFError
        return np.frombuffer(data, code, count, start)

    word = order + "i4"
    if (version := int(take(4, word)[0])) not in _SIZES:
        raise InputError(f"Medit's version {version} is not supported; export it as text")
    real, integer, pointer = _SIZES[version]

    def table(start: int, reals: int, integers: int) -> NDArray:
        if not reals + integers:
            return take(start, word)
        whole = f"{order}i{integer}"
        record = [("reals", f"{order}f{real}", (reals,)), ("integers", whole, (integers,))]
        rows = take(start + integer, record, int(take(start, whole)[0]))
        numbers = rows["integers"].astype(np.int64)
        return np.hstack([rows["reals"], numbers]) if reals else numbers

    position = 8
    while position < len(data):
        keyword = _KEYWORDS.get(int(take(position, word)[0]))
        if keyword:
            yield Section(keyword, partial(table, position + 4 + pointer))
        if keyword == "End" or not (following := int(take(position + 4, f"{order}i{pointer}")[0])):
            return
        if following <= position:
            raise damaged("a section points back to an earlier one")
        position = following
