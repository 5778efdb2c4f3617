"""Turn a file's groups, which may overlap, into parts and the labels of cells' entities."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from parfem.mesh.formats.contents import Contents, Group, joined
from parfem.mesh.mending.cells import Cells
from parfem.mesh.mending.node_sets import NodeSetReader
from parfem.mesh.parts import Kind, Part
from parfem.mesh.polytopes import corner_sets, shape_dimension
from parfem.mesh.rows import number_rows


def kind_of(dim: int, tdim: int) -> Kind:
    if dim >= tdim - 1:
        return "region" if dim == tdim else "boundary"
    return "edge" if dim else "point"


def part_name(kind: Kind, name: str | None, number: int | None) -> str:
    return name or f"{kind.replace(' ', '-')}-{number}"


@dataclass
class _Draft:
    kind: Kind
    name: str | None
    number: int | None
    members: dict[int, list[NDArray]] = field(default_factory=lambda: defaultdict(list))
    labels: list[int] = field(default_factory=list)

    def part(self) -> Part:
        name = part_name(self.kind, self.name, self.number)
        return Part(name, self.kind, self.number, tuple(self.labels))


class Labelling:
    """`labels[i][dim]` labels the entities of `cells[i]`. Parts without entities have no labels."""

    def __init__(self, contents: Contents, cells: list[Cells], cell_of: NDArray) -> None:
        self._contents, self._cells, self._cell_of = contents, cells, cell_of
        self._tdim = tdim = shape_dimension(cells[0].shape)
        self._drafts: dict[tuple, _Draft] = {}
        self._node_sets = NodeSetReader(cells, len(contents.points))
        self._last_label = 0
        for group in contents.groups:
            self._add(group)
        self.labels: list[dict[int, NDArray[np.int32]]] = [{} for _ in cells]
        self._label_cells()
        for dim in reversed(range(tdim)):
            if dim == tdim - 1 or self._holding(dim):
                self._label_entities(dim)
        for dim in range(1, tdim):
            self._mention_strays(dim)
        self.parts = tuple(draft.part() for draft in self._drafts.values())

    def _draft(self, kind: Kind, group: Group) -> _Draft:
        key = kind, group.name, group.number
        return self._drafts.setdefault(key, _Draft(*key))

    def _add(self, group: Group) -> None:
        if group.of_nodes:
            draft = self._draft("node set", group)
            for dim, rows in self._node_sets.entities(group.members).items():
                draft.members[dim].append(rows)
            return
        if group.dim is not None and group.dim <= self._tdim:
            self._draft(kind_of(group.dim, self._tdim), group)
        for block, places in self._contents.by_block(group.members):
            elements, dim = group.members[places], block.layout.dim
            if dim == self._tdim:
                members = self._cell_of[elements]
            else:
                corners = block.nodes[elements - block.start, : block.layout.corners]
                members = corner_sets(corners, dim)
            self._draft(kind_of(dim, self._tdim), group).members[dim].append(members)

    def _holding(self, dim: int) -> list[_Draft]:
        return [draft for draft in self._drafts.values() if dim in draft.members]

    def _label_cells(self) -> None:
        drafts = self._holding(self._tdim)
        count = sum(len(cells.nodes) for cells in self._cells)
        labels = self._combine(count, drafts, [joined(d.members[self._tdim]) for d in drafts])
        for cells, found in zip(self._cells, self.labels, strict=True):
            found[self._tdim] = labels[cells.start : cells.start + len(cells.nodes), None]

    def _match(
        self, dim: int, named: list[NDArray]
    ) -> tuple[list[NDArray], list[NDArray], NDArray]:
        """Number the named entities, and those of cells that may be among them.

        Give which of [cell][entity] those are, the numbers for each shape and then for each of
        `named`, and whether a cell has the entity of each number.
        """
        touched = np.zeros(len(self._contents.points), dtype=bool)
        for rows in named:
            touched[rows] = True
        chosen = [cells.within(dim, touched) for cells in self._cells]
        present = [c.entity_sets(dim, mask) for c, mask in zip(self._cells, chosen, strict=True)]
        numbers, first = number_rows(np.concatenate(present + named))
        each = np.split(numbers, np.cumsum([len(rows) for rows in present + named])[:-1])
        return chosen, each, first < sum(map(len, present))

    def _are_beams(self, dim: int) -> bool:
        return self._contents.has_beams and dim <= 1

    def _mention_strays(self, dim: int) -> None:
        """Tell of the elements beside the cells that no warning of a group has covered."""
        contents = self._contents
        untold = np.ones(contents.element_count, dtype=bool)
        if not self._are_beams(dim):
            untold[joined([group.members for group in contents.groups if not group.of_nodes])] = (
                False
            )
        rows = [
            corner_sets(block.nodes[own, : block.layout.corners], dim)
            for block in contents.blocks
            if block.layout.dim == dim
            and (own := untold[block.start : block.start + len(block.nodes)]).any()
        ]
        if rows:
            _, each, exists = self._match(dim, [np.concatenate(rows)])
            if count := np.count_nonzero(~exists[each[-1]]):
                what, side = ("beams or lines", "edge") if dim == 1 else ("shells or faces", "face")
                contents.notices.append(
                    f"{count} {what} are no {side} of any cell and are left out"
                )

    def _label_entities(self, dim: int) -> None:
        drafts = self._holding(dim)
        chosen, each, exists = self._match(dim, [np.concatenate(d.members[dim]) for d in drafts])
        members = each[len(chosen) :]
        for draft, entities in zip(drafts, members, strict=True):
            if stray := np.count_nonzero(~exists[entities]):
                told = (
                    f"{stray} of the {len(entities)} elements of {draft.kind} "
                    f"{draft.part().name!r} are no {('corner', 'edge', 'face')[dim]} of any cell "
                    "and are left out"
                )
                if not self._are_beams(dim):
                    self._contents.warnings.append(
                        f"{told}; embed them in the domain in the mesher"
                    )
                elif dim == 0:
                    self._contents.notices.append(told)
        labels = self._combine(len(exists), drafts, [found[exists[found]] for found in members])
        for index, mask in enumerate(chosen):
            self.labels[index][dim] = np.zeros(mask.shape, dtype=np.int32)
            self.labels[index][dim][mask] = labels[each[index]]

    def _combine(self, count: int, drafts: list[_Draft], members: list[NDArray]) -> NDArray:
        labels, owners = combine_labels(count, members, self._last_label + 1)
        for draft, own in zip(drafts, owners, strict=True):
            draft.labels += own
        self._last_label = int(labels.max(initial=self._last_label))
        return labels


def combine_labels(
    count: int, members: list[NDArray], first: int
) -> tuple[NDArray[np.int32], list[list[int]]]:
    """Label `count` things, from `first` on, by the sets that hold them; list each set's too."""
    combinations, last = np.zeros(count, dtype=np.int64), 0
    for held in members:
        before, places = np.unique(combinations[held], return_inverse=True)
        combinations[held] = last + 1 + places
        last += len(before)
    used = np.zeros(last + 1, dtype=bool)
    used[combinations] = True
    renumbered = first - 1 + np.cumsum(used[1:])
    labels = np.concatenate([[0], renumbered]).astype(np.int32)[combinations]
    return labels, [np.unique(labels[held]).tolist() for held in members]
