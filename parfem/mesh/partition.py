"""Decide which rank owns each cell, and in what order a rank keeps its cells."""

import ctypes

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from parfem.mesh.piece import Piece
from parfem.mesh.topology import cells_across, local_neighbours
from parfem.parallel.agreement import anywhere
from parfem.parallel.exchange import Route
from parfem.parallel.numbering import holders, rank_starts, slab_starts

# Graph partitioners misbehave on ranks with next to nothing, and gain nothing there.
_FEWEST_CELLS_FOR_GRAPH = 16
_CURVE_BITS = 60


def partition(comm: MPI.Comm, piece: Piece) -> NDArray[np.int32]:
    """A rank for each cell: by PT-Scotch or ParMETIS, else along a curve. Collective."""
    starts = rank_starts(comm, len(piece))
    packages = graph_partitioners()
    indexable = starts[-1] <= np.iinfo(PETSc.IntType).max
    if packages and indexable and np.diff(starts).min() >= _FEWEST_CELLS_FOR_GRAPH:
        across = cells_across(comm, piece)
        if piece.gdim == piece.tdim or _is_symmetric(comm, across, starts):
            return _graph_partition(comm, across, packages[0])
    return curve_partition(comm, piece)


def graph_partitioners() -> list[str]:
    """Those that this PETSc can call, best first."""
    names = ["ptscotch", "parmetis"]
    # Debian links its PETSc with 64-bit indices to a Scotch with 32-bit ones.
    scotch_bytes = getattr(ctypes.CDLL(PETSc.__file__), "SCOTCH_numSizeof", None)
    if scotch_bytes and scotch_bytes() != np.dtype(PETSc.IntType).itemsize:
        names.remove("ptscotch")
    return [name for name in names if PETSc.Sys.hasExternalPackage(name)]


def _is_symmetric(comm: MPI.Comm, across: NDArray, starts: NDArray) -> bool:
    """False where three cells of a surface or a network share a facet."""
    cells, facets = np.nonzero(across >= 0)
    route = Route(comm, holders(starts, across[cells, facets]))
    asked = route.send(across[cells, facets]) - starts[comm.rank]
    askers = route.send(cells + starts[comm.rank])
    return not anywhere(comm, not (across[asked] == askers[:, None]).any(axis=1).all())


def _graph_partition(comm: MPI.Comm, across: NDArray, package: str) -> NDArray[np.int32]:
    across = np.sort(across, axis=1)
    linked = across >= 0
    linked[:, 1:] &= across[:, 1:] != across[:, :-1]
    graph = _adjacency(comm, linked.sum(axis=1), across[linked])
    partitioner = PETSc.MatPartitioning().create(comm)
    partitioner.setAdjacency(graph)
    partitioner.setType(package)
    partitioner.setFromOptions()
    result = PETSc.IS()
    partitioner.apply(result)
    ranks = result.getIndices().astype(np.int32)
    for made in (result, partitioner, graph):
        made.destroy()
    return ranks


def _adjacency(comm: MPI.Comm, degrees: NDArray, neighbours: NDArray) -> PETSc.Mat:
    rows = np.concatenate([[0], np.cumsum(degrees)]).astype(PETSc.IntType)
    size = (len(degrees), PETSc.DECIDE)
    csr = (rows, neighbours.astype(PETSc.IntType), np.ones(len(neighbours)))
    return PETSc.Mat().createAIJ((size, size), csr=csr, comm=comm)


def curve_partition(comm: MPI.Comm, piece: Piece) -> NDArray[np.int32]:
    """Cut Morton's space-filling curve through the cells into even lengths. Collective."""
    keys = _curve_keys(comm, piece)
    ordered = np.sort(keys)
    wanted = slab_starts(comm.allreduce(len(keys)), comm.size)[1:-1]
    cuts = np.zeros(len(wanted), dtype=np.int64)
    for bit in reversed(range(_CURVE_BITS)):
        trial = cuts | (1 << bit)
        below = np.searchsorted(ordered, trial).astype(np.int64)
        comm.Allreduce(MPI.IN_PLACE, below)
        cuts = np.where(below <= wanted, trial, cuts)
    return np.searchsorted(cuts, keys, side="right").astype(np.int32)


def _curve_keys(comm: MPI.Comm, piece: Piece) -> NDArray[np.int64]:
    centres = piece.nodes[piece.corner_nodes].mean(axis=1)
    lower, upper = centres.min(axis=0, initial=np.inf), centres.max(axis=0, initial=-np.inf)
    comm.Allreduce(MPI.IN_PLACE, lower, op=MPI.MIN)
    comm.Allreduce(MPI.IN_PLACE, upper, op=MPI.MAX)
    bits = min(_CURVE_BITS // piece.gdim, 50)
    steps = ((centres - lower) / ((upper - lower).max() or 1.0) * (2**bits - 1)).astype(np.int64)
    keys = np.zeros(len(piece), dtype=np.int64)
    for bit in reversed(range(bits)):
        for along in steps.T:
            keys = (keys << 1) | ((along >> bit) & 1)
    return keys


def locality_order(piece: Piece) -> NDArray:
    """The cells in reverse Cuthill-McKee order, which suits caches and incomplete factors."""
    first, second = local_neighbours(piece)
    if not len(first):
        return np.arange(len(piece))
    links = np.unique(np.concatenate([first * len(piece) + second, second * len(piece) + first]))
    cells, neighbours = np.divmod(links, len(piece))
    graph = _adjacency(MPI.COMM_SELF, np.bincount(cells, minlength=len(piece)), neighbours)
    order = graph.getOrdering("rcm")[0].getIndices().copy()
    graph.destroy()
    return order
