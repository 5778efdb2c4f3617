"""The extreme eigenvalues of a symmetric map, with three vectors of memory."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

_SETTLED, _LOOK_BACK = 1e-4, 5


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
