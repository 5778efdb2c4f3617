"""Krylov methods on plain arrays, in single precision too."""

import math
from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

_SETTLED, _LOOK_BACK = 1e-4, 5
_EXHAUSTED = 1e-5  # the share of a square below which a new direction is round-off


def lanczos_values(
    comm: MPI.Comm, times: Callable[[NDArray], NDArray], start: NDArray, steps: int
) -> NDArray[np.float64]:
    """Ritz values in rising order, after so many steps or once the largest settles. Collective.

    `times` gives a new array of the start's precision.
    """
    matrix, largest = np.zeros((steps, steps)), list[float]()
    length, values = comm.allreduce(float(start @ start)) ** 0.5, np.zeros(1)
    vector, last = start, start
    for k in range(steps):
        if not length > 1e-6 * abs(values).max():
            break
        vector = vector * (1 / length)
        image = times(vector)
        if k:
            matrix[k, k - 1] = length
            image -= length * last
        matrix[k, k] = own = comm.allreduce(float(vector @ image))
        image -= own * vector
        last, vector, length = vector, image, comm.allreduce(float(image @ image)) ** 0.5
        values = comm.bcast(np.linalg.eigvalsh(np.nan_to_num(matrix[: k + 1, : k + 1])))
        largest.append(abs(values).max())
        if k >= _LOOK_BACK and largest[-1] - largest[-1 - _LOOK_BACK] < _SETTLED * largest[-1]:
            break
    return values


class SmallGmres:
    """A few steps in single precision, on which PETSc's GMRES would move twice the bytes."""

    def __init__(self, comm: MPI.Comm, size: int, steps: int) -> None:
        self._comm, self.steps = comm, steps
        self.basis = np.zeros((steps + 1, size), dtype=np.float32)

    def weights(
        self,
        times: Callable[[int, NDArray, NDArray], None],
        right: NDArray,
        steps: int,
        reduction: float,
    ) -> NDArray[np.float32]:
        """The solution, in terms of the `basis`. `times` takes the step, x and A x. Collective."""
        basis, matrix = self.basis, np.zeros((steps + 1, steps))
        length = self._comm.allreduce(float(right @ right)) ** 0.5
        if not 0 < length < math.inf:
            return np.full(bool(length), np.nan, dtype=np.float32)
        np.multiply(right, 1 / length, out=basis[0])
        left = np.eye(steps + 1)[0]  # orthogonal to the matrix's columns, so along the residual
        for k in range(steps):
            image = basis[k + 1]
            times(k, basis[k], image)
            products = (basis[: k + 2] @ image).astype(float)
            self._comm.Allreduce(MPI.IN_PLACE, products)
            if not np.isfinite(products).all():
                return np.full(1, np.nan, dtype=np.float32)
            along, square = products[:-1], products[-1] - math.fsum(products[:-1] ** 2)
            matrix[: k + 2, k] = *along, math.sqrt(max(square, 0))
            if square <= _EXHAUSTED * products[-1]:
                break
            left[k + 1] = -math.fsum(left[: k + 1] * along) / matrix[k + 1, k]
            if k + 1 == steps or math.fsum(left**2) * reduction**2 >= 1:
                break
            image -= along.astype(np.float32) @ basis[: k + 1]
            image *= 1 / matrix[k + 1, k]
        weights = np.linalg.lstsq(matrix[: k + 2, : k + 1], length * np.eye(k + 2)[0], rcond=None)[
            0
        ]
        return weights.astype(np.float32)
