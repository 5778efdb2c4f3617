"""Write a mesh as XDMF and HDF5, the form that ranks read in parallel.

The first grid holds the cells, and a further one for each dimension the labelled entities. An
<Information> holds the format's version and the parts that the labels stand for, as JSON.
"""

import json
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np
from numpy.typing import NDArray

from parfem.mesh.formats.layouts import layout_of_size
from parfem.mesh.formats.xdmf.reader import OWN_FORMAT, TOPOLOGIES
from parfem.mesh.formats.xdmf.slabs import FORMAT_VERSION
from parfem.mesh.jacobians import wedge
from parfem.mesh.orientation import permute_corners
from parfem.mesh.piece import Piece
from parfem.mesh.reference import entity_corners, is_simplex
from parfem.mesh.rows import number_rows
from parfem.parallel.errors import InputError

_LINEAR_SHAPES = {1: "point", 2: "interval", 3: "triangle", 4: "quadrilateral"}


def write_xdmf(path: Path, whole: Piece) -> None:
    """Write a whole mesh that one rank holds, as read from a file, to `path` and its .h5."""
    import h5py

    data_path = path.with_suffix(".h5")
    if whole.order > 2:
        raise InputError(f"XDMF has no cells of order {whole.order}; use the mesh file as it is")
    if ":" in data_path.name or data_path.name != data_path.name.strip():
        raise InputError(f"{path}: XDMF cannot name a file with a colon or a leading space")
    drafts = [name.with_name(f".{name.name}.{os.getpid()}") for name in (data_path, path)]
    try:
        with h5py.File(drafts[0], "w") as file:
            root = _Writer(file, data_path.name).document(_in_order(whole))
        ElementTree.indent(root)
        ElementTree.ElementTree(root).write(drafts[1], encoding="utf-8", xml_declaration=True)
        drafts[0].replace(data_path)
        drafts[1].replace(path)
    except (OSError, RuntimeError) as error:
        reason = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else error
        raise InputError(f"cannot write {path}: {reason}; choose another place") from error
    finally:
        for draft in drafts:
            if os.path.exists(draft):
                draft.unlink()


def _in_order(whole: Piece) -> Piece:
    """The cells by their ids, and simplices right way out, as viewers sum signed volumes."""
    piece = whole.take(np.argsort(whole.cell_ids))
    if not is_simplex(piece.cell_type) or piece.gdim > piece.tdim:
        return piece
    points = piece.nodes[piece.corner_nodes].transpose(1, 2, 0)
    mirrored = wedge(points[1:] - points[0])[0] < 0
    corners = np.arange(len(points))
    return permute_corners(piece, np.where(mirrored[:, None], [1, 0, *corners[2:]], corners))


class _Writer:
    def __init__(self, file: Any, name: str) -> None:
        self._file, self._name = file, name

    def document(self, piece: Piece) -> Element:
        root = Element("Xdmf", Version="3.0")
        self._domain = SubElement(root, "Domain")
        stored = {"version": FORMAT_VERSION, "parts": [asdict(part) for part in piece.parts]}
        SubElement(self._domain, "Information", Name=OWN_FORMAT, Value=json.dumps(stored))
        # Reading numbers the vertices in the order of their nodes, so this keeps their numbers.
        order = np.lexsort([piece.node_vertices, piece.node_vertices < 0])
        nodes = np.argsort(order)[piece.cell_nodes]
        self._points = np.pad(piece.nodes[order], [(0, 0), (0, int(piece.gdim == 1))])
        self._grid("cells", piece.cell_type, nodes, piece.labels[piece.tdim][:, 0])
        for dim in sorted(set(piece.labels) - {piece.tdim}, reverse=True):
            cells, entities = np.nonzero(piece.labels[dim])
            corners = nodes[cells[:, None], entity_corners(piece.cell_type, dim)[entities]]
            once = number_rows(np.sort(corners, axis=1))[1]
            if len(once):
                labels = piece.labels[dim][cells[once], entities[once]]
                name = "facets" if dim == piece.tdim - 1 else ("points", "edges")[dim]
                self._grid(name, _LINEAR_SHAPES[corners.shape[1]], corners[once], labels)
        return root

    def _grid(self, name: str, shape: str, nodes: NDArray, labels: NDArray) -> None:
        count, size = nodes.shape
        kind = layout_of_size(shape, size)
        assert kind is not None
        grid = SubElement(self._domain, "Grid", Name=name, GridType="Uniform")
        topology = SubElement(
            grid,
            "Topology",
            TopologyType=next(key for key, t in TOPOLOGIES.items() if t[:2] == (shape, size)),
            NumberOfElements=str(count),
            NodesPerElement=str(size),
        )
        self._item(topology, f"/{name}/nodes", nodes[:, kind.places])
        geometry = SubElement(grid, "Geometry", GeometryType="XYZ"[: self._points.shape[1]])
        self._item(geometry, "/coordinates", self._points)
        attribute = SubElement(grid, "Attribute", Name="label", Center="Cell")
        self._item(attribute, f"/{name}/labels", labels)

    def _item(self, parent: Element, dataset: str, values: NDArray) -> None:
        if dataset not in self._file:
            self._file[dataset] = values
        SubElement(
            parent,
            "DataItem",
            Dimensions=" ".join(map(str, values.shape)),
            NumberType="Float" if values.dtype.kind == "f" else "Int",
            Precision=str(values.itemsize),
            Format="HDF",
        ).text = f"{self._name}:{dataset}"
