"""What the terms of first order in an equation carry over the boundary."""

from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.transformer import strip_variables
from ufl.corealg.traversal import unique_pre_traversal

from parfem.fem.assemble import Functional
from parfem.fem.forms.constant import Constant, is_uniform
from parfem.fem.forms.lowering import components_of, with_shape
from parfem.fem.forms.rate import by_chain_rule, depends_on_time
from parfem.fem.function import Function
from parfem.resolution.formula import Formula

Expr = Any  # UFL attaches its operators at run time, unseen by type checkers
_GRAZING = 0.1  # the angle at which a flow along a curved wall may meet its flat facets
_POINTS = 6  # of the rule that integrates a velocity which depends on the field


def drift_flux(terms: Expr, u: Function, component: int) -> Expr | None:
    """The G in terms = div(G) + others, where G carries a component of u or stands in a div."""
    fluxes, others = _divergences(by_chain_rule(terms))
    others = expand_derivatives(others)
    if any(isinstance(node, classes.Grad) for node in unique_pre_traversal(others)):
        scalar, slopes = expand_indices(others), components_of(ufl.grad(u))
        gdim = u.space.mesh.gdim
        own = slopes[component * gdim : (component + 1) * gdim]
        velocity = ufl.as_vector([without_slopes(partial(scalar, slope), u) for slope in own])
        if not isinstance(velocity, classes.Zero):
            fluxes.append(_integrated(velocity, u, component))
    return sum(fluxes[1:], fluxes[0]) if fluxes else None


def carries(flux: Expr, u: Function, component: int) -> bool:
    """Whether the flux holds the value of this component."""
    return component in _components_in(flux, u)


def _components_in(expression: Expr, u: Function) -> set[int]:
    variables = Formula([expand_derivatives(expression)]).variables_in_use()
    return {v.flat(u.ufl_shape) for v in variables if v.term is u or v.term == ufl.grad(u)}


def may_cross(flux: Expr, u: Function, component: int, walls: ufl.Measure) -> bool:
    """False if the flux is known to run along the walls, as far as their facets do. Collective."""
    if _components_in(flux, u) - {component} or depends_on_time(flux):
        return True
    ones = with_shape([Constant(u.space.mesh, 1.0)] * len(u.space.scalars), u.ufl_shape)
    velocity = ufl.replace(expand_derivatives(flux), {u: ones})
    across = ufl.dot(velocity, ufl.FacetNormal(u.space.mesh))
    crossing, whole = (
        Functional(square * walls)() for square in (across**2, ufl.inner(velocity, velocity))
    )
    return not crossing <= _GRAZING**2 * whole


def _divergences(term: Expr) -> tuple[list[Expr], Expr]:
    """What stands in the divergences that only constants multiply, and the other terms."""
    if isinstance(term, classes.Div | classes.NablaDiv):
        return [term.ufl_operands[0]], ufl.zero()
    if isinstance(term, classes.Sum):
        (first, left), (second, right) = map(_divergences, term.ufl_operands)
        return first + second, left + right
    if isinstance(term, classes.Product | classes.Division):
        inner, factor = term.ufl_operands
        if isinstance(term, classes.Division):
            factor = 1 / factor
        elif is_uniform(inner):
            inner, factor = factor, inner
        if is_uniform(factor) and not factor.ufl_free_indices and not inner.ufl_free_indices:
            fluxes, others = _divergences(inner)
            return [factor * flux for flux in fluxes], factor * others
    return [], term


def _integrated(velocity: Expr, u: Function, component: int) -> Expr:
    """The integral of the velocity over the component's values from zero."""
    values = components_of(u)
    value = values[component]
    if all(isinstance(partial(entry, value), classes.Zero) for entry in components_of(velocity)):
        return value * velocity
    total = 0 * velocity
    for point, weight in zip(*np.polynomial.legendre.leggauss(_POINTS), strict=True):
        values[component] = float(point + 1) / 2 * value
        total += float(weight) / 2 * ufl.replace(velocity, {u: with_shape(values, u.ufl_shape)})
    return value * total


def partial(scalar: Expr, by: Expr) -> Expr:
    """The derivative by one value or slope, with all others held fixed."""
    gradients = [part for part in unique_pre_traversal(scalar) if isinstance(part, classes.Grad)]
    variable = ufl.variable(by)
    marked = ufl.replace(scalar, {**{part: part for part in gradients}, by: variable})
    return strip_variables(expand_derivatives(ufl.diff(marked, variable)))


def without_slopes(scalar: Expr, u: Function) -> Expr:
    """What is left at zero gradient: a conductivity that varies with u is no velocity."""
    try:
        return ufl.replace(scalar, {ufl.grad(u): ufl.zero(*ufl.grad(u).ufl_shape)})
    except (ArithmeticError, ValueError):
        return ufl.zero()
