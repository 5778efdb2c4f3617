"""Where on a mesh a field lives, and the surfaces at which it may jump."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from numpy.typing import NDArray

from parfem.mesh.mesh import Key, Mesh
from parfem.mesh.parts import Selection, region_or_boundary
from parfem.mesh.reference import entity_corners
from parfem.mesh.rows import least_joined, number_rows
from parfem.parallel.agreement import anywhere
from parfem.parallel.errors import InputError

Keys = Key | Sequence[Key]
Marks = NDArray[np.bool_]
ABSENT = -1


def listed(keys: Keys) -> tuple[Key, ...]:
    return tuple(keys) if isinstance(keys, list | tuple) else (keys,)  # type: ignore[return-value]


def support_of(mesh: Mesh, on: Keys, cut: Keys) -> "Support | None":
    """The one that all such spaces share; None for the whole, uncut mesh. Collective."""
    key = "support", listed(on), listed(cut)
    if key not in mesh.cache:
        mesh.cache[key] = Support(mesh, *key[1:]) if key[1] or key[2] else None
    return mesh.cache[key]


class Support:
    """`cells` marks those that have unknowns. Making one is collective.

    On a surface, `facets` marks it by [cell][facet], from both sides. `cuts` does so for jumps.
    """

    def __init__(self, mesh: Mesh, on: tuple[Key, ...], cut: tuple[Key, ...]) -> None:
        self.on, self.cut = on, cut
        kinds = {region_or_boundary(mesh.parts, key) for key in on}
        if len(kinds) > 1:
            raise InputError("a field lives in regions or on boundaries, not both; make two fields")
        self.facets: Marks | None = None
        if kinds == {"boundary"}:
            self.facets = mesh.select(mesh.tdim - 1, on, ["boundary"])
            self.cells: Marks = np.asarray(self.facets.any(axis=1))
        else:
            self.cells = mesh.select(mesh.tdim, on or ["all"], ["region"])[:, 0]
        if not anywhere(mesh.comm, self.cells.any()):
            raise InputError(f"{self} holds no cell or facet for a field to live on")
        if cut and self.facets is not None:
            raise InputError("a field on a boundary cannot jump; make a field for each piece")
        self.cuts = mesh.select(mesh.tdim - 1, cut, ["boundary"]) if cut else None

    def __str__(self) -> str:
        return ", ".join(map(repr, self.on))

    def confined(self, mesh: Mesh, element: Any, tags: NDArray) -> NDArray:
        """The numbers of each cell's nodes, `ABSENT` where it has none, and parted at cuts."""
        if self.on:
            present = self.cells[:, None] if self.facets is None else closure(element, self.facets)
            tags = np.where(present, tags, ABSENT).astype(tags.dtype)
        return tags if self.cuts is None else _parted(mesh, element, tags, self.cuts)


def closure(element: Any, marks: Marks, dim: int | None = None) -> Marks:
    """By [cell][node], those on the marked entities of a dimension, by default on facets."""
    closures = element.entity_closure_dofs[-2 if dim is None else dim]
    on_them = np.zeros((len(marks), element.dim), dtype=bool)
    for entity, nodes in enumerate(closures):
        on_them[np.flatnonzero(marks[:, entity])[:, None], nodes] = True
    return on_them


def _parted(mesh: Mesh, element: Any, tags: NDArray, cuts: Marks) -> NDArray:
    """Cells share a node on a cut only if a way around it joins them and crosses no cut."""
    count = int(tags.max(initial=-1)) + 1
    is_cut = np.zeros(count + 1, dtype=bool)
    is_cut[tags[closure(element, cuts)]] = True
    is_cut[ABSENT] = False
    # A rank may lack the cells and cuts around a node of ghosts alone, whose owners then decide.
    is_owned = np.zeros(count + 1, dtype=bool)
    is_owned[tags[: mesh.owned_cells]] = is_owned[ABSENT] = True
    places = np.flatnonzero((is_cut | ~is_owned)[tags])
    cells, facets = mesh.facets_between(np.unique(places // element.dim))
    near, far = cells[~cuts[cells[:, 0], facets[:, 0]]].T
    same = (tags[near, :, None] == tags[far, None, :]) & (is_cut & is_owned)[tags[near, :, None]]
    pair, *local = np.nonzero(same)
    first, second = (
        np.searchsorted(places, side[pair] * element.dim + node)
        for side, node in zip((near, far), local, strict=True)
    )
    least = least_joined(len(places), first, second)
    tags.ravel()[places] = count + least
    return tags


def over_facets(mesh: Mesh, name: str, marks: Marks) -> list[ufl.Measure]:
    """ds over the marked sides that are exterior, and dS over the others. Collective."""
    kinds = ((mesh.ds, marks & mesh.piece.exterior), (mesh.dS, marks & ~mesh.piece.exterior))
    return [
        measure(Selection.of(name, mesh.tdim - 1, own))
        for measure, own in kinds
        if anywhere(mesh.comm, own.any())
    ]


def measures(mesh: Mesh, support: Support | None) -> list[ufl.Measure]:
    """Those that together cover a support once. Collective."""
    if support is None or support.facets is None:
        return [mesh.dx(*(support.on if support else ()))]
    if (key := ("measures", support)) not in mesh.cache:
        once = (support.facets & mesh.piece.exterior) | mesh.first_sides(support.facets)
        mesh.cache[key] = over_facets(mesh, str(support), once)
    return mesh.cache[key]


def rim_of(mesh: Mesh, support: Support) -> Selection:
    """What "all" means for a field on a part: the facets around it, or where a surface ends."""
    piece = mesh.piece
    if support.facets is None:
        inner, outer = (
            np.isin(piece.node_vertices, piece.node_vertices[piece.corner_nodes[own]])
            for own in (support.cells, ~support.cells)
        )
        corners = entity_corners(mesh.cell_type, mesh.tdim - 1)
        between = (inner & outer)[piece.corner_nodes][:, corners].all(axis=2)
        cells, facets = mesh.across(between & support.cells[:, None])
        marks = piece.exterior & support.cells[:, None]
        marks[cells[:, 0], facets[:, 0]] = ~support.cells[cells[:, 1]]
        return Selection.of("all", mesh.tdim - 1, marks)
    if mesh.tdim == 1:
        return Selection.of("all", 0, support.facets & False)
    ends, sides = (entity_corners(mesh.cell_type, mesh.tdim - d) for d in (2, 1))
    within = np.array([[set(end) <= set(side) for end in ends] for side in sides])
    cells, facets = np.nonzero((support.facets & piece.exterior) | mesh.first_sides(support.facets))
    facet, entities = np.nonzero(within[facets])
    corners = piece.node_vertices[piece.corner_nodes[cells[facet, None], ends[entities]]]
    numbers = number_rows(np.sort(corners, axis=1))[0]
    alone = np.bincount(numbers)[numbers] == 1
    return Selection("all", mesh.tdim - 2, (cells[facet[alone]], entities[alone]))


def on_part(mesh: Mesh, support: Support | None, keys: Keys) -> list[Key]:
    """The keys, with the rim of a field's part in place of "all"."""
    is_named = any(part.name == "all" and part.kind != "region" for part in mesh.parts)
    if not (support and support.on) or is_named:
        return list(listed(keys))
    return [rim_of(mesh, support) if key == "all" else key for key in listed(keys)]
