"""Interpolation from a coarser space, as a PETSc matrix. All of it is collective."""

import weakref

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from parfem.fem.space import FunctionSpace
from parfem.fem.sparsity import routines_for
from parfem.kernels.sweeping.bases import tabulated
from parfem.mesh.ancestry import Ancestry
from parfem.parallel.directory import look_up
from parfem.parallel.numbering import rank_starts

_ROUND_OFF = 1e-12


def from_lower_degree(coarse: FunctionSpace, fine: FunctionSpace) -> PETSc.Mat:
    """For one continuous field on one mesh."""
    sizes = [(space.halo.owned, space.halo.total) for space in (fine, coarse)]
    shell = PETSc.Mat().createPython(sizes, _BetweenDegrees(coarse, fine), fine.mesh.comm)
    shell.setUp()
    return shell


class _BetweenDegrees:
    def __init__(self, coarse: FunctionSpace, fine: FunctionSpace) -> None:
        # PETSc may hold on to this for long.
        self._coarse, self._fine = weakref.proxy(coarse), weakref.proxy(fine)
        sources, targets = coarse.scalars[0].nodes, fine.scalars[0].nodes
        table = tabulated(sources.element.basix_element, (0,) * fine.mesh.tdim, targets.points)
        used, homes = abs(table) > _ROUND_OFF, targets.any_homes()
        starts, parents = np.append(0, np.cumsum(used.sum(axis=1))), np.nonzero(used)[1]
        self._layout: tuple
        if np.isin(table.round(10), (0, 0.5, 1)).all():
            cells, local = np.divmod(homes[:, None], len(table))
            ends = sources.of_cells[cells, parents[np.c_[starts[:-1], starts[1:] - 1]][local[:, 0]]]
            ends[homes < 0] = -1
            self._layout = "transfer_midway", ends, len(fine.scalars)
        else:
            self._layout = (
                *("transfer", homes, len(table), sources.of_cells, table.shape[1]),
                *(starts.astype(np.int32), parents.astype(np.int32), table[used]),
                len(fine.scalars),
            )
        self._routines, self._halo = routines_for(fine), targets.halo

    def mult(self, shell: PETSc.Mat, x: PETSc.Vec, out: PETSc.Vec) -> None:
        out.zeroEntries()
        self.multAdd(shell, x, out, out)

    def multAdd(self, _: PETSc.Mat, x: PETSc.Vec, start: PETSc.Vec, out: PETSc.Vec) -> None:
        if start != out:
            start.copy(out)
        arrays = _with_ghosts(x, self._coarse), out.array_w
        self._routines.call(*self._layout, self._halo.owned, False, *arrays)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, out: PETSc.Vec) -> None:
        """A rank has all the cells around its coarse nodes, so no sum travels."""
        sums = self._coarse.scratch[1]
        sums[:] = 0
        arrays = sums, _with_ghosts(x, self._fine)
        self._routines.call(*self._layout, self._halo.size, True, *arrays)
        out.array_w[:] = sums[: self._coarse.halo.owned]


def _with_ghosts(vector: PETSc.Vec, space: FunctionSpace) -> NDArray:
    local = space.scratch[0]
    local[: space.halo.owned] = vector.array_r
    space.halo.update(local)
    return local


def from_coarser_vertices(
    comm: MPI.Comm, ancestry: Ancestry, vertices: NDArray, held: NDArray[np.bool_]
) -> tuple[PETSc.Mat, NDArray[np.bool_]]:
    """For degree 1, and which of the owned vertices are kept.

    Unknowns that are `held`, by [vertex][component], neither give to others nor take from them.
    """
    parents, weights = ancestry.parents(comm, vertices)
    kept, used = weights.max(axis=1) == 1, weights != 0
    counts, first = used.sum(axis=1), rank_starts(comm, kept.sum())[comm.rank]
    tables = [lambda found: first + found, held[kept].__getitem__]
    columns, is_held = look_up(comm, vertices[kept], parents[used], tables)
    counts_too = np.repeat(kept[:, None], counts, 0) | ~(is_held | np.repeat(held, counts, 0))
    starts, each = np.append(0, np.cumsum(counts)), weights[used][:, None] * counts_too
    return _interpolation(comm, int(kept.sum()), starts, columns, each), kept


def _interpolation(
    comm: MPI.Comm, coarse_nodes: int, starts: NDArray, columns: NDArray, weights: NDArray
) -> PETSc.Mat:
    """From a matrix between the nodes, with `weights` by [entry][component]."""
    count, lengths = weights.shape[1], np.diff(starts)
    if count > 1:
        first = np.arange(len(columns)) + (count - 1) * np.repeat(starts[:-1], lengths)
        places = first[:, None] + np.repeat(lengths, lengths)[:, None] * np.arange(count)
        order = np.empty(places.size, dtype=np.int64)
        order[places.ravel()] = np.arange(places.size)
        entries, components = np.divmod(order, count)
        columns, weights = count * columns[entries] + components, weights[entries, components]
        starts = np.append(0, np.cumsum(np.repeat(lengths, count)))
    sizes = [(count * nodes, PETSc.DECIDE) for nodes in (len(lengths), coarse_nodes)]
    indices = (array.astype(PETSc.IntType, copy=False) for array in (starts, columns))
    matrix = PETSc.Mat().createAIJ(sizes, csr=(*indices, weights.ravel()), comm=comm)
    matrix.setBlockSizes(count, count)
    return matrix
