"""Medit's text format. meshio rounds version 1 to single precision and fails on many keywords."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from parfem.mesh.formats.contents import Contents, Group, by_value, joined
from parfem.mesh.formats.decoding import line_at, parse_numbers, read_lines, whole
from parfem.mesh.formats.layouts import VTK_MIDDLES, layout
from parfem.parallel.errors import InputError

_LINEAR = {
    "edges": "interval",
    "triangles": "triangle",
    "quadrilaterals": "quadrilateral",
    "tetrahedra": "tetrahedron",
    "tetrahedrons": "tetrahedron",
    "hexahedra": "hexahedron",
    "hexaedra": "hexahedron",
    "prisms": "prism",
    "pentahedra": "prism",
    "pyramids": "pyramid",
}
_QUADRATIC = ("edgesp2", "trianglesp2", "quadrilateralsq2", "tetrahedrap2")
_KEYWORD = re.compile(rb"[A-Za-z]{3}\w*")


def read(path: Path) -> Contents:
    data = re.sub(rb'#.*|"[^"\n]*"', b"", read_lines(path))
    keywords = [k for k in _KEYWORD.finditer(data) if k[0].lower() not in (b"nan", b"inf")]
    ends = [keyword.start() for keyword in keywords[1:]] + [len(data)]
    spans = {k[0].decode().lower(): (k.end(), end) for k, end in zip(keywords, ends, strict=True)}
    if not {"dimension", "vertices"} <= set(spans) or "mfem" in spans:
        raise InputError("it is no Medit mesh, which has a Dimension and Vertices; convert it")

    def numbers(keyword: str, kind: type) -> NDArray:
        start, end = spans[keyword]
        return parse_numbers(data[start:end], kind, line_at(data, start))

    def table(keyword: str, kind: type, width: int) -> NDArray:
        values = numbers(keyword, kind)
        if not len(values) or len(values) - 1 != values[0] * width:
            raise InputError(
                f"line {line_at(data, spans[keyword][0])}: the {keyword} are not as many as their "
                "count says; the file is damaged, so copy or export it again"
            )
        return values[1:].reshape(-1, width)

    vertices = table("vertices", float, int(numbers("dimension", int)[0]) + 1)
    contents, tags = Contents(vertices[:, :-1]), []
    for keyword in spans:
        if keyword in _LINEAR:
            kind = layout(_LINEAR[keyword])
        elif keyword in _QUADRATIC:
            kind = layout(_LINEAR[keyword[:-2]], VTK_MIDDLES[_LINEAR[keyword[:-2]]])
        elif re.search(r"[pq]\d(ordering)?$", keyword):
            raise InputError(f"the section {keyword} is not supported; export in Gmsh's format")
        else:
            continue
        rows = table(keyword, int, kind.size + 1)
        contents.add(kind, rows[:, :-1] - 1)
        tags.append(rows[:, -1])
    if "end" not in spans:
        contents.warnings.append("it does not close with End, so it may be cut short")
    contents.add_tags(np.arange(contents.element_count), joined(tags))
    references = whole(vertices[:, -1])
    # Where there are facets, they carry the boundaries and the vertices only repeat them.
    if all(b.layout.dim == contents.tdim for b in contents.blocks) and len(set(references)) > 1:
        sets = [Group(None, n, nodes, of_nodes=True) for n, nodes in by_value(references) if n]
        contents.groups += sets
    return contents
