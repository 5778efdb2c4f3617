"""Put something else in the place of a test or trial function."""

from collections.abc import Iterable, Mapping
from typing import Any

import ufl
from ufl.algorithms import expand_derivatives

from parfem.fem.forms.lowering import components_of, with_shape
from parfem.fem.space import FunctionSpace
from parfem.kernels.rewriting import rewritten

Expr = Any  # UFL attaches its operators at run time, unseen by type checkers


def substituted(
    integrals: Iterable[ufl.Integral], components: Mapping[Expr, Any]
) -> list[ufl.Integral]:
    """Those that are left with these components, of which some may be 0 or 1, for arguments."""
    replaced = {}
    for argument, values in components.items():
        slope = ufl.grad(argument)
        slopes = [
            ufl.zero() if isinstance(value, int) else value.dx(axis)
            for value in values
            for axis in range(slope.ufl_shape[-1])
        ]
        replaced[argument] = with_shape(list(map(ufl.as_ufl, values)), argument.ufl_shape)
        replaced[slope] = with_shape(slopes, slope.ufl_shape)
    found = ((i, _simplified(ufl.replace(i.integrand(), replaced))) for i in integrals)
    return [i.reconstruct(integrand=e) for i, e in found if not isinstance(e, ufl.classes.Zero)]


def _simplified(expression: Expr) -> Expr:
    """UFL does not see the zeros inside a restricted tensor, so restrict its entries."""

    def restricted(entry: Expr, side: str) -> Expr:
        if isinstance(entry, ufl.classes.ListTensor):
            return ufl.as_tensor([restricted(inner, side) for inner in entry.ufl_operands])
        return entry if isinstance(entry, ufl.classes.ConstantValue) else entry(side)

    def rule(node: Expr, *operands: Expr) -> Expr | None:
        is_restricted = isinstance(node, ufl.classes.Restricted)
        return restricted(operands[0], node.side()) if is_restricted else None

    return rewritten(expand_derivatives(expression), rule)


def unit(space: FunctionSpace, component: int) -> list[int]:
    return [int(k == component) for k in range(len(space.scalars))]


def on_core(integrals: Iterable[ufl.Integral], space: FunctionSpace) -> list[ufl.Integral]:
    """The part of a bilinear form that no global unknown has a share in, on the space's core."""
    if not space.global_components:
        return list(integrals)
    components = {}
    for argument in (ufl.TestFunction, ufl.TrialFunction):
        own = iter(components_of(argument(space.core)))
        components[argument(space)] = [0 if c.nodes.is_global else next(own) for c in space.scalars]
    return substituted(integrals, components)
