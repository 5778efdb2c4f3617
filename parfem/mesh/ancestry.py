"""Ever coarser sets of a mesh's vertices, where it is a grid or was refined."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from parfem.parallel.directory import look_up

Parents = tuple[NDArray[np.int64], NDArray[np.float64]]
_FEWEST_INTERVALS = 4
_LIKE_SPACING = 1.5


class Ancestry(Protocol):
    def parents(self, comm: MPI.Comm, vertices: NDArray) -> Parents:
        """The coarser vertices that each lies between, and their weights: [vertex][k]. Collective.

        One that is kept gives itself the weight 1. Parents of weight 0 mean nothing.
        """

    def coarser(self) -> "Ancestry | None":
        """The same for the vertices that are kept."""


@dataclass(frozen=True)
class Lattice:
    """A grid's vertices on these planes. Only the axes of the finest spacing are coarsened."""

    planes: tuple[NDArray[np.int64], ...]
    lengths: NDArray[np.float64]
    wraps: tuple[bool, ...]

    def _kept(self) -> list[NDArray[np.int64]]:
        intervals = np.array([len(planes) - 1 for planes in self.planes])
        spacings = np.where(intervals >= _FEWEST_INTERVALS, self.lengths / intervals, np.inf)
        halves = np.isfinite(spacings) & (spacings <= _LIKE_SPACING * spacings.min())
        return [_halved(p) if halve else p for p, halve in zip(self.planes, halves, strict=True)]

    def parents(self, comm: MPI.Comm, vertices: NDArray) -> Parents:
        parents, weights = np.zeros((len(vertices), 1), dtype=np.int64), np.ones((len(vertices), 1))
        stride = 1
        for kept, wraps in zip(self._kept(), self.wraps, strict=True):
            count = kept[-1] + (not wraps)
            planes = np.arange(count)
            below = np.minimum(np.searchsorted(kept, planes, side="right"), len(kept) - 1) - 1
            share = (planes - kept[below]) / np.diff(kept)[below]
            own = vertices // stride % count
            ends = (stride * (kept[below[:, None] + [0, 1]] % count))[own]
            shares = np.stack([1 - share, share], axis=1)[own]
            parents = np.hstack([parents + ends[:, [k]] for k in (0, 1)])
            weights = np.hstack([weights * shares[:, [k]] for k in (0, 1)])
            stride *= count
        return parents, weights

    def coarser(self) -> "Lattice | None":
        coarser = replace(self, planes=tuple(self._kept()))
        return coarser if coarser.can_coarsen() else None

    def can_coarsen(self) -> bool:
        return max(map(len, self.planes)) > _FEWEST_INTERVALS


def _halved(planes: NDArray[np.int64]) -> NDArray[np.int64]:
    """Every other one, and the last. No interval is left under half as long as the first."""
    kept = np.append(planes[:-1:2], planes[-1])
    return np.delete(kept, -2) if 2 * (kept[-1] - kept[-2]) < kept[1] else kept


@dataclass(frozen=True)
class Halving:
    """Some rank lists each vertex of a refined mesh, with the corners of a cell that it lay in."""

    vertices: NDArray[np.int64]
    corners: NDArray[np.int64]
    places: NDArray[np.int8]  # in that cell, as rows of `weights`
    weights: NDArray[np.float64]
    before: Ancestry | None

    def parents(self, comm: MPI.Comm, vertices: NDArray) -> Parents:
        tables = [self.corners.__getitem__, self.places.__getitem__]
        corners, places = look_up(comm, self.vertices, vertices, tables)
        return corners, self.weights[places]

    def coarser(self) -> Ancestry | None:
        return self.before
