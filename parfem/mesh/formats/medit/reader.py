"""From the sections of a Medit file to a mesh."""

import re
from pathlib import Path

import numpy as np

from parfem.mesh.formats.contents import Contents, Group, by_value, joined
from parfem.mesh.formats.decoding import read_bytes, unix_lines, whole
from parfem.mesh.formats.layouts import VTK_MIDDLES, layout
from parfem.mesh.formats.medit import binary, text
from parfem.mesh.formats.partitions import partition_error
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
_UNSUPPORTED = re.compile(r"[pq]\d(ordering)?$|poly(gon|hedr)|^extravertices")
_PARTITIONED = re.compile(r"parallel\w*communicators?$|parallelcommunicator")
# These say something of nodes and elements that other sections define.
_ANNOTATIONS = re.compile(
    r"meshversion|^(dimension|vertices|end)$|corner|ridge|required|normal|tangent|angleof|solat"
    r"|subdomain|geometr|identifier|boundingbox|time|iteration|date|comment|periodic|fault"
    r"|crack|equivalence|reference|numberofpartitions|parallel|globalid"
    r"|(vertex|vertices|edges?|triangles?|quadrilaterals?)on"
)


def read(path: Path) -> Contents:
    is_binary = (data := read_bytes(path))[:4] in binary.MARKS
    sections = list(binary.sections(data) if is_binary else text.sections(unix_lines(data)))
    keywords = [section.keyword.lower() for section in sections]
    tables = dict(zip(keywords, (section.table for section in sections), strict=True))
    if not {"dimension", "vertices"} <= set(keywords) or "mfem" in keywords:
        raise InputError("it is no Medit mesh, which has a Dimension and Vertices; convert it")
    if keywords.count("vertices") > 1:
        raise InputError("it has Vertices twice; put each mesh in a file of its own")
    vertices = tables["vertices"](int(tables["dimension"](0, 0)[0]), 1)
    contents, tags = Contents(vertices[:, :-1]), []
    for keyword, section in zip(keywords, sections, strict=True):
        if keyword in _LINEAR or keyword in _QUADRATIC:
            shape = _LINEAR.get(keyword) or _LINEAR[keyword[:-2]]
            kind = layout(shape, VTK_MIDDLES[shape] if keyword in _QUADRATIC else "")
            rows = section.table(0, kind.size + 1)
            contents.add(kind, rows[:, :-1] - 1)
            tags.append(rows[:, -1])
        elif _PARTITIONED.match(keyword) and section.table(0, 0).any():
            raise partition_error(f"it has {section.keyword}", "have ParMmg centralise its output")
        elif _UNSUPPORTED.search(keyword) and "solat" not in keyword:
            raise InputError(
                f"the section {section.keyword} is not supported; export in Gmsh's format"
            )
        elif not _ANNOTATIONS.search(keyword):
            contents.warnings.append(
                f"the section {section.keyword} is unknown, and any elements in it are left out; "
                "correct its name, or remove it"
            )
    if "end" not in keywords:
        contents.warnings.append("it does not close with End, so it may be cut short")
    contents.add_tags(np.arange(contents.element_count), joined(tags))
    references = whole(vertices[:, -1])
    # Where there are facets, they carry the boundaries and the vertices only repeat them.
    no_facets = all(block.layout.dim == contents.tdim for block in contents.blocks)
    if no_facets and not is_binary and len(set(references)) > 1:
        sets = [Group(None, n, nodes, of_nodes=True) for n, nodes in by_value(references) if n]
        contents.groups += sets
    return contents
