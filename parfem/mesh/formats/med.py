"""Salome's MED. meshio fails on accents in names, on several element types and on some fields."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parfem.mesh.formats.contents import Contents, Group, by_value, joined
from parfem.mesh.formats.decoding import decode_name, whole
from parfem.mesh.formats.hdf5 import open_hdf5
from parfem.mesh.formats.layouts import VTK_MIDDLES, layout_of_size
from parfem.mesh.formats.partitions import partition_error
from parfem.parallel.errors import InputError

_ELEMENTS = {
    "point": {"PO1": 1},
    "interval": {"SE2": 2, "SE3": 3},
    "triangle": {"TR3": 3, "TR6": 6, "TR7": 6},
    "quadrilateral": {"QU4": 4, "QU8": 8, "QU9": 9},
    "tetrahedron": {"TE4": 4, "T10": 10},
    "hexahedron": {"HE8": 8, "H20": 20, "H27": 27},
    "prism": {"PE6": 6, "P15": 15, "P18": 18},
    "pyramid": {"PY5": 5, "P13": 13},
}
_MIDDLES = VTK_MIDDLES | {
    "hexahedron": "01 12 23 30 45 56 67 74 04 15 26 37 0123 0154 1265 2376 3047 4567 01234567"
}
_NAME_LENGTH = 80
_CURVILINEAR = (1, 2)
_UNREAD = {"MAI/MED_BALL": "balls", "FAC": "descending faces", "ARE": "descending edges"}


def read(path: Path) -> Contents:
    with open_hdf5(path) as file:
        names = list(file.get("ENS_MAA", []))
        if len(names) != 1:
            raise InputError(f"it holds {len(names)} meshes {names}; export just one to a file")
        mesh = file["ENS_MAA"][names[0]]
        if len(mesh.get("JNT", ())) or len(file.get(f"JNT/{names[0]}", ())):
            raise partition_error("it has joints", "name the file that they were split from")
        if mesh.attrs.get("REP", 0) in _CURVILINEAR:
            raise InputError("its coordinates are cylindrical or spherical; export Cartesian ones")
        families = mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{names[0]}", {})
        step = mesh if "NOE" in mesh else mesh[min(mesh)]
        if "MAI" not in step:
            raise InputError("it holds no cells; export an unstructured mesh")
        coordinates = step["NOE/COO"]
        contents = Contents(coordinates[()].reshape(-1, int(coordinates.attrs["NBR"])).T)
        contents.has_beams = True
        elements = {name: group for name, group in step["MAI"].items() if name != "MED_BALL"}
        tags = [_add_elements(contents, name, group) for name, group in elements.items()]
        for place, what in _UNREAD.items():
            if len(step.get(place, ())):
                contents.notices.append(f"its {what} are left out")
        _add_groups(contents, families.get("ELEME", {}), joined(tags), of_nodes=False)
        if "FAM" in step["NOE"]:
            _add_groups(contents, families.get("NOEUD", {}), step["NOE/FAM"][()], of_nodes=True)
    return contents


def _add_elements(contents: Contents, name: str, group: Any) -> NDArray[np.int64]:
    """Add the elements of one type, and return the family of each."""
    shape = next((shape for shape, names in _ELEMENTS.items() if name in names), None)
    kind = layout_of_size(shape, _ELEMENTS[shape][name], _MIDDLES) if shape else None
    if kind is None:
        raise InputError(
            f"element type {name} is not supported; export linear or quadratic elements, "
            "without polygons or polyhedra"
        )
    if "NOD" not in group:
        raise InputError(f"its {name} are given by their sides; export nodal connectivity")
    count = int(group["NOD"].attrs["NBR"])
    nodes = whole(group["NOD"][()]).reshape(-1, count).T[:, : kind.size] - 1
    contents.add(kind, nodes, group["NUM"][()] if "NUM" in group else None)
    return group["FAM"][()].reshape(count) if "FAM" in group else np.zeros(count, dtype=np.int64)


def _add_groups(contents: Contents, families: Any, tags: NDArray, of_nodes: bool) -> None:
    """A family stands for one combination of groups."""
    held = dict(by_value(tags))
    members = defaultdict(list)
    for family in families.values():
        if "GRO" in family and (number := int(family.attrs["NUM"])) in held:
            names = family["GRO/NOM"][()].tobytes()
            for start in range(0, len(names), _NAME_LENGTH):
                members[decode_name(names[start : start + _NAME_LENGTH])].append(held[number])
    for name in sorted(filter(None, members)):
        contents.groups.append(Group(name, None, joined(members[name]), of_nodes))
