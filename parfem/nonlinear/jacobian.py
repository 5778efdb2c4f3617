"""The derivative of a system with respect to the one increment that a stage solves for."""

from collections.abc import Sequence

import numpy as np
import ufl
from numpy.typing import NDArray

from parfem.fem.assemble import MatrixAssembler
from parfem.fem.forms.constant import Constant
from parfem.fem.forms.lowering import components_of, with_shape
from parfem.fem.sparsity import Matrix, union
from parfem.linear.operator import Operator, StoredOperator
from parfem.nonlinear.residual.slopes import linearized
from parfem.nonlinear.residual.system import System

_GRAIN = 1e-14


class Jacobian:
    """The sum over d of weights[d] dR/dU^(d). All of it is collective.

    With `highest_only`, each component varies in its highest time derivative alone: that is the
    problem of finding the rates that belong to a given state. If it `conserves`, the storage terms
    are differences of what is stored, which `add_storage` adds; else they go by the chain rule.
    """

    def __init__(self, system: System, highest_only: bool = False, conserves: bool = False) -> None:
        self.system = system
        space, orders = system.space, system.component_orders
        self.varied = [(orders == d) | (not highest_only) for d in range(system.order + 1)]
        self._weights = [Constant(space.mesh, 0.0) for _ in self.varied]
        trial = components_of(ufl.TrialFunction(space))
        directions = {
            unknown: weight
            * with_shape(
                [t if v else ufl.zero() for t, v in zip(trial, varied, strict=True)], space.shape
            )
            for unknown, weight, varied in zip(
                system.unknowns, self._weights, self.varied, strict=True
            )
            if varied.any()
        }
        terms = [*system.rest, *([] if conserves else system.storage_rate)]
        shared: dict = {}
        self._grain = Constant(space.mesh, np.zeros(space.shape))
        grain = system.unknowns[0], self._grain
        rest = MatrixAssembler(linearized(terms, directions, grain), space, space, shared=shared)
        self._storage_weight = Constant(space.mesh, 0.0)
        along = {system.unknowns[0]: self._storage_weight * ufl.TrialFunction(space)}
        slopes = linearized(system.storage if conserves else [], along, grain)
        storage = MatrixAssembler(slopes, space, space, shared=shared)
        # So that the residual is affine in the increment.
        self.is_stored = not (rest.integrals or storage.integrals)
        self._stored = [k for k, (d, _) in enumerate(system.operators) if self.varied[d].any()]
        patterns = [system.operators[k][1].value.matrix().pattern for k in self._stored]
        self._matrix = Matrix(
            union(space, space, [*patterns, rest.pattern, *[storage.pattern] * bool(slopes)])
        )
        self.operator: Operator = StoredOperator(self._matrix)
        self._rest, self._storage = (part.aim_at(self._matrix.pattern) for part in (rest, storage))

    def recipe(self, time: float, weights: Sequence[float]) -> NDArray[np.float64]:
        """What the stored matrices are multiplied by."""
        factors = self.system.factors(time)
        return np.array([weights[self.system.operators[k][0]] * factors[k] for k in self._stored])

    def set_sizes(self, sizes: NDArray) -> None:
        """Those of the fields, against which a value counts as zero."""
        by_component = sizes[self.system.fields.of_components]
        self._grain.assign(_GRAIN * by_component.reshape(self._grain.ufl_shape))

    def update(self, weights: Sequence[float]) -> Operator:
        """Make `operator` that of the state which the system has loaded, with no row prescribed."""
        self._assemble(self._matrix, weights)
        self._matrix.changed()
        return self.operator

    def add_storage(self, weight: float) -> None:
        """Add the slope of what is stored, at the state that the system has loaded now."""
        self._storage_weight.assign(weight)
        self._storage.add_into(self._matrix)
        self._matrix.changed()

    def copy_for(self, weights: Sequence[float] | NDArray) -> Operator:
        """As `update`, but an operator to keep."""
        matrix = Matrix(self._matrix.pattern)
        self._assemble(matrix, list(weights))
        return StoredOperator(matrix)

    def _assemble(self, matrix: Matrix, weights: Sequence[float]) -> None:
        system = self.system
        matrix.values[:] = 0
        for k, weight in zip(self._stored, self.recipe(float(system.time), weights), strict=True):
            derivative, stored = system.operators[k]
            matrix.add(stored.value.matrix(), system.space.spread(weight * self.varied[derivative]))
        for constant, weight in zip(self._weights, weights, strict=False):
            constant.assign(weight)
        self._rest.add_into(matrix)
