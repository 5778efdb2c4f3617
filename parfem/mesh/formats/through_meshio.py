"""VTK, VTU and binary Medit files, which meshio reads."""

import contextlib
import io
import re
import tempfile
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from parfem.mesh.formats.cell_data import add_cell_data
from parfem.mesh.formats.contents import Contents, joined
from parfem.mesh.formats.decoding import read_bytes, whole
from parfem.mesh.formats.layouts import layout_of_size
from parfem.parallel.errors import InputError

# meshio.read would end the process on a bad file, so its readers are called directly.
_READERS = {".vtk": meshio.vtk.read, ".vtu": meshio.vtu.read, ".meshb": meshio.medit.read}
_SHAPES = {
    "vertex": "point",
    "line": "interval",
    "curve": "interval",
    "triangle": "triangle",
    "quad": "quadrilateral",
    "quadrilateral": "quadrilateral",
    "tetra": "tetrahedron",
    "tetrahedron": "tetrahedron",
    "hexahedron": "hexahedron",
    "wedge": "prism",
    "pyramid": "pyramid",
}
_POLYGONS = {3: "triangle", 4: "quadrilateral"}
_CURE = "export linear or quadratic cells, without polyhedra or voxels"

# Gaps in meshio's tables: two cells' dimensions, and the sizes of VTK 5.1's plain types.
meshio._mesh.topological_dimension.update(wedge15=3, pyramid13=3)
meshio._common.num_nodes_per_cell.update(wedge15=15, pyramid13=13)
meshio.vtk._vtk_51.vtk_to_numpy_dtype_name.update(
    meshio.vtk._vtk_42.vtk_to_numpy_dtype_name, vtkidtype="int32"
)


def read(path: Path) -> Contents:
    mesh = _read_whole(path)
    contents = Contents(np.asarray(mesh.points, dtype=float))
    added = []
    for block in mesh.cells:
        nodes = block.data
        name = re.sub(r"^vtk_lagrange_|\d+$", "", block.type.lower())
        shape = _POLYGONS.get(nodes.shape[1]) if name == "polygon" else _SHAPES.get(name)
        if not shape or not (kind := layout_of_size(shape, nodes.shape[1])):
            raise InputError(f"cells of type {block.type} are not supported; {_CURE}")
        added.append(contents.add(kind, whole(nodes)))
    arrays = {name: np.concatenate(blocks) for name, blocks in mesh.cell_data.items() if blocks}
    add_cell_data(contents, joined(added), arrays)
    return contents


def _read_whole(path: Path) -> Any:
    """The meshio mesh, or an error wherever meshio would give only a part of it."""
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    data = read_bytes(path)
    if suffix == ".vtu":
        if len(re.findall(rb"<Piece\s", data)) > 1:
            raise InputError("it is in several pieces; merge them in ParaView and save again")
        # Version 2 changed nothing for the cells that we take, but meshio refuses it.
        data = re.sub(rb'(<VTKFile\s[^>]*version=")2\.\d', rb"\g<1>1.0", data, count=1)
    remarks = io.StringIO()
    with tempfile.NamedTemporaryFile(suffix=suffix) as plain:
        plain.write(data)
        plain.flush()
        del data
        with contextlib.redirect_stderr(remarks), contextlib.redirect_stdout(remarks):
            mesh = _READERS[suffix](plain.name)
    if "cannot handle" in " ".join(remarks.getvalue().split()):
        raise InputError(f"some of its cells are of a type that is not supported; {_CURE}")
    return mesh
