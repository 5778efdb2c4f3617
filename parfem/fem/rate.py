"""The time derivative in forms."""

from typing import Any

import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_coefficients, extract_constants
from ufl.algorithms.transformer import strip_variables

from parfem.fem.constant import Time, TimeFunction
from parfem.fem.function import Function
from parfem.fem.lowering import as_expression

Expr = ufl.core.expr.Expr


def Dt(expression: Any) -> Expr:
    """The time derivative, by the chain rule through `Time` and the unknown. It nests.

    A function that no `evolve` advances has the rate zero.
    """
    if isinstance(expression, Function):
        return expression.rate
    expression = expand_derivatives(as_expression(expression))
    total = explicit_rate(expression)
    for function in extract_coefficients(expression):
        if isinstance(function, Function):
            total += expand_derivatives(ufl.derivative(expression, function, function.rate))
    return total


def explicit_rate(expression: Expr) -> Expr:
    """The time derivative with all functions held fixed."""
    total = ufl.zero(*expression.ufl_shape)
    for constant in extract_constants(expression):
        rate = constant.rate if isinstance(constant, TimeFunction) else None
        if isinstance(constant, Time) or rate is not None:
            variable = ufl.variable(constant)
            marked = ufl.replace(expand_derivatives(expression), {constant: variable})
            slope = strip_variables(expand_derivatives(ufl.diff(marked, variable)))
            total += slope if rate is None else rate * slope
    return total


def depends_on_time(expression: Expr) -> bool:
    return any(isinstance(c, Time | TimeFunction) for c in extract_constants(expression))
