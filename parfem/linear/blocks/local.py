"""A rough inverse for a form whose mass dominates. All of it is collective."""

import math
import os

import numpy as np
from numpy.typing import NDArray

from parfem.fem.sparsity import Matrix
from parfem.linear.krylov import SmallGmres
from parfem.linear.operator import Array

_STEPS, _ROUGHLY = (
    int(os.environ.get("ST", 4)),
    float(os.environ.get("RO", 0.1)),
)  # of GMRES at most, and what it leaves of the residual


class LocalInverse:
    """GMRES with each rank's ILU(0) of one scalar matrix, which all components share.

    `held` is [node][component]. The matrix is left scaled to a unit diagonal.
    """

    def __init__(self, matrix: Matrix, held: NDArray[np.bool_]) -> None:
        pattern, (nodes, count) = matrix.pattern, held.shape
        self._halo, self._routines = halo, routines = pattern.rows.halo, pattern.routines
        width = 1 if count == 1 else 4 * math.ceil(count / 4)
        self._free = np.zeros((nodes, width), dtype=np.float32)
        self._free[:, :count] = ~held
        diagonal, roots = matrix.diagonal(), np.zeros(halo.size)
        self._mean = halo.comm.allreduce(diagonal.sum()) / halo.total
        roots[:nodes] = np.where(held.all(axis=1), 0, abs(diagonal / self._mean) ** -0.5)
        halo.update(roots)
        matrix.scale(roots[:nodes] / self._mean, roots)
        matrix.values[pattern.diagonal] += roots[:nodes] == 0
        values = matrix.values.astype(np.float32)
        factors, csr = values[: pattern.starts[nodes]].copy(), (pattern.starts, pattern.indices)
        places = np.full(nodes, -1, dtype=np.int32)
        routines.call("factorise_scalar", nodes, *csr, pattern.diagonal, places, factors)
        layout = nodes, width, *csr
        self._solve = routines.bound("solve_shared", *layout, pattern.diagonal, factors, self._free)
        self._multiply = routines.bound("multiply_shared", *layout, values, self._free)
        self._sizes, self._roots = (nodes, width, count), roots.astype(np.float32)
        self._right = np.zeros(nodes * width, dtype=np.float32)
        self._solved = np.zeros((_STEPS, halo.size, width), dtype=np.float32)
        self._krylov = SmallGmres(halo.comm, nodes * width, _STEPS)

    def apply(self, right: Array, out: Array) -> None:
        gauge = 1 / max(math.sqrt(self._halo.comm.allreduce(right @ right)), 1e-300)
        arrays = self._roots, self._free, right, self._right
        self._routines.call("pad_shared", *self._sizes, gauge, *arrays)
        weights = self._krylov.weights(self._times, self._right, _STEPS, _ROUGHLY)
        solution = weights @ self._solved.reshape(_STEPS, -1)[: len(weights)]
        factor = float(1 / gauge / self._mean)
        self._routines.call("unpad_shared", *self._sizes, factor, self._roots, solution, out)

    def _times(self, step: int, vector: NDArray, out: NDArray) -> None:
        self._solve(vector, self._solved[step])
        self._halo.update(self._solved[step])
        self._multiply(self._solved[step], out)
