"""Our product and incomplete factors, as PETSc's Krylov methods call them."""

import weakref
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from parfem.fem.space import FunctionSpace
from parfem.fem.sparsity import Matrix
from parfem.linear.operator import Array, Operator

PRECISION = 1e-7
_SLICE = 8  # rows, as in product.c
_MOST_PADDING = 2.5  # stored numbers for each entry, beyond which indexed loads are faster
_BLOCK_SIZES = (2, 3, 4)  # those of factor.c


class _Shell:
    def __init__(self, multiply: Callable[[PETSc.Vec, PETSc.Vec], None] | None) -> None:
        self._multiply = multiply

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, out: PETSc.Vec) -> None:
        assert self._multiply is not None
        self._multiply(x, out)


def shell_matrix(
    space: FunctionSpace, multiply: Callable[[PETSc.Vec, PETSc.Vec], None] | None
) -> PETSc.Mat:
    """A square matrix of which PETSc knows only this product. Collective."""
    sizes = [(space.halo.owned, space.halo.total)] * 2
    shell = PETSc.Mat().createPython(sizes, _Shell(multiply), space.mesh.comm)
    shell.setUp()
    return shell


class Jacobi:
    """Division by the present diagonal of an operator that has no matrix."""

    def __init__(self, operator: Operator) -> None:
        self._operator = weakref.proxy(operator)

    def apply(self, _: PETSc.PC, right: PETSc.Vec, out: PETSc.Vec) -> None:
        np.divide(right.array_r, self._operator.diagonal(), out=out.array_w)


class Product:
    """A matrix's product to `PRECISION`, by diagonals where its rows are regular. Collective."""

    def __init__(self, matrix: Matrix) -> None:
        self._matrix = weakref.proxy(matrix)  # PETSc may hold on to this for long
        pattern = matrix.pattern
        self._halo, self._routines = pattern.columns.halo, pattern.routines
        self._slice_starts = np.zeros(pattern.rows.halo.owned // _SLICE + 2, dtype=np.int64)
        self._find_diagonals(None, None)
        np.cumsum(self._slice_starts, out=self._slice_starts)
        count = self._slice_starts[-1]
        self._slices = np.empty(count, dtype=np.int32), np.empty((count, _SLICE), dtype=np.float32)
        self._revision = -1

    def _rows(self) -> tuple:
        pattern = self._matrix.pattern
        return pattern.rows.halo.owned, pattern.starts, pattern.indices, self._matrix.values

    def _find_diagonals(self, *slices: np.ndarray | None) -> None:
        limits = self._halo.owned, _MOST_PADDING
        self._routines.call("find_diagonals", *self._rows(), *limits, self._slice_starts, *slices)

    def __call__(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        if self._revision != self._matrix.revision:
            self._revision = self._matrix.revision
            self._find_diagonals(*self._slices)
            layout = *self._rows(), self._slice_starts, *self._slices, self._halo.owned
            self._multiply = self._routines.bound("sliced_product", *layout)
        owned = x.array_r
        self._multiply(owned, self._halo.ghosts_of(owned), out.array_w)


class BlockFactors:
    """ILU(0) of each rank's own block, for matrices that couple all the unknowns at a node."""

    def __init__(self, matrix: Matrix) -> None:
        self._matrix = weakref.proxy(matrix)
        pattern = matrix.pattern
        self._size = size = pattern.rows.block_size
        self._nodes = pattern.rows.halo.owned // size
        self._starts = pattern.starts[: self._nodes * size + 1 : size] // size**2
        self._columns = np.empty(self._starts[-1] + 1, dtype=np.int32)
        self.fits = size in _BLOCK_SIZES and self._blocks() is not None

    def _blocks(self) -> Array | None:
        pattern, whole = self._matrix.pattern, np.ones(1, dtype=np.int64)
        blocks = np.zeros(len(self._columns) * self._size**2)
        rows = pattern.starts, pattern.indices, self._matrix.values
        pattern.routines.call(
            "to_blocks", self._nodes, self._size, *rows, self._columns, blocks, whole
        )
        return blocks if whole else None

    def setUp(self, _: PETSc.PC) -> None:
        routines, blocks = self._matrix.pattern.routines, self._blocks()
        assert blocks is not None
        diagonal = np.empty(self._nodes, dtype=np.int32)
        routines.call("find_diagonal", self._nodes, self._starts, self._columns, diagonal)
        layout = self._nodes, self._size, self._starts, self._columns, diagonal
        routines.call("factorise", *layout, blocks)
        self._substitute = routines.bound("substitute", *layout, blocks.astype(np.float32))

    def apply(self, _: PETSc.PC, right: PETSc.Vec, out: PETSc.Vec) -> None:
        self._substitute(right.array_r, out.array_w)
