"""Exodus II, with the block names, side sets and numbers that meshio drops."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parfem.mesh.formats.contents import Block, Contents, Group, joined
from parfem.mesh.formats.decoding import decode_name, whole
from parfem.mesh.formats.layouts import PATRAN_MIDDLES, Layout, layout_of_size
from parfem.mesh.formats.netcdf import open_netcdf
from parfem.mesh.formats.partitions import EXODUS_CURE, partition_error
from parfem.parallel.errors import InputError

_SHAPES = {
    "point": ("SPH", "CIR", "NODE", "POINT", "VERTEX"),
    "interval": ("BAR", "BEAM", "TRUSS", "EDGE", "LINE", "ROD"),
    "triangle": ("TRI",),
    "quadrilateral": ("QUA",),
    "tetrahedron": ("TET",),
    "hexahedron": ("HEX",),
    "prism": ("WED",),
    "pyramid": ("PYR",),
}
_SHELLS = {2: "interval", 3: "triangle", 6: "triangle"}
# Elements with bubble nodes, and how many nodes come before those.
_WITHOUT_BUBBLES = {
    "triangle": {4: 3, 7: 6},
    "quadrilateral": {5: 4},
    "tetrahedron": {5: 4, 8: 4, 11: 10, 14: 10, 15: 10},
    "hexahedron": {9: 8},
    "prism": {16: 15},
}
_SIDES = {
    "interval": "0 1",
    "triangle": "01 12 20",
    "quadrilateral": "01 12 23 30",
    "tetrahedron": "013 123 032 021",
    "hexahedron": "0154 1265 2376 0473 0321 4567",
    "prism": "0143 1254 0352 021 345",
    "pyramid": "014 124 234 304 0321",
}
_UNREAD = {
    "ed": "edge blocks",
    "es": "edge sets",
    "fa": "face blocks",
    "fs": "face sets",
    "els": "element sets",
}


def read(path: Path) -> Contents:
    with open_netcdf(path) as file:
        axes = [name for name in ("coordx", "coordy", "coordz") if name in file]
        if not axes and "coord" not in file:
            raise InputError("it holds no coordinates; export the mesh as Exodus II")
        coordinates = [file[name][()] for name in axes] if axes else file["coord"][()]
        contents = Contents(np.array(coordinates, dtype=float).T, has_beams=True)
        shells = _read_blocks(file, contents)
        total = file["num_elems_global"].shape[0] if "num_elems_global" in file else 0
        if total > contents.element_count:
            raise partition_error(f"{contents.element_count} of {total} elements", EXODUS_CURE)
        _read_side_sets(file, contents, shells)
        for index, name, number in _sets(file, "ns"):
            nodes = _indices(file, f"node_ns{index}")
            contents.groups.append(Group(name, number, nodes, of_nodes=True))
        if unread := [what for kind, what in _UNREAD.items() if f"{kind}_prop1" in file]:
            contents.notices.append(f"its {' and '.join(unread)} are left out")
    return contents


def _sets(file: Any, kind: str) -> Iterator[tuple[int, str | None, int]]:
    """The place, name and number of each block ("eb"), side set ("ss") or node set ("ns")."""
    numbers = whole(file[f"{kind}_prop1"][()]).tolist() if f"{kind}_prop1" in file else []
    names = file[f"{kind}_names"][()] if f"{kind}_names" in file else []
    for index, number in enumerate(numbers):
        name = decode_name(names[index].tobytes()) if index < len(names) else ""
        yield index + 1, name or None, number


def _indices(file: Any, name: str) -> NDArray[np.int64]:
    return whole(file[name][()]) - 1 if name in file else joined([])


def _read_blocks(file: Any, contents: Contents) -> set[int]:
    """Add the element blocks. Return the starts of those that are shells."""
    shells = set()
    numbers = _indices(file, "elem_num_map") + 1
    for index, name, number in _sets(file, "eb"):
        nodes = _indices(file, f"connect{index}")
        if not nodes.size:
            if f"facconn{index}" in file:
                raise InputError(f"block {number} has polyhedra; export standard elements")
            continue
        written = file[f"connect{index}"].attrs["elem_type"]
        element = (written if isinstance(written, str) else decode_name(bytes(written))).upper()
        kind, start = _layout(element, nodes.shape[-1]), contents.element_count
        own = numbers[start : start + len(nodes)] if len(numbers) else None
        contents.groups.append(Group(name, number, contents.add(kind, nodes[:, : kind.size], own)))
        if "SHELL" in element and kind.dim < 3:
            shells.add(start)
    return shells


def _layout(element: str, size: int) -> Layout:
    shape = next((shape for shape, starts in _SHAPES.items() if element.startswith(starts)), None)
    if element.startswith("SHELL"):
        shape = _SHELLS.get(size, "quadrilateral")
    # Springs and masses go by many names.
    if shape := shape or {1: "point", 2: "interval"}.get(size):
        kept = _WITHOUT_BUBBLES.get(shape, {}).get(size, size)
        if kind := layout_of_size(shape, kept, PATRAN_MIDDLES):
            return kind
    raise InputError(
        f"element type {element!r} with {size} nodes is not supported; "
        "export linear or quadratic elements"
    )


def _read_side_sets(file: Any, contents: Contents, shells: set[int]) -> None:
    sets = [
        (name, number, _indices(file, f"elem_ss{index}"), _indices(file, f"side_ss{index}") + 1)
        for index, name, number in _sets(file, "ss")
    ]
    if any(len(elements) != len(sides) for *_, elements, sides in sets):
        raise ValueError("a side set's elements and sides differ in number")
    tdim = contents.tdim
    all_elements, all_sides = joined([s[2] for s in sets]), joined([s[3] for s in sets])
    shells = shells | _triangle_shells(contents, all_elements, all_sides)

    def corners_of(block: Block) -> dict[int, str]:
        words = _SIDES.get(block.layout.shape, "").split()
        if block.start in shells or (block.layout.dim == 1 and tdim > 1):
            # A shell's first two sides are its top and its bottom.
            words = 2 * ["0123"[: block.layout.corners]] + words
        return dict(enumerate(words, 1))

    for name, number, elements, sides in sets:
        members = contents.add_sides(elements, sides, corners_of)
        contents.groups.append(Group(name, number, members, dim=None if len(members) else tdim - 1))


def _triangle_shells(contents: Contents, elements: NDArray, sides: NDArray) -> set[int]:
    """Exodus takes triangles with three coordinates for shells, but not all its writers do."""
    if contents.points.shape[1] < 3:
        return set()
    held = [(b, places) for b, places in contents.by_block(elements) if b.layout.corners == 3]
    used = set(np.unique(sides[joined([places for _, places in held])]).tolist())
    if contents.tdim == 2 and used <= {1, 2, 3}:
        flat = not contents.points[:, 2].any()
        if used == {3}:
            contents.warnings.append(
                "its side sets hold only side 3 of triangles, which programs number in two ways; "
                "check their lengths with `parfem mesh`"
            )
        if flat or used > {3}:
            return set()
    return {block.start for block, _ in held}
