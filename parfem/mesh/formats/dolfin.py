"""Legacy DOLFIN XML, with the markers that meshio drops."""

import itertools
from array import array
from dataclasses import dataclass, field
from pathlib import Path
from xml.parsers import expat

import numpy as np
from numpy.typing import NDArray

from parfem.mesh.formats.contents import Contents, Numbering, by_value, joined
from parfem.mesh.formats.decoding import damaged, read_bytes, xml_text
from parfem.mesh.formats.layouts import Layout, layout
from parfem.mesh.polytopes import corner_count
from parfem.mesh.reference import DIMENSIONS, SIMPLICES, entity_corners, is_simplex
from parfem.mesh.rows import number_rows
from parfem.parallel.errors import InputError

# What dolfin-convert writes beside NAME.xml.
_SIDE_FILES = ("_physical_region", "_facet_region")
# Unmarked entities hold the largest unsigned value.
_UNMARKED = 2**32 - 1
_WRAPPERS = ("dolfin", "domains", "data", "mesh_function", "meshfunction", "value", "entity")


@dataclass
class _Markers:
    dim: int
    by_cell: bool  # rows of cell, local entity, value; else of entity, 0, value
    rows: array = field(default_factory=lambda: array("q"))


class _Document:
    def __init__(self, path: Path) -> None:
        self.shape, self.gdim = "", 0
        self.sizes: dict[str, int] = {}
        self.points, self.cells = array("d"), array("q")
        self.markers: list[_Markers] = []
        self.unknown: set[str] = set()
        parser = expat.ParserCreate()
        parser.StartElementHandler = self._element
        try:
            parser.Parse(xml_text(read_bytes(path)), True)
        except (KeyError, ValueError, IndexError, expat.ExpatError) as error:
            raise InputError(
                f"line {parser.CurrentLineNumber} of {path.name} cannot be read ({error}); "
                "copy or export the file again"
            ) from None

    def _element(self, tag: str, given: dict[str, str]) -> None:
        if tag == "vertex":
            self.points.extend(float(given[key]) for key in ("index", *"xyz"[: self.gdim]))
        elif "v0" in given:
            # Converters misname these records, and DOLFIN goes by `celltype`.
            corners = corner_count(self.shape)
            if f"v{corners - 1}" not in given or f"v{corners}" in given:
                raise ValueError(f"celltype says {self.shape}, which has {corners} vertices")
            self.cells.append(int(given["index"]))
            self.cells.extend(int(given[f"v{i}"]) for i in range(corners))
        elif tag == "mesh":
            if self.shape:
                raise InputError("it holds several meshes; put each in a file of its own")
            self.shape, self.gdim = given["celltype"], int(given["dim"])
        elif tag in ("vertices", "cells"):
            self.sizes[tag] = int(given["size"])
        elif tag in ("mesh_value_collection", "mesh_function", "meshfunction") and "dim" in given:
            whole = given.get("type", "uint") in ("uint", "int", "size_t")
            self.markers.append(_Markers(int(given["dim"]) if whole else -1, "value" in tag))
        elif tag in ("value", "entity") and self.markers and self.markers[-1].dim >= 0:
            keys = ("cell_index", "local_entity") if tag == "value" else ("index",)
            index, local, *_ = *(int(given[key]) for key in keys), 0
            value = int(given["value"])
            self.markers[-1].rows.extend([index, local, value if value < _UNMARKED else -1])
        elif tag not in _WRAPPERS:
            self.unknown.add(tag)


def read(path: Path) -> Contents:
    document = _Document(path)
    if document.shape not in DIMENSIONS:
        raise InputError("it holds no DOLFIN <mesh>; name the mesh's file, not that of its markers")
    shape, corners = document.shape, corner_count(document.shape)
    points = np.array(document.points).reshape(-1, 1 + document.gdim)
    cells = np.array(document.cells).reshape(-1, 1 + corners)
    points, cells = points[np.argsort(points[:, 0])], cells[np.argsort(cells[:, 0])]
    contents = Contents(points[:, 1:])
    vertices = Numbering(points[:, 0].astype(np.int64), "vertex", contents.points)
    stated = document.sizes
    if stated.get("vertices") not in (len(points), len(vertices)) or stated["cells"] != len(cells):
        raise damaged("its vertices or cells are not as many as `size` says")
    nodes = vertices.indices(cells[:, 1:])
    if any(tag.startswith("higher_order") for tag in document.unknown):
        contents.warnings.append("its curved geometry is left out; export the mesh as XDMF")
    elif document.unknown:
        tags = ", ".join(f"<{tag}>" for tag in sorted(document.unknown))
        contents.notices.append(f"its {tags} are left out, with any markers in them")
    contents.add(Layout(shape, 1, tuple(range(corners))), nodes, cells[:, 0])
    markers = document.markers
    stem = path.name[: path.name.lower().rfind(".xml")]
    for ending, suffix in itertools.product(_SIDE_FILES, (".xml", ".xml.gz")):
        if (beside := path.with_name(stem + ending + suffix)).is_file():
            markers += _Document(beside).markers
            contents.notices.append(f"markers are read from {beside.name} as well")
    for each in markers:
        if each.dim < 0:
            contents.notices.append("markers whose values are not whole numbers are left out")
        elif each.rows:
            _add_markers(contents, shape, nodes, vertices, Numbering(cells[:, 0], "cell"), each)
    return contents


def _add_markers(
    contents: Contents,
    shape: str,
    nodes: NDArray,
    vertices: Numbering,
    cells: Numbering,
    markers: _Markers,
) -> None:
    index, local, tags = np.array(markers.rows).reshape(-1, 3).T
    if markers.dim == DIMENSIONS[shape]:
        contents.add_tags(cells.indices(index), tags)
        return
    if not is_simplex(shape):
        raise InputError(f"markers on the sides of {shape} cells are not supported; use XDMF")
    # DOLFIN sorts a cell's vertices, and then numbers its entities as Basix does.
    entities = np.sort(nodes, axis=1)[:, entity_corners(shape, markers.dim)]
    if min(index.min(), local.min()) < 0:
        raise ValueError("a marker has a negative index")
    if markers.by_cell:
        marked = entities[cells.indices(index), local]
    elif markers.dim == 0:
        marked = vertices.indices(index)[:, None]
    else:
        marked = _numbered_entities(entities, tags, index)
        contents.warnings.append(
            "its markers go by DOLFIN's own numbers for facets, which differ between releases; "
            "check the sizes of the boundaries with `parfem mesh`"
        )
    kind = layout(SIMPLICES.get(markers.dim, "point"))
    contents.add_tags(contents.add(kind, marked[tags > 0]), tags[tags > 0])


def _numbered_entities(entities: NDArray, tags: NDArray, index: NDArray) -> NDArray:
    """The corners of facets or edges that a file gives only by DOLFIN's own numbers.

    Early releases numbered them as cells first meet them, and later ones in the order of their
    vertices. The file does not say which, but the wrong order scatters the marks over the mesh.
    """
    rows = entities.reshape(-1, entities.shape[2])
    numbers, first = number_rows(rows)
    if len(index) != len(first):
        raise InputError(
            f"it has {len(first)} facets or edges, but markers for {len(index)}; "
            "convert the mesh again, or read the file that it was converted from"
        )
    cells_around = np.bincount(numbers)[numbers]

    def scatter(marked: NDArray) -> tuple[int, int]:
        """The vertices that the groups touch, and then how deep in the mesh they lie."""
        touched = [np.unique(rows[marked[places]]) for tag, places in by_value(tags) if tag > 0]
        return len(joined(touched)), cells_around[marked[tags > 0]].sum()

    return rows[min(first[index], np.sort(first)[index], key=scatter)]
