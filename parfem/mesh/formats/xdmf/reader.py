"""What an XDMF file says of its grids, and its reading on one rank.

meshio reads whole arrays only, and refuses the further grids in which DOLFINx keeps its tags.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from parfem.mesh.formats.cell_data import add_cell_data
from parfem.mesh.formats.contents import Contents, joined, like_records
from parfem.mesh.formats.decoding import damaged, parse_numbers, read_bytes, whole, xml_text
from parfem.mesh.formats.hdf5 import open_hdf5
from parfem.mesh.formats.layouts import Layout, layout_of_size
from parfem.parallel.errors import InputError

# Each topology's shape, its node count, and its code in a mixed topology.
TOPOLOGIES = {
    "Polyvertex": ("point", 1, 1),
    "Polyline": ("interval", 2, 2),
    "Triangle": ("triangle", 3, 4),
    "Quadrilateral": ("quadrilateral", 4, 5),
    "Tetrahedron": ("tetrahedron", 4, 6),
    "Pyramid": ("pyramid", 5, 7),
    "Wedge": ("prism", 6, 8),
    "Hexahedron": ("hexahedron", 8, 9),
    "Edge_3": ("interval", 3, 34),
    "Quadrilateral_9": ("quadrilateral", 9, 35),
    "Triangle_6": ("triangle", 6, 36),
    "Quadrilateral_8": ("quadrilateral", 8, 37),
    "Tetrahedron_10": ("tetrahedron", 10, 38),
    "Pyramid_13": ("pyramid", 13, 39),
    "Wedge_15": ("prism", 15, 40),
    "Wedge_18": ("prism", 18, 41),
    "Hexahedron_20": ("hexahedron", 20, 48),
    "Hexahedron_27": ("hexahedron", 27, 50),
}
# The name of the <Information> that holds the parts of a mesh that parfem wrote.
OWN_FORMAT = "parfem-mesh"
_CURE = "export linear or quadratic cells"
_MERGE = "merge them and export one grid"


@dataclass(frozen=True)
class Array:
    """A DataItem: a dataset of an HDF5 file, or else the text itself."""

    file: Path | None
    text: str
    size: int
    dtype: np.dtype

    def rows(self, width: int, start: int = 0, stop: int | None = None) -> NDArray:
        """Some rows of the array, as if it had `width` columns."""
        stop = self.size // width if stop is None else stop
        if self.file is None:
            values = parse_numbers(self.text.encode(), float if self.dtype.kind == "f" else int)
            self._check(values.size, width)
            return values.reshape(-1, width)[start:stop]
        if not self.file.is_file():
            raise InputError(f"its data file {self.file} is missing; keep the two files together")
        with open_hdf5(self.file) as file:
            data = file[self.text]
            self._check(data.size, width)
            stored = math.prod(data.shape[1:])
            first, last = start * width // stored, -(-stop * width // stored)
            values = data[first:last].ravel()[start * width - first * stored :]
        return values[: (stop - start) * width].reshape(-1, width)

    def _check(self, size: int, width: int) -> None:
        if size != self.size or size % width:
            raise damaged(f"an array has {size} values where its Dimensions say {self.size}")


@dataclass(frozen=True)
class Grid:
    name: str
    kind: Layout | None  # None for a mixed topology
    nodes: Array
    base: int  # the number of the first node
    cell_data: dict[str, Array]


@dataclass(frozen=True)
class Description:
    """The first of `grids` holds the cells; the others tag some of its cells or their sides."""

    points: Array
    axes: int
    grids: list[Grid]
    own_format: str | None
    notices: list[str]
    warnings: list[str]


def describe(path: Path) -> Description:
    root = ElementTree.fromstring(xml_text(read_bytes(path)))
    elements = [grid for domain in root.findall("Domain") for grid in _uniform_grids(domain)]
    elements = [grid for grid in elements if grid.find("Topology/DataItem") is not None]
    meshes = [grid for grid in elements if grid.find("Geometry/DataItem") is not None]
    if not meshes:
        raise InputError(
            "it has no grid with a topology and a geometry; export an unstructured one"
        )
    grids = {element: _grid(path, root, element) for element in elements}
    main = max(meshes, key=lambda e: kind.dim if (kind := grids[e].kind) else 3)
    points, axes = _geometry(path, root, main)
    kept, warnings = [grids.pop(main)], []
    for element, grid in grids.items():
        if element not in meshes or _geometry(path, root, element)[0] == points:
            kept.append(grid)
        else:
            warnings.append(f"grid {grid.name!r} has nodes of its own and is left out")
    own = root.find(f"Domain/Information[@Name='{OWN_FORMAT}']")
    notices = []
    if root.find(".//Set") is not None or root.find(".//Grid[@GridType='Subset']") is not None:
        notices.append("its sets and subsets are left out; mark parts with integer cell data")
    own_format = None if own is None else own.get("Value")
    return Description(points, axes, kept, own_format, notices, warnings)


def _uniform_grids(parent: Element) -> Iterator[Element]:
    grids = parent.findall("Grid")
    elsewhere = [e.get("href") for e in parent if e.tag.endswith("}include") and e.get("href")]
    if elsewhere and not (grids and parent.get("CollectionType") == "Temporal"):
        raise InputError(
            f"it includes grids or partitions from other files, such as {elsewhere[0]}; {_MERGE}"
        )
    for grid in grids:
        if grid.get("GridType", "Uniform").title() == "Uniform":
            yield grid
        elif grid.get("CollectionType") == "Temporal":
            yield from list(_uniform_grids(grid))[:1]
        else:
            held = list(_uniform_grids(grid))
            if sum(each.find("Geometry/DataItem") is not None for each in held) > 1:
                raise InputError(f"its mesh is in several pieces, or partitions; {_MERGE}")
            yield from held


def _geometry(path: Path, root: Element, grid: Element) -> tuple[Array, int]:
    geometry = grid.findall("Geometry")[0]
    kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if kind not in ("X", "XY", "XYZ"):
        raise InputError(f"geometry type {kind} is not supported; write it as XY or XYZ")
    if any(map(float, geometry.get("Origin", "").split())):
        raise InputError("a Geometry with an Origin is not supported; add it to the coordinates")
    return _array(path, root, geometry), len(kind)


def _grid(path: Path, root: Element, grid: Element) -> Grid:
    topology = grid.findall("Topology")[0]
    written = topology.get("TopologyType", topology.get("Type", ""))
    kind = None
    if written.lower() != "mixed":
        kind = _layout(written, topology.get("NodesPerElement"))
    data = {
        attribute.get("Name", "tags"): _array(path, root, attribute)
        for attribute in grid.findall("Attribute[@Center='Cell']")
        if attribute.find("DataItem[@ItemType='HyperSlab']") is None
    }
    if (order := list(map(int, topology.get("Order", "").split()))) != sorted(order):
        raise InputError("a Topology with an Order is not supported; list the nodes in XDMF's own")
    base = int(topology.get("BaseOffset", topology.get("Offset", 0)))
    return Grid(grid.get("Name", ""), kind, _array(path, root, topology), base, data)


def _layout(written: str, nodes: str | None) -> Layout:
    """Older files shorten names, as in Tet_10."""
    stem, _, count = written.lower().partition("_")
    for name, (shape, size, _) in TOPOLOGIES.items():
        known_stem, _, known_count = name.lower().partition("_")
        named = len(stem) >= 3 and known_stem.startswith(stem) and count == known_count
        if named and int(nodes or size) == size and (kind := layout_of_size(shape, size)):
            return kind
    raise InputError(f"topology type {written!r} is not supported; {_CURE}")


def _array(path: Path, root: Element, parent: Element) -> Array:
    item = parent.findall("DataItem")[0]
    if reference := item.get("Reference"):
        target = (item.text or "").strip() if reference == "XML" else reference
        item = root.findall(re.sub(r"^/Xdmf", ".", target))[0]
    text, form = (item.text or "").strip(), item.get("Format", "XML")
    if form not in ("XML", "HDF") or item.get("ItemType", "Uniform") != "Uniform":
        raise InputError("only plain arrays in XML or HDF5 are supported; export it with HDF5 data")
    size = math.prod(map(int, item.attrib["Dimensions"].split()))
    real = item.get("NumberType", item.get("DataType", "Float")) == "Float"
    dtype = np.dtype(float if real else int)
    if form == "XML":
        return Array(None, text, size, dtype)
    name, _, dataset = text.rpartition(":")
    file = path.parent / name
    if not file.is_file():
        # The file may have been moved together with the XDMF that names it by a full path.
        file = path.parent / re.split(r"[/\\]", name)[-1]
    if file.is_file():
        with open_hdf5(file) as opened:
            dtype = opened[dataset].dtype
    return Array(file, dataset, size, dtype)


def read(path: Path) -> Contents:
    description = describe(path)
    contents = Contents(description.points.rows(description.axes).astype(float))
    contents.notices += description.notices
    contents.warnings += description.warnings
    contents.repeats_cells = len(description.grids) > 1
    added = []
    for grid in description.grids:
        values = whole(grid.nodes.rows(grid.kind.size if grid.kind else 1))
        runs = [(grid.kind, values)] if grid.kind else _mixed(values.ravel())
        added.append(joined([contents.add(kind, nodes - grid.base) for kind, nodes in runs]))
    for grid, elements in zip(description.grids, added, strict=True):
        add_cell_data(contents, elements, {n: data.rows(1) for n, data in grid.cell_data.items()})
    return contents


def _mixed(values: NDArray) -> Iterator[tuple[Layout, NDArray]]:
    """The runs of like elements. Points and lines give their node count after their code."""
    names = {code: name for name, (*_, code) in TOPOLOGIES.items()}
    while len(values):
        code = int(values[0])
        header = 2 if code <= 2 else 1
        kind = _layout(names.get(code, f"number {code}"), str(values[1]) if code == 2 else None)
        run = like_records(values, header + kind.size, list(range(header)))
        if not run.size:
            raise damaged("its topology ends within a cell")
        yield kind, run[:, header:]
        values = values[run.size :]
