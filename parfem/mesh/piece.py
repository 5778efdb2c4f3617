"""A self-contained set of cells: what readers make, ranks exchange and a mesh is built from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from parfem.mesh.parts import Part
from parfem.mesh.reference import DIMENSIONS, entity_corners
from parfem.parallel.exchange import Route


@dataclass(frozen=True)
class Piece:
    """Cells with all that belongs to them. Nodes and entities follow Basix's local numbering.

    Nodes give the geometry and vertices the topology. Several nodes may stand for one vertex:
    copies that came from different ranks, or the two sides of a periodic mesh.
    """

    cell_type: str
    order: int
    nodes: NDArray[np.float64]  # [node][axis]
    node_vertices: NDArray[np.int64]  # the global vertex at each node; -1 if it is no corner
    cell_nodes: NDArray[np.int32]  # [cell][local node], corners first
    cell_ids: NDArray[np.int64]  # 0 to N - 1 over the whole mesh, whatever the rank count
    labels: dict[int, NDArray[np.int32]]  # by dimension, [cell][local entity]; see `Part`
    exterior: NDArray[np.bool_]  # [cell][local facet]: no cell lies on the other side
    parts: tuple[Part, ...]

    # `labels` always has the cells' and the facets' dimension, and lower ones where they are used.
    # Every cell around an entity carries that entity's label.

    def __len__(self) -> int:
        return len(self.cell_ids)

    @property
    def tdim(self) -> int:
        return DIMENSIONS[self.cell_type]

    @property
    def gdim(self) -> int:
        return self.nodes.shape[1]

    @property
    def corner_nodes(self) -> NDArray[np.int32]:
        return self.cell_nodes[:, : len(entity_corners(self.cell_type, 0))]

    def cell_vertices(self) -> NDArray[np.int64]:
        """The global vertex at each corner of each cell."""
        return self.node_vertices[self.corner_nodes]

    def take(self, cells: NDArray | slice) -> "Piece":
        """The chosen cells, in that order, with only the nodes that they use."""
        cell_nodes = self.cell_nodes[cells]
        used = np.zeros(len(self.nodes), dtype=bool)
        used[cell_nodes] = True
        return replace(
            self,
            nodes=self.nodes[used],
            node_vertices=self.node_vertices[used],
            cell_nodes=(np.cumsum(used, dtype=np.int32) - 1)[cell_nodes],
            cell_ids=self.cell_ids[cells],
            labels={dim: labels[cells] for dim, labels in self.labels.items()},
            exterior=self.exterior[cells],
        )

    def send(self, comm: MPI.Comm, cells: NDArray, ranks: NDArray) -> tuple["Piece", Route]:
        """Send a copy of `cells[i]` to `ranks[i]`; return what arrives, and how. Collective."""
        route = Route(comm, ranks)
        stride = max(len(self.nodes), 1)
        addressed = ranks.astype(np.int64)[:, None] * stride + self.cell_nodes[cells]
        parcels, places = np.unique(addressed.ravel(), return_inverse=True)
        node_ranks, nodes = np.divmod(parcels, stride)
        node_route = Route(comm, node_ranks)
        new_nodes = node_route.reply(np.arange(node_route.size, dtype=np.int32))
        arrived = replace(
            self,
            nodes=node_route.send(self.nodes[nodes]),
            node_vertices=node_route.send(self.node_vertices[nodes]),
            cell_nodes=route.send(new_nodes[places].reshape(addressed.shape)),
            cell_ids=route.send(self.cell_ids[cells]),
            labels={dim: route.send(self.labels[dim][cells]) for dim in sorted(self.labels)},
            exterior=route.send(self.exterior[cells]),
        )
        return arrived, route


def join(pieces: Sequence[Piece]) -> Piece:
    """The cells of several pieces of one mesh, in turn."""
    starts = np.cumsum([0, *(len(piece.nodes) for piece in pieces[:-1])]).tolist()
    return replace(
        pieces[0],
        nodes=np.concatenate([piece.nodes for piece in pieces]),
        node_vertices=np.concatenate([piece.node_vertices for piece in pieces]),
        cell_nodes=np.concatenate([p.cell_nodes + s for p, s in zip(pieces, starts, strict=True)]),
        cell_ids=np.concatenate([piece.cell_ids for piece in pieces]),
        labels={d: np.concatenate([piece.labels[d] for piece in pieces]) for d in pieces[0].labels},
        exterior=np.concatenate([piece.exterior for piece in pieces]),
    )
