"""Derivatives of terms that stay finite where a root or a power has its foot."""

from typing import Any

import numpy as np
import ufl
from numpy.typing import NDArray
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_arguments, extract_coefficients, extract_constants
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_pre_traversal

from parfem.fem.forms.lowering import as_expression
from parfem.fem.function import Function
from parfem.fem.space import FunctionSpace
from parfem.kernels.rewriting import with_operands
from parfem.resolution.formula import Formula

Expr = Any  # UFL attaches its operators at run time, unseen by type checkers
Grain = tuple[Function, Expr]  # the unknown, and a uniform change of it too small to matter


def linearized(
    integrals: list[ufl.Integral], directions: dict[Function, Expr], grain: Grain | None = None
) -> list[ufl.Integral]:
    """The derivative of the integrals, along a direction for each unknown."""
    found = []
    for integral in integrals:
        for unknown, direction in directions.items():
            trial = ufl.TrialFunction(unknown.space)
            slope = expand_derivatives(ufl.derivative(integral.integrand(), unknown, trial))
            along = ufl.replace(finite_at_zero(slope, grain), {trial: direction})
            found.append(integral.reconstruct(integrand=along))
    return found


def trial_components(integrals: list[ufl.Integral], space: FunctionSpace) -> NDArray[np.bool_]:
    """Which components of the trial function a bilinear form holds, whatever its constants are."""
    occurs, trial = np.zeros(len(space.scalars), dtype=bool), ufl.TrialFunction(space)
    for integral in integrals:
        arbitrary = {
            c: as_expression(np.full(c.ufl_shape, np.pi + k))
            for k, c in enumerate(extract_constants(integral))
        }
        integrand = expand_derivatives(ufl.replace(integral.integrand(), arbitrary))
        for variable in Formula([integrand]).variables_in_use():
            if trial in extract_arguments(variable.term):
                occurs[variable.flat(space.shape)] = True
    return occurs


def finite_at_zero(slope: Expr, grain: Grain | None = None) -> Expr:
    """The slope of sqrt(c) or c^0.7 is infinite at c = 0, where fields often are.

    It is made no steeper than a `grain` away from there, or else zero.
    """

    def lifted(base: Expr) -> Expr:
        has_slope = any(isinstance(node, classes.Grad) for node in unique_pre_traversal(base))
        if grain is None or has_slope or grain[0] not in extract_coefficients(base):
            return base
        least = expand_derivatives(ufl.derivative(base, *grain))
        return base if isinstance(least, classes.Zero) else ufl.max_value(base, abs(least))

    def finite(node: Expr, *operands: Expr) -> Expr:
        whole = with_operands(node, *operands)
        if isinstance(node, classes.Power) and not isinstance(operands[1], classes.IntValue):
            base, exponent = operands
            is_steep = ufl.And(ufl.lt(exponent, 0), ufl.ge(base, 0))
            base = ufl.conditional(is_steep, lifted(base), base)
            return ufl.conditional(ufl.And(is_steep, ufl.eq(base, 0)), 0, base**exponent)
        if isinstance(node, classes.Division) and _is_root(node.ufl_operands[1]):
            roots = (
                n for n in (operands[1], *operands[1].ufl_operands) if isinstance(n, classes.Sqrt)
            )
            below = ufl.replace(
                operands[1], {n: ufl.sqrt(lifted(n.ufl_operands[0])) for n in roots}
            )
            return operands[0] * ufl.conditional(ufl.eq(below, 0), 0, 1 / below)
        return whole

    return map_expr_dag(finite, slope)


def _is_root(node: Expr) -> bool:
    factors = node.ufl_operands if isinstance(node, classes.Product) else [node]
    return not node.ufl_free_indices and any(isinstance(factor, classes.Sqrt) for factor in factors)
