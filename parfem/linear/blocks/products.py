"""Rough products with a coupled operator, and with parts of it. All of it is collective."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from parfem.fem.sparsity import routines_for
from parfem.linear.blocks.linearization import Linearization
from parfem.linear.matrix_free.operator import FormOperator
from parfem.linear.matrix_free.quick import QuickProduct
from parfem.linear.multigrid.cycle import gauge_of
from parfem.linear.operator import Array, Operator, image
from parfem.parallel.agreement import anywhere

_MOST_KEPT = 4000  # bytes a cell, beyond which the factors are computed again
_FAITHFUL = 0.02  # the error up to which a quick product may stand for the true one


class Coupling:
    """What some fields give to the equations of others, in single precision."""

    def __init__(self, system: Linearization, rows: Sequence[int], columns: Sequence[int]) -> None:
        terms, space = system.terms, system.fields.space
        factors = {
            (test, trial): factor
            for (test, trial), factor in terms.factors.items()
            if test.field in rows and trial.field in columns
        }
        form = terms.form(factors, space) + terms.on_facets(rows, columns, space)
        self.quick = QuickProduct(form, space)
        self.x, self.image = np.zeros((2, space.halo.size), dtype=np.float32)

    def update(self) -> None:
        self.quick.update(1.0, None)

    def apply(self, columns: NDArray, x: Array, rows: NDArray, out: Array, gauge: float) -> None:
        """From the unknowns in `columns` to those in `rows`; `gauge` brings x within range."""
        self.x[columns], self.image[:] = gauge * x, 0
        self.quick.add(self.x, self.image)
        np.divide(self.image.take(rows), gauge, out=out, dtype=float)


class WholeProduct:
    """The operator's, for an x that is zero where it is held. It is quick while that is near."""

    def __init__(self, operator: Operator, system: Linearization) -> None:
        self._operator, self._system, self.is_quick = operator, system, False
        space, everything = system.fields.space, range(len(system.fields))
        self._routines, self._whole = routines_for(space), None
        if isinstance(operator, FormOperator):
            whole = Coupling(system, everything, everything)
            is_large = whole.quick.bytes() > _MOST_KEPT * len(space.mesh.piece)
            self._whole = None if anywhere(space.mesh.comm, is_large) else whole

    def update(self) -> None:
        if self._whole is None:
            return
        system, fields = self._system, self._system.fields
        self._whole.quick.update(1.0, system.shift)
        self._held = system.all_held
        noise = np.random.default_rng(fields.space.mesh.comm.rank).random(fields.space.halo.owned)
        noise -= 0.5
        noise[self._held] = 0
        exact, rough = image(self._operator, noise), np.empty(len(noise))
        self._roughly(noise, rough, 1.0)
        gaps, sizes = fields.rms(rough - exact, exact)
        self.is_quick = bool((gaps <= _FAITHFUL * sizes).all())

    def _roughly(self, x: Array, out: Array, gauge: float) -> None:
        whole = self._whole
        assert whole is not None
        self._routines.call("narrow", len(x), gauge, x, whole.x)
        whole.image[:] = 0
        whole.quick.add(whole.x, whole.image)
        self._routines.call("widen", len(x), 1 / gauge, whole.image, out)
        out[self._held] = 0

    def __call__(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        if self.is_quick:
            self._roughly(x.array_r, out.array_w, gauge_of(x))
        else:
            self._operator.apply(x.array_r, out.array_w)
