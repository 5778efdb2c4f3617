"""From VTK's cells to elements."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from parfem.mesh.formats.cell_data import add_cell_data
from parfem.mesh.formats.contents import Contents, by_value, joined
from parfem.mesh.formats.decoding import read_bytes
from parfem.mesh.formats.layouts import Layout, layout_of_size
from parfem.mesh.formats.partitions import VTK_CURE, check_vtk_lists, partition_error
from parfem.mesh.formats.vtk import legacy, markup
from parfem.mesh.formats.vtk.dataset import POLYGON, POLYLINE, POLYVERTEX, STRIP
from parfem.parallel.errors import InputError

# The types of each shape: linear ones, then quadratic ones, and last Lagrange's of any order.
_TYPES = {
    "point": (1,),
    "interval": (3, 21, 68),
    "triangle": (5, 22, 34, 69),
    "quadrilateral": (8, 9, 23, 28, 70),
    "tetrahedron": (10, 24, 71),
    "hexahedron": (11, 12, 25, 29, 72),
    "prism": (13, 26, 32, 73),
    "pyramid": (14, 27),
}
_SHAPES = {number: shape for shape, numbers in _TYPES.items() for number in numbers}
# By type and size, which nodes make the usual element: of a pixel, a voxel, a wedge, and a
# triangle with a bubble.
_REORDERED = {
    (8, 4): [0, 1, 3, 2],
    (11, 8): [0, 1, 3, 2, 4, 5, 7, 6],
    (13, 6): [0, 2, 1, 3, 5, 4],
    (34, 7): [0, 1, 2, 3, 4, 5],
}
# These are chains, in which each run of so many nodes is an element.
_CHAINS = {POLYVERTEX: ("point", 1), POLYLINE: ("interval", 2), STRIP: ("triangle", 3)}
_EMPTY, _LAGRANGE_HEXAHEDRON = 0, 72
# Bits of vtkGhostType: another partition owns the cell; finer cells replace it, or it is blanked.
_GHOST, _HIDDEN = 1, 8 | 32


def read(path: Path) -> Contents:
    warnings, data = check_vtk_lists(path), read_bytes(path)
    dataset = (markup if data[:1000].lstrip().startswith(b"<") else legacy).parse(data)
    del data
    contents = Contents(dataset.points.astype(float), warnings=warnings)
    types, sizes = dataset.types, dataset.sizes
    flags = dataset.cell_data.get("vtkGhostType", np.zeros(len(types))).astype(np.int64)
    if (flags & _GHOST).any():
        raise partition_error("it has ghost cells", VTK_CURE)
    if hidden := np.count_nonzero(flags & _HIDDEN):
        contents.notices.append(f"{hidden} hidden cells are left out")
        types = np.where(flags & _HIDDEN, _EMPTY, types)
    starts, origins = np.cumsum(sizes) - sizes, []
    for number, cells in by_value(types):
        for kind, places, alike in _elements(number, starts[cells], sizes[cells]):
            nodes, own = dataset.nodes[places], cells[alike]
            if number in _CHAINS:
                # A strip turns a corner by repeating a node.
                proper = (np.diff(np.sort(nodes, axis=1)) > 0).all(axis=1)
                nodes, own = nodes[proper], own[proper]
            if (number, kind.order) == (_LAGRANGE_HEXAHEDRON, 2):
                _order_upright_edges(contents.points, nodes)
            contents.add(kind, nodes, own + 1)
            origins.append(own)
    origin = joined(origins)
    arrays = {name: v[origin] for name, v in dataset.cell_data.items() if len(v) == len(types)}
    add_cell_data(contents, np.arange(len(origin)), arrays)
    return contents


def _elements(
    number: int, starts: NDArray, sizes: NDArray
) -> Iterator[tuple[Layout, NDArray, NDArray]]:
    """For cells of one type: a layout, where its elements' nodes are listed, and their cells."""
    if number in _CHAINS:
        shape, size = _CHAINS[number]
        counts = np.maximum(sizes - size + 1, 0)
        cells = np.repeat(np.arange(len(sizes)), counts)
        firsts = (starts - np.cumsum(counts) + counts)[cells] + np.arange(len(cells))
        yield _layout(number, shape, size), firsts[:, None] + np.arange(size), cells
    elif number != _EMPTY:
        for size, cells in by_value(sizes):
            polygon = "triangle" if size == 3 else "quadrilateral" * (size == 4)
            order = _REORDERED.get((number, size), range(size))
            kind = _layout(
                number, polygon if number == POLYGON else _SHAPES.get(number), len(order)
            )
            yield kind, starts[cells, None] + np.array(order), cells


def _layout(number: int, shape: str | None, size: int) -> Layout:
    if not shape or not (kind := layout_of_size(shape, size)):
        raise InputError(
            f"cells of VTK's type {number} with {size} nodes are not supported; export linear or "
            "quadratic cells, and split polygons and polyhedra with ParaView's Tetrahedralize"
        )
    return kind


def _order_upright_edges(points: NDArray, nodes: NDArray) -> None:
    """VTK 9 exchanged two edges of Lagrange's hexahedron, and not every file shows its age."""
    along = points[nodes[:, [2, 6]]].sum(axis=1) - points[nodes[:, [3, 7]]].sum(axis=1)
    old = (along * (points[nodes[:, 18]] - points[nodes[:, 19]])).sum(axis=1) < 0
    nodes[old, 18:20] = nodes[old, 19:17:-1]
