"""A rough inverse for a form whose mass dominates. All of it is collective."""

import math

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from parfem.fem.sparsity import Matrix
from parfem.linear.operator import Array

_STEPS, _ROUGHLY = 4, 0.3  # at most, and what they leave of the residual before the last


class LocalInverse:
    """Steps of least residual, by each rank's ILU(0) of one scalar matrix for all components.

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
        self._left, self._image, self._total = np.zeros((3, nodes * width), dtype=np.float32)
        self._step = np.zeros((halo.size, width), dtype=np.float32)

    def apply(self, right: Array, out: Array) -> None:
        comm, left, image, total = self._halo.comm, self._left, self._image, self._total
        gauge = 1 / max(math.sqrt(comm.allreduce(right @ right)), 1e-300)
        self._routines.call("pad_shared", *self._sizes, gauge, self._roots, self._free, right, left)
        step, first, total[:] = self._step.ravel()[: len(left)], 0.0, 0
        for _ in range(_STEPS):
            self._solve(left, step)
            self._halo.update(self._step)
            self._multiply(self._step, image)
            sums = np.array([left @ left, left @ image, image @ image], dtype=float)
            comm.Allreduce(MPI.IN_PLACE, sums)
            first, length = first or sums[0], float(sums[1] / sums[2]) if sums[2] else 0.0
            self._routines.call("step_shared", len(left), length, step, image, total, left)
            if not sums[0] - length * sums[1] > _ROUGHLY**2 * first:
                break
        # The last step needs no product.
        self._solve(left, step)
        total += length * step
        factor = float(1 / gauge / self._mean)
        self._routines.call("unpad_shared", *self._sizes, factor, self._roots, total, out)
