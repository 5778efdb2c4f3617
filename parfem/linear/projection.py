"""First guesses for solves with one matrix, projected on its earlier solutions.

PETSc's KSPGuess does the like, but spends two products with the matrix on each solve and forgets
all when it is full. Here the products come free with the residuals, and what is in use is kept.
"""

import numpy as np
from mpi4py import MPI

from parfem.linear.operator import Array

_INDEPENDENT = 1e-7  # the share of a solution that must be new for it to be kept


class Projection:
    """All of it is collective. It minimises the energy if `definite`, and else the residual."""

    def __init__(self, comm: MPI.Comm, size: int, capacity: int, definite: bool) -> None:
        self._comm = comm
        self._solutions, self._images = np.empty((2, capacity, size))
        self._tests = self._solutions if definite else self._images  # orthonormal to the images
        self._count = 0
        self._recent: list[Array] = []  # the last solutions, in terms of the basis

    def _weights(self, image: Array) -> Array:
        weights = self._tests[: self._count] @ image
        self._comm.Allreduce(MPI.IN_PLACE, weights)
        return weights

    def guess(self, residual: Array) -> tuple[Array, Array]:
        """The best update that earlier solutions can make, and the residual that it leaves."""
        weights = -self._weights(residual)
        capacity, count = len(self._solutions), self._count
        self._recent = [np.pad(weights, (0, capacity - count)), *self._recent[: 2 * capacity]]
        return weights @ self._solutions[:count], residual + weights @ self._images[:count]

    def learn(self, update: Array, image: Array) -> None:
        """Take what had to be added to the last guess, and its product with the matrix."""
        if self._count == len(self._solutions):
            self._compress()
        count, weights = self._count, self._weights(image)
        self._solutions[count] = update - weights @ self._solutions[:count]
        self._images[count] = image - weights @ self._images[:count]
        square = self._comm.allreduce(self._tests[count] @ self._images[count])
        if square > _INDEPENDENT**2 * (weights @ weights):
            self._solutions[count] /= square**0.5
            self._images[count] /= square**0.5
            self._recent[0][: count + 1] += [*weights, square**0.5]
            self._count += 1

    def _compress(self) -> None:
        """Keep the directions that the latest solutions have most of."""
        kept = 2 * self._count // 3
        recent = np.array(self._recent)
        fading = np.minimum(1, 0.1 ** (np.arange(len(recent)) - kept / 2))[:, None]
        turn = self._comm.bcast(np.linalg.svd(recent * fading)[2][:kept])
        for basis in (self._solutions, self._images):
            for columns in np.array_split(basis, 1 + basis.shape[1] // 8192, axis=1):
                columns[:kept] = turn @ columns
        self._recent = list(np.pad(recent @ turn.T, [(0, 0), (0, self._count - kept)]))
        self._count = kept
