"""Read an XDMF mesh with HDF5 data in slabs, so that no rank holds more than its share."""

import json
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from parfem.mesh.formats.cell_data import MOST_TAGS, as_tags, tag_arrays
from parfem.mesh.formats.contents import tag_groups
from parfem.mesh.formats.decoding import damaged, whole
from parfem.mesh.formats.detection import blaming
from parfem.mesh.formats.layouts import Layout, fill_missing_nodes
from parfem.mesh.formats.xdmf.reader import Array, Description, Grid
from parfem.mesh.mending.clean import FileFacts, spanned_axes
from parfem.mesh.mending.groups import kind_of, part_name
from parfem.mesh.parts import KINDS, Part
from parfem.mesh.piece import Piece
from parfem.mesh.reference import DIMENSIONS, entity_corners
from parfem.mesh.rows import number_rows
from parfem.parallel.agreement import agreed, anywhere
from parfem.parallel.errors import InputError
from parfem.parallel.exchange import Route
from parfem.parallel.numbering import holders, rank_starts, slab_starts
from parfem.parallel.reading import require_shared

FORMAT_VERSION = 1
_UNTAGGED = -1


def readable_in_slabs(description: Description) -> bool:
    """Whether all arrays are in HDF5 and all cells of one type that needs no splitting."""
    kinds = [grid.kind for grid in description.grids]
    if kinds[0] is None or kinds[0].shape not in DIMENSIONS:
        return False
    corners = [entity_corners(kinds[0].shape, dim).shape[1] for dim in range(kinds[0].dim + 1)]
    fitting = all(kind and corners[kind.dim : kind.dim + 1] == [kind.corners] for kind in kinds)
    arrays = [a for grid in description.grids for a in (grid.nodes, *grid.cell_data.values())]
    return fitting and all(array.file for array in (description.points, *arrays))


def read_slabs(comm: MPI.Comm, path: Path, description: Description) -> tuple[Piece, FileFacts]:
    """This rank's even share of the cells, with `exterior` yet to be found. Collective."""
    return _SlabReader(comm, path, description).read()


@dataclass(frozen=True)
class _Column:
    """The tags of one array of the file, by [cell][entity]."""

    tags: NDArray[np.int64]
    prefix: str | None


class _SlabReader:
    def __init__(self, comm: MPI.Comm, path: Path, description: Description) -> None:
        self.comm, self.path, self.description = comm, path, description
        self.kind = _kind(description.grids[0])
        self.node_starts = slab_starts(description.points.size // description.axes, comm.size)
        self.warnings = list(description.warnings)

    def read(self) -> tuple[Piece, FileFacts]:
        main, shape, tdim = self.description.grids[0], self.kind.shape, self.kind.dim
        nodes = self.kind.arrange(self._elements(main))
        starts = rank_starts(self.comm, len(nodes))
        self.corners = nodes[:, : self.kind.corners]
        points, vertices, local, vertex_count = self._fetch_nodes(nodes)
        reach = np.max(self.comm.allgather(np.abs(points).max(axis=0, initial=0)), axis=0)
        with blaming(self.path):
            if not starts[-1]:
                raise InputError("it holds no cells; mesh the model before exporting it")
            points = np.ascontiguousarray(points[:, : spanned_axes(reach, tdim)])
        points, local = fill_missing_nodes(shape, points, local)
        labels, parts = self._labels(self._columns())
        for dim in (tdim, tdim - 1):
            labels.setdefault(dim, np.zeros((len(nodes), len(entity_corners(shape, dim))), "i4"))
        piece = Piece(
            cell_type=shape,
            order=self.kind.order,
            nodes=points,
            node_vertices=np.pad(vertices, (0, len(points) - len(vertices)), constant_values=-1),
            cell_nodes=local.astype(np.int32),
            cell_ids=starts[self.comm.rank] + np.arange(len(nodes)),
            labels=labels,
            exterior=np.zeros(labels[tdim - 1].shape, dtype=bool),
            parts=parts,
        )
        counts, notices = {shape: int(starts[-1])}, self.description.notices
        return piece, FileFacts(counts, vertex_count, notices=notices, warnings=self.warnings)

    def _slab(self, array: Array, width: int) -> NDArray:
        starts = slab_starts(array.size // width, self.comm.size).tolist()
        if array.file:
            require_shared(self.comm, array.file)
        with agreed(self.comm), blaming(self.path):
            return array.rows(width, *starts[self.comm.rank : self.comm.rank + 2])

    def _elements(self, grid: Grid) -> NDArray[np.int64]:
        rows = self._slab(grid.nodes, _kind(grid).size)
        with agreed(self.comm), blaming(self.path):
            nodes = whole(rows) - grid.base
            if nodes.size and not 0 <= nodes.min() <= nodes.max() < self.node_starts[-1]:
                raise InputError(f"grid {grid.name!r} uses a node that the file lacks")
        return nodes

    def _fetch_nodes(self, nodes: NDArray) -> tuple[NDArray, NDArray, NDArray, int]:
        """Our cells' points, the vertex at each, the cells by those points, the vertex count."""
        held = self._slab(self.description.points, self.description.axes).astype(float)
        needed = np.unique(nodes[nodes >= 0])
        local = np.where(nodes < 0, -1, np.searchsorted(needed, nodes))
        is_corner = np.zeros(len(needed), dtype=bool)
        is_corner[local[:, : self.kind.corners]] = True
        route = Route(self.comm, holders(self.node_starts, needed))
        asked = route.send(needed) - self.node_starts[self.comm.rank]
        is_vertex = np.zeros(len(held), dtype=bool)
        is_vertex[asked[route.send(is_corner)]] = True
        starts = rank_starts(self.comm, np.count_nonzero(is_vertex))
        vertices = np.where(is_vertex, starts[self.comm.rank] + np.cumsum(is_vertex) - 1, -1)
        return route.reply(held[asked]), route.reply(vertices[asked]), local, int(starts[-1])

    def _columns(self) -> dict[int, list[_Column]]:
        columns: dict[int, list[_Column]] = defaultdict(list)
        for index, grid in enumerate(self.description.grids):
            kind = _kind(grid)
            count = grid.nodes.size // kind.size
            types = {name: a.dtype for name, a in grid.cell_data.items() if a.size == count}
            for name, prefix in tag_arrays(types).items():
                tags = self._tags(grid.cell_data[name])
                if tags is None:
                    continue
                if index:
                    tags = self._match(grid, tags)
                shape = len(self.corners), len(entity_corners(self.kind.shape, kind.dim))
                prefix = prefix or (name if columns[kind.dim] else None)
                columns[kind.dim].append(_Column(tags.reshape(shape), prefix))
        return columns

    def _tags(self, array: Array) -> NDArray[np.int64] | None:
        values = self._slab(array, 1)
        if self.description.own_format:
            return values.ravel().astype(np.int64)
        tags = as_tags(values)
        if anywhere(self.comm, tags is None) or tags is None:
            return None
        return tags if len(self._union(set(np.unique(tags).tolist()))) <= MOST_TAGS else None

    def _match(self, grid: Grid, tags: NDArray) -> NDArray[np.int64]:
        """The tag of each entity of our cells. Entities meet their tags at their lowest node."""
        kind = _kind(grid)
        tagged = np.sort(self._elements(grid)[:, : kind.corners], axis=1)
        route = Route(self.comm, holders(self.node_starts, tagged[:, 0]))
        local = entity_corners(self.kind.shape, kind.dim)
        likely = self._corners_among(np.unique(tagged))[:, local].all(axis=2)
        tagged, tags = route.send(tagged), route.send(tags)
        cells, indices = np.nonzero(likely)
        entities = np.sort(self.corners[cells[:, None], local[indices]], axis=1)
        route = Route(self.comm, holders(self.node_starts, entities[:, 0]))
        asked = route.send(entities)
        numbers, first = number_rows(np.concatenate([asked, tagged]))
        of_asked, of_tagged = np.split(numbers, [len(asked)])
        found = np.full(len(first), _UNTAGGED)
        found[of_tagged] = tags
        clash = anywhere(self.comm, (found[of_tagged] != tags).any())
        with blaming(self.path):
            if clash:
                raise InputError(
                    f"grid {grid.name!r} gives one entity two tags; put each in a grid of its own"
                )
        if stray := self.comm.allreduce(int((first[of_tagged] >= len(asked)).sum())):
            self.warnings.append(
                f"{stray} elements of grid {grid.name!r} are no part of any cell and are left out"
            )
        matched = np.full(likely.shape, _UNTAGGED)
        matched[likely] = route.reply(found[of_asked])
        return matched

    def _corners_among(self, nodes: NDArray) -> NDArray[np.bool_]:
        """Whether each corner of our cells is one of the nodes that any rank gives."""
        start, end = self.node_starts[self.comm.rank : self.comm.rank + 2]
        marked = np.zeros(end - start, dtype=bool)
        marked[Route(self.comm, holders(self.node_starts, nodes)).send(nodes) - start] = True
        needed = np.unique(self.corners)
        route = Route(self.comm, holders(self.node_starts, needed))
        return route.reply(marked[route.send(needed) - start])[
            np.searchsorted(needed, self.corners)
        ]

    def _labels(self, columns: dict[int, list[_Column]]) -> tuple[dict, tuple[Part, ...]]:
        if self.description.own_format:
            with agreed(self.comm), blaming(self.path):
                parts = _own_parts(self.description.own_format)
                _check_labels(columns, parts, self.description.grids)
            return {d: np.maximum(c[0].tags, 0).astype("i4") for d, c in columns.items()}, parts
        labels, found, count = {}, [], 0
        for dim in sorted(columns, reverse=True):
            tags = np.stack([column.tags.ravel() for column in columns[dim]], axis=1)
            numbers, first = number_rows(tags - tags.min(axis=0, initial=0))
            own = list(map(tuple, tags[first].tolist()))
            known = {tags: count + 1 + i for i, tags in enumerate(sorted(self._union(set(own))))}
            count += len(known)
            kind, meaningful = kind_of(dim, self.kind.dim), set()
            for index, column in enumerate(columns[dim]):
                by_tag = defaultdict(list)
                for combination, label in known.items():
                    by_tag[combination[index]].append(label)
                for tag, name, number in tag_groups(by_tag, dim == self.kind.dim, column.prefix):
                    found.append(Part(part_name(kind, name, number), kind, number, (*by_tag[tag],)))
                    meaningful.update(by_tag[tag])
            table = np.array([known[c] if known[c] in meaningful else 0 for c in own], dtype="i4")
            labels[dim] = table[numbers].reshape(columns[dim][0].tags.shape)
        return labels, tuple(found)

    def _union(self, items: set) -> set:
        return self.comm.allreduce(items, op=lambda first, second: first | second)


def _kind(grid: Grid) -> Layout:
    assert grid.kind is not None
    return grid.kind


def _own_parts(text: str) -> tuple[Part, ...]:
    stored = json.loads(text)
    if stored["version"] != FORMAT_VERSION:
        raise InputError(
            f"it has mesh format {stored['version']}, and this parfem reads format "
            f"{FORMAT_VERSION}; update parfem or convert the mesh again"
        )
    return tuple(
        Part(str(p["name"]), KINDS[KINDS.index(p["kind"])], p["number"], (*map(int, p["labels"]),))
        for p in stored["parts"]
    )


def _check_labels(
    columns: dict[int, list[_Column]], parts: tuple[Part, ...], grids: list[Grid]
) -> None:
    known = [_UNTAGGED, 0, *(label for part in parts for label in part.labels)]
    found = [column.tags for each in columns.values() for column in each]
    if len(found) != len(grids) or not all(np.isin(tags, known).all() for tags in found):
        raise damaged("its labels do not match its parts")
