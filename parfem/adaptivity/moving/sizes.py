"""From the error in each cell to how often it should be bisected."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from parfem.fem.nodes import lagrange_nodes
from parfem.linear.operator import Array
from parfem.mesh.mesh import Mesh
from parfem.mesh.reference import entity_corners
from parfem.parallel.agreement import anywhere

_HALVINGS = 2  # of a cell's edges in one adaptation, either way: the estimate foretells no more
_LAYERS = 24  # of cells, over which a small size is felt
_GRADING, _IN_THE_WAKE = 0.4, 1.0  # by how much sizes grow over a distance
_WIDEST_SEARCH = 64
_FLOOR = 1e-3  # of the mean square, so that the solver's noise in quiet cells decides nothing
_RUNGS = 32  # sizes to a doubling, so that round-off does not say which of two like ones is less
_NO_TIE = math.e / 100  # no rounding at a round number, where symmetry puts many cells


@dataclass(frozen=True)
class Errors:
    """Relative errors that fall with the cells' size to the power `order`."""

    squares: Array  # by owned cell
    order: int
    dim: int
    total: float
    weight: float  # the sum of what `counts` are in proportion to

    @classmethod
    def of(cls, mesh: Mesh, squares: Array, order: int) -> "Errors":
        """Collective."""
        total = mesh.comm.allreduce(squares.sum())
        squares = squares + _FLOOR * total / mesh.total_cells
        weight = mesh.comm.allreduce((squares ** (mesh.tdim / (2 * order + mesh.tdim))).sum())
        return cls(squares, order, mesh.tdim, math.sqrt(total), weight)

    def least(self, cells: float) -> float:
        """The error of so many cells if each had the same."""
        return math.sqrt(self.weight) * (self.weight / cells) ** (self.order / self.dim)

    def cells_for(self, error: float) -> float:
        return (self.least(1) / error) ** (self.dim / self.order)

    def counts(self, cells: float) -> Array:
        """How many of those cells would lie in each present one."""
        weights = self.squares ** (self.dim / (2 * self.order + self.dim))
        return cells * weights / (self.weight or 1.0)

    def after(self, mesh: Mesh, counts: Array) -> float:
        """The error with so many cells in each present one. Collective."""
        return math.sqrt(mesh.comm.allreduce(self.squares @ counts ** (-2 * self.order / self.dim)))


def mean_edges(mesh: Mesh) -> Array:
    corners = mesh.piece.nodes[mesh.piece.corner_nodes[: mesh.owned_cells]]
    first, second = entity_corners(mesh.cell_type, 1).T
    return np.linalg.norm(corners[:, first] - corners[:, second], axis=2).mean(axis=1)


class Sizes:
    """Each size that is asked for holds for `lead` cells, and then grows. All of it is collective.

    That leaves a margin for a feature to move into. Where it has just been, the `wake`, needs none.
    """

    def __init__(self, mesh: Mesh, lead: float, wake: NDArray[np.bool_]) -> None:
        self._mesh, self._sizes = mesh, mean_edges(mesh)
        self._steps = self._sizes * np.where(wake, _IN_THE_WAKE, _GRADING)
        self._starts = np.where(wake, 1, 1 - _GRADING * lead)
        vertices = lagrange_nodes(mesh, 1, False).of_cells
        order = np.argsort(vertices.ravel(), kind="stable")
        _, self._firsts, places = np.unique(
            vertices.ravel()[order], return_index=True, return_inverse=True
        )
        self._around = order // vertices.shape[1]
        numbers = np.empty(vertices.size, dtype=np.int64)
        numbers[order] = places
        self._corners = np.ascontiguousarray(numbers.reshape(vertices.shape)[: mesh.owned_cells].T)

    def graded(self, demands: Sequence[Array]) -> Array:
        """How many cells each owned one should become, if it is to meet all the demands."""
        mesh, own = self._mesh, self._mesh.owned_cells
        counts = np.maximum(np.maximum.reduce(demands), 2.0 ** (-_HALVINGS * mesh.tdim))
        # Complex numbers sort as pairs: the size, and a line that rises until it lifts the size.
        pairs = np.zeros(len(mesh.piece), dtype=complex)
        wanted = np.log2(self._sizes) - np.log2(counts) / mesh.tdim
        wanted = np.exp2(np.round(wanted * _RUNGS + _NO_TIE) / _RUNGS)
        pairs[:own] = wanted * (1 + 1j * self._starts)
        for _ in range(_LAYERS):
            mesh.cell_halo.update(pairs.view(float).reshape(-1, 2))
            at_vertices = np.minimum.reduceat(pairs[self._around], self._firsts)
            allowed = reduce(np.minimum, at_vertices[self._corners])
            allowed.imag += self._steps
            np.maximum(allowed.real, allowed.imag, out=allowed.real)
            goes_on = anywhere(mesh.comm, (allowed.real < 0.98 * pairs[:own].real).any())
            np.minimum(pairs[:own], allowed, out=pairs[:own])
            if not goes_on:
                break
        return (self._sizes / pairs[:own].real) ** mesh.tdim

    def bisections(self, counts: Array) -> NDArray[np.int64]:
        most = _HALVINGS * self._mesh.tdim
        return np.clip(np.floor(np.log2(counts) + 0.5 - _NO_TIE), -most, most).astype(np.int64)

    def cells(self, counts: Array) -> float:
        """How many the bisections make, before the mesh conforms."""
        return self._mesh.comm.allreduce(float((2.0 ** self.bisections(counts)).sum()))

    def share_within(self, counts: Array, room: float, most: float) -> float:
        """The largest factor, up to `most`, by which the counts make no more cells than that."""
        if self.cells(most * counts) <= room:
            return most
        fitting, beyond = most / _WIDEST_SEARCH, most
        while beyond > 1.01 * fitting:
            middle = math.sqrt(fitting * beyond)
            fitting, beyond = (
                (middle, beyond) if self.cells(middle * counts) <= room else (fitting, middle)
            )
        return fitting
