"""The time derivative in forms."""

from typing import Any

import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_coefficients, extract_constants
from ufl.algorithms.transformer import strip_variables
from ufl.corealg.traversal import unique_pre_traversal

from parfem.fem.forms.constant import Time, TimeFunction
from parfem.fem.forms.lowering import as_expression, components_of, with_shape
from parfem.fem.function import Function
from parfem.kernels.rewriting import rewritten
from parfem.parallel.errors import InputError

Expr = ufl.core.expr.Expr
# Dt(g) is conditional(_STORED, the chain rule, g). Its value is the chain rule's, and g comes along
# through all that UFL does to a form, for time schemes to take differences of.
_STORED = ufl.lt(-57.0421, 57.0421)


def Dt(expression: Any) -> Expr:
    """The time derivative, through `Time` and the unknown. It nests.

    `evolve` steps `Dt(g(u))` as the change in g. A function that it does not advance has the rate
    zero.
    """
    if isinstance(expression, Function):
        return expression.rate
    expression = by_chain_rule(expand_derivatives(as_expression(expression)))
    if any(getattr(c, "moves", False) for c in extract_coefficients(expression)):
        raise InputError("a moving delta has no time derivative; move it out of that")
    total, functions = explicit_rate(expression), _functions_in(expression)
    for function in functions:
        total += expand_derivatives(ufl.derivative(expression, function, function.rate))
    if not functions or any(function.root.rate_of for function in functions):
        return total
    is_linear = all(f.root.rate_of for f in _functions_in(total)) and not depends_on_time(
        expression
    )
    if is_linear:
        return total
    pairs = zip(components_of(total), components_of(expression), strict=True)
    return with_shape([ufl.conditional(_STORED, *pair) for pair in pairs], expression.ufl_shape)


def _functions_in(expression: Expr) -> list[Function]:
    return [f for f in extract_coefficients(expression) if isinstance(f, Function)]


def is_storage(node: Expr) -> bool:
    """Whether the node is a `Dt(g)` that still has its g, as the last operand."""
    return isinstance(node, ufl.classes.Conditional) and node.ufl_operands[0] == _STORED


def by_chain_rule(expression: Expr) -> Expr:
    """The expression with each `Dt(g)` written out."""
    return _with_operand(expression, 1)


def under_the_rate(expression: Expr) -> Expr:
    """The expression with g in place of each `Dt(g)`."""
    return _with_operand(expression, 2)


def _with_operand(expression: Expr, index: int) -> Expr:
    if not any(map(is_storage, unique_pre_traversal(expression))):
        return expression
    return rewritten(expression, lambda node, *own: own[index] if is_storage(node) else None)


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
