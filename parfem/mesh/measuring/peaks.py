"""Where a quantity that is given cell by cell is largest."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from parfem.mesh.mesh import Mesh

# Equal peaks differ by the solver's error, which depends on the number of ranks.
_TIE = 1e-3


@dataclass(frozen=True)
class Peak:
    value: float
    row: NDArray[np.float64]  # what the caller gave for the peak's cell


def peak(mesh: Mesh, values: NDArray, rows: NDArray) -> Peak | None:
    """The largest of the owned cells' values, unless none is positive. Collective."""
    values = values[: mesh.owned_cells]
    top = mesh.comm.allreduce(float(values[values > 0].max(initial=0)), op=MPI.MAX)
    if not top:
        return None
    tied = np.flatnonzero(values >= (1 - _TIE) * top)
    own = tied[np.argsort(mesh.piece.cell_ids[tied])[:1]]
    offers = mesh.comm.allreduce([(int(mesh.piece.cell_ids[c]), rows[c].tolist()) for c in own])
    return Peak(top, np.array(min(offers)[1]))


def corners_of(mesh: Mesh) -> NDArray[np.float64]:
    """The coordinates of this rank's cells, as [cell][corner][axis]."""
    return mesh.piece.nodes[mesh.piece.corner_nodes]


def largest_at(count: int, places: NDArray, values: NDArray) -> NDArray[np.float64]:
    """For each of `count` places, the largest of the values given for it, and at least zero."""
    places, values = (array.ravel() for array in np.broadcast_arrays(places, values))
    rising = np.argsort(values)
    largest = np.zeros(count)
    largest[places[rising]] = np.maximum(values[rising], 0)  # the last write stands
    return largest


def place_text(mesh: Mesh, point: NDArray) -> str:
    """A point as a user would write it, without its round-off."""
    point = np.where(abs(point) < 1e-9 * np.ptp(mesh.bounds, axis=0).max(), 0.0, point)
    numbers = ", ".join(f"{value:.4g}" for value in point)
    return f"x = {numbers}" if len(point) == 1 else f"({numbers})"
