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


def least_residual(
    comm: MPI.Comm, times: Callable[[NDArray, NDArray], None], basis: NDArray
) -> NDArray:
    """GMRES for the right-hand side `basis[0]`, with a step for each further row. Collective.

    `times` puts a product into its second argument.
    """
    steps, length = len(basis) - 1, comm.allreduce(float(basis[0] @ basis[0])) ** 0.5
    if not 0 < length < math.inf:
        return basis[0]
    basis[0] *= 1 / length
    matrix = np.zeros((steps + 1, steps))
    for k in range(steps):
        image = basis[k + 1]
        times(basis[k], image)
        products = (basis[: k + 2] @ image).astype(float)
        comm.Allreduce(MPI.IN_PLACE, products)
        if not np.isfinite(products).all():
            return np.full_like(image, np.nan)
        along, square = products[:-1], products[-1] - math.fsum(products[:-1] ** 2)
        matrix[: k + 2, k] = *along, math.sqrt(max(square, 0))
        if k + 1 == steps or square <= _EXHAUSTED * products[-1]:
            break
        image -= along.astype(basis.dtype) @ basis[: k + 1]
        image *= 1 / matrix[k + 1, k]
    weights = np.linalg.lstsq(matrix[: k + 2, : k + 1], length * np.eye(k + 2)[0], rcond=None)[0]
    return weights.astype(basis.dtype) @ basis[: k + 1]
