"""Numbers that can change without compiling anything, the time among them."""

import math
import operator
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from numpy.typing import ArrayLike, NDArray
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.classes import FormArgument, GeometricQuantity
from ufl.corealg.map_dag import map_expr_dag
from ufl.utils.stacks import StackDict

from parfem.mesh.mesh import Mesh
from parfem.parallel.errors import InputError

Expr = ufl.core.expr.Expr
_OPERATIONS: dict[type, Callable[..., Any]] = {
    ufl.classes.Sum: operator.add,
    ufl.classes.Product: operator.mul,
    ufl.classes.Division: operator.truediv,
    ufl.classes.Power: operator.pow,
    **{getattr(ufl.classes, name): getattr(math, name.lower()) for name in ("Sin", "Cos", "Exp")},
}


class Constant(ufl.Constant):
    """A number, vector or tensor that is the same all over the mesh."""

    def __init__(self, mesh: Mesh, value: ArrayLike) -> None:
        self._value = np.array(value, dtype=float)
        super().__init__(mesh, self._value.shape)

    @property
    def value(self) -> NDArray[np.float64]:
        return self._value

    @value.setter
    def value(self, value: ArrayLike) -> None:
        self.assign(value)

    def assign(self, value: "ArrayLike | Constant") -> None:
        """Change the value, in every form that holds this constant."""
        new = np.asarray(value.value if isinstance(value, Constant) else value, dtype=float)
        if new.shape != self.ufl_shape:
            raise InputError(f"a Constant of shape {self.ufl_shape} cannot take shape {new.shape}")
        self._value[...] = new

    def __float__(self) -> float:
        return float(self.value)

    def evaluate(self, x: Any, mapping: Any, component: tuple, *_: Any, **__: Any) -> float:
        return float(self.value[component])


class Time(Constant):
    """The time. A mesh has one, which `evolve` advances and `Dt` differentiates by."""

    def __new__(cls, mesh: Mesh) -> "Time":
        return mesh.cache.get("time") or super().__new__(cls)

    def __init__(self, mesh: Mesh) -> None:
        if "time" not in mesh.cache:
            super().__init__(mesh, 0.0)
            mesh.cache["time"] = self


class TimeFunction(Constant):
    """The number `function(t)`, given with its derivatives; those left out are zero."""

    def __init__(self, mesh: Mesh, *function_and_derivatives: Callable[[float], float]) -> None:
        super().__init__(mesh, 0.0)
        self._time = Time(mesh)
        self._function, *derivatives = function_and_derivatives
        self.rate = TimeFunction(mesh, *derivatives) if derivatives else None

    @property  # type: ignore[misc]
    def value(self) -> NDArray[np.float64]:
        return np.array(self._function(float(self._time)), dtype=float)


class TimeTable(TimeFunction):
    """A function that takes arrays of times, and is straight between times that are breaks."""

    def at(self, times: Any) -> Any:
        return self._function(times)


def is_uniform(expression: Expr) -> bool:
    """Whether the expression holds only numbers and constants."""
    return not extract_type(expression, (FormArgument, GeometricQuantity))


def _scalar_conditions(node: Expr, *operands: Expr) -> Expr:
    """UFL cannot evaluate a conditional that has components, so give each its own."""
    if isinstance(node, ufl.classes.Conditional) and node.ufl_shape:
        condition, yes, no = operands
        rows = [
            _scalar_conditions(ufl.conditional(condition, a, b), condition, a, b)
            for a, b in _rows(yes, no)
        ]
        return ufl.as_tensor(rows)
    return node._ufl_expr_reconstruct_(*operands) if operands else node


def _rows(*tensors: Expr) -> list[list[Expr]]:
    rest = (slice(None),) * (len(tensors[0].ufl_shape) - 1)
    return [[t[(k, *rest)] for t in tensors] for k in range(tensors[0].ufl_shape[0])]


class UniformValue:
    """The components of a uniform expression, found without a kernel."""

    def __init__(self, expression: Expr) -> None:
        whole = map_expr_dag(_scalar_conditions, expand_derivatives(expression))
        self._components = [_evaluator(whole, index) for index in np.ndindex(whole.ufl_shape)]

    def __call__(self) -> NDArray[np.float64]:
        return np.array([self.component(k) for k in range(len(self._components))])

    def component(self, number: int) -> float:
        try:
            return float(self._components[number]())
        except (ArithmeticError, ValueError, TypeError):
            return math.nan


def _evaluator(node: Expr, index: tuple[int, ...] = ()) -> Callable[[], Any]:
    """UFL's own way takes as long as a small problem's solve, so it is left what is rare."""
    if isinstance(node, ufl.classes.ScalarValue):
        return node.value
    if isinstance(node, Constant):
        return lambda: float(node.value[index])
    if not node.ufl_shape and (operation := _OPERATIONS.get(type(node))):
        first, *others = map(_evaluator, node.ufl_operands)
        if others:
            return lambda: operation(first(), others[0]())
        return lambda: operation(first())

    def by_ufl() -> Any:
        with warnings.catch_warnings(action="ignore"):  # the caller reports the NaN
            return node.evaluate((), {}, index, StackDict())

    return by_ufl
