"""One level's product and Chebyshev smoother, in single precision. All of it is collective."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from parfem.fem.sparsity import routines_for
from parfem.linear.krylov import lanczos_values, least_residual
from parfem.linear.matrix_free.quick import QuickProduct, Singles
from parfem.linear.operator import Array

_STEPS = 2  # one is slower, even for degree 2 on simplices
_GMRES_STEPS = 3
_SMOOTHED = 6  # the largest eigenvalue over the least that the smoother damps
_LANCZOS_STEPS, _MARGIN = 8, 1.15


class Level:
    """Held unknowns stay zero. Values are scaled by a `gauge`, to keep them within range.

    The spectrum of an `advected` field leaves the real axis, so GMRES smooths it.
    """

    def __init__(self, product: QuickProduct, advected: bool = False) -> None:
        self.product, self.space = product, product.space
        self._size, self._routines = self.space.halo.owned, routines_for(self.space)
        self._x, self._image = np.zeros((2, self.space.halo.size), dtype=np.float32)
        self._inverse, self._right, self._change = np.zeros((3, self._size), dtype=np.float32)
        self._gauge = self._largest = 1.0
        self._advected = advected
        self._basis = np.zeros((advected * (_GMRES_STEPS + 1), self._size), dtype=np.float32)

    def set_diagonal(self, diagonal: Array, held: NDArray[np.bool_]) -> None:
        self._inverse[:] = 1 / np.where(held, np.inf, diagonal)
        self.__dict__.pop("_roots", None)

    @cached_property
    def _roots(self) -> Singles:
        return np.sqrt(abs(self._inverse))

    def noise(self) -> Singles:
        """Zero where held, and even in the energy that each unknown has."""
        random = np.random.default_rng(self.space.mesh.comm.rank)
        return (random.random(self._size, np.float32) - 0.5) * np.sqrt(abs(self._inverse))

    def find_spectrum(self) -> None:
        """Estimate the largest eigenvalue of the matrix over its diagonal, by Lanczos's method."""
        if self._advected:
            return
        roots = np.sqrt(abs(self._inverse))

        def times(vector: Singles) -> Singles:
            np.multiply(roots, vector, out=self._x[: self._size])
            return roots * self._multiply()

        start = self.noise() / np.where(roots > 0, roots, np.float32(1))
        values = lanczos_values(self.space.mesh.comm, times, start, _LANCZOS_STEPS)
        self._largest = _MARGIN * (values[-1] or 1.0)

    def _multiply(self) -> Singles:
        self._image[:] = 0
        self.product.add(self._x, self._image)
        return self._image[: self._size]

    def multiply(self, x: Array | None, out: Array, gauge: float | None = None) -> None:
        """With None, the product with what `smooth_down` has just given."""
        gauge = gauge or self._gauge
        if x is not None:
            self._routines.call("narrow", self._size, gauge, x, self._x)
        self._routines.call("widen", self._size, 1 / gauge, self._multiply(), out)

    def smooth_down(self, right: Array, x: Array, gauge: float) -> None:
        """From zero."""
        self._gauge = gauge
        self._routines.call("narrow", self._size, gauge, right, self._right)
        self._x[:] = self._image[:] = 0
        self._smooth(x)

    def smooth_up(self, x: Array) -> None:
        """With the right-hand side of `smooth_down`."""
        self._routines.call("narrow", self._size, self._gauge, x, self._x)
        self._multiply()
        self._smooth(x)

    def _smooth(self, out: Array) -> None:
        if self._advected:
            self._by_gmres()
        else:
            self._by_chebyshev()
        self._routines.call("widen", self._size, 1 / self._gauge, self._x, out)

    def _by_gmres(self) -> None:
        roots, x = self._roots, self._x[: self._size]
        start = x.copy()
        np.multiply(roots, self._right - self._image[: self._size], out=self._basis[0])

        def times(vector: Singles, out: Singles) -> None:
            np.multiply(roots, vector, out=x)
            np.multiply(roots, self._multiply(), out=out)

        x[:] = start + roots * least_residual(self.space.mesh.comm, times, self._basis)

    def _by_chebyshev(self) -> None:
        middle, half = self._largest * (1 + np.array([1, -1]) / _SMOOTHED) / 2
        arrays = self._inverse, self._right, self._image, self._change, self._x
        self._routines.call("chebyshev_step", self._size, 0.0, 1 / middle, *arrays)
        ratio = half / middle
        for _ in range(1, _STEPS):
            self.product.add(self._x, self._image)
            last, ratio = ratio, 1 / (2 * middle / half - ratio)
            self._routines.call(
                "chebyshev_step", self._size, last * ratio, 2 * ratio / half, *arrays
            )
