"""Take a residual form apart into sources f0 and fluxes f1, as in f0 v + f1 . grad(v)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_coefficients
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from parfem.fem.forms.arguments import substituted
from parfem.fem.forms.constant import Constant
from parfem.fem.forms.lowering import components_of, lower, with_shape
from parfem.fem.forms.plain import written_out
from parfem.fem.forms.quadrature import settled_integrals
from parfem.fem.forms.rate import by_chain_rule
from parfem.fem.forms.sides import swapped
from parfem.fem.function import Function, rate_order, region_indicator
from parfem.mesh.mesh import Key
from parfem.mesh.parts import Selection
from parfem.parallel.errors import InputError

Expr = Any  # UFL attaches its operators at run time, unseen by type checkers


@dataclass(frozen=True)
class FacetTerm:
    """What multiplies each component of the test function on some facets, by side."""

    keys: tuple[Key, ...] | None  # None for all facets
    factors: dict[str | None, list[Expr]]


class ResidualParts:
    """`sources[i]` and `fluxes[i][axis]` for each scalar component i of the unknown. Collective.

    Facet terms that hold the test function's gradient, like Nitsche's, are left out: the penalty
    beside them measures the same misfit. The rates of u count as data, whose errors are those of u
    over a `duration`.
    """

    def __init__(self, form: ufl.Form, u: Function, duration: float | None = None) -> None:
        self._test, self._levels = _test_function(form, u), [u]
        for function in form.coefficients():
            while rate_order(function, u) >= len(self._levels):
                self._levels.append(self._levels[-1].rate)
        if len(self._levels) > 1 and duration is None:
            raise InputError("the error estimate is for steady problems, but the form holds Dt(u)")
        self._pace = Constant(u.space.mesh, 1 / (duration or 1))
        self.u, self._mesh = u, u.space.mesh
        self._count, axes = len(u.space.scalars), range(self._mesh.gdim)
        self.sources: list[Expr] = [ufl.zero()] * self._count
        self.fluxes: list[list[Expr]] = [[ufl.zero() for _ in axes] for _ in self.sources]
        self.facet_terms: dict[str, list[FacetTerm]] = {"exterior_facet": [], "interior_facet": []}
        for (kind, keys), integrand in self._integrands(form).items():
            if kind == "cell":
                self._add_cell_term(integrand, keys)
                continue
            sides = ("+", "-") if kind == "interior_facet" else (None,)
            factors = {
                side: [self._factor(integrand, self._test, i, None, side) for i in self.components]
                for side in sides
            }
            self.facet_terms[kind].append(FacetTerm(keys, factors))

    @property
    def components(self) -> range:
        return range(self._count)

    def _integrands(self, form: ufl.Form) -> dict[tuple, Expr]:
        parts = {
            f: with_shape(
                [components_of(f.root)[k] for k in f.space.component_indices], f.ufl_shape
            )
            for f in extract_coefficients(form)
            if rate_order(f, self.u) >= 0 and f is not f.root
        }
        integrands: dict[tuple, Expr] = {}
        # The mesh is judged by the fields in its cells.
        pairs = zip(components_of(self._test), self.u.space.scalars, strict=True)
        tested = [v if component.nodes.is_in_cells else 0 for v, component in pairs]
        integrals = written_out(form).integrals()
        if not all(component.nodes.is_in_cells for component in self.u.space.scalars):
            integrals = substituted(settled_integrals(integrals), {self._test: tested})
        for integral in integrals:
            integrand = lower(ufl.replace(by_chain_rule(integral.integrand()), parts), self._mesh)
            subdomains = integral.subdomain_id()
            for subdomain in subdomains if isinstance(subdomains, tuple) else (subdomains,):
                everywhere = subdomain in ("everywhere", "otherwise")
                keys = None if everywhere else self._mesh.subdomain_keys(subdomain)
                place = integral.integral_type(), keys
                integrands[place] = integrands.get(place, 0) + integrand
                if place[0] == "interior_facet" and keys and isinstance(keys[0], Selection):
                    # It may list either side first, and the estimate goes by the lower cell id.
                    dim = self._mesh.tdim - 1
                    far = self._mesh.far_sides(self._mesh.select(dim, keys, ["boundary"]))
                    integrands[place[0], (Selection.of("beyond", dim, far),)] = swapped(integrand)
        return integrands

    def _add_cell_term(self, integrand: Expr, keys: tuple[Key, ...] | None) -> None:
        inside = None if keys is None else region_indicator(self._mesh, *keys)

        def factor(component: int, axis: int | None) -> Expr:
            found = self._factor(integrand, self._test, component, axis)
            return found if inside is None else where(inside, found)

        for i in self.components:
            self.sources[i] += factor(i, None)
            self.fluxes[i] = [flux + factor(i, axis) for axis, flux in enumerate(self.fluxes[i])]

    def _factor(
        self, linear: Expr, argument: Any, component: int, axis: int | None, side: str | None = None
    ) -> Expr:
        """What multiplies a component of the argument, or its derivative along an axis."""
        value, gradient = np.zeros(self._count), np.zeros((self._count, self._mesh.gdim))
        if axis is None:
            value[component] = 1
        else:
            gradient[component, axis] = 1
        return _substitute(linear, argument, value.tolist(), gradient.ravel().tolist(), side)

    @cached_property
    def _linearised(self) -> tuple[Any, list[list[Expr]]]:
        trial = ufl.TrialFunction(self.u.space)
        rows = [[source, *flux] for source, flux in zip(self.sources, self.fluxes, strict=True)]
        directions = [trial, *(self._pace**d * trial for d in range(1, len(self._levels)))]

        def slope(part: Expr) -> Expr:
            pairs = zip(self._levels, directions, strict=True)
            return sum(expand_derivatives(ufl.derivative(part, *pair)) for pair in pairs)

        return trial, [[slope(part) for part in row] for row in rows]

    def coupling(self, row: int, column: int) -> list[Expr]:
        """The sizes of diffusion, advection and reaction of one component in another's equation."""
        trial, (source, *fluxes) = self._linearised[0], self._linearised[1][row]

        def size(part: Expr, axis: int | None) -> Expr:
            return abs(self._factor(part, trial, column, axis))

        diffusion = sum(size(flux, axis) for axis, flux in enumerate(fluxes)) / len(fluxes)
        advection = sum(size(source, axis) + size(flux, None) for axis, flux in enumerate(fluxes))
        return [diffusion, advection, size(source, None)]

    def diffusive_energy(self, columns: dict[int, int]) -> Expr:
        """The density grad(u) . D grad(u), where equation `row` diffuses `columns[row]`."""
        trial, rows = self._linearised
        slopes = [ufl.grad(component) for component in components_of(self.u)]
        gradient = [
            slope[axis] if column in columns.values() else 0
            for column, slope in enumerate(slopes)
            for axis in range(self._mesh.gdim)
        ]
        return sum(
            _substitute(flux, trial, [0] * self._count, gradient) * slopes[column][axis]
            for row, column in columns.items()
            for axis, flux in enumerate(rows[row][1:])
        )


def where(switch: Expr, expression: Expr) -> Expr:
    """Like a product with a switch of 0 or 1, but the expression need not be finite where off."""
    if isinstance(expression, ufl.classes.Zero):
        return expression
    return ufl.conditional(ufl.gt(switch, 0.5), expression, 0)


def _test_function(form: ufl.Form, u: Function) -> Any:
    arguments = form.arguments() if isinstance(form, ufl.Form) else ()
    if len(arguments) != 1 or arguments[0].ufl_function_space() is not getattr(u, "space", None):
        raise InputError(
            "the error estimate needs the residual form F(u; v), with a test function "
            "of the unknown's space and no trial function"
        )
    return arguments[0]


def _substitute(
    linear: Expr, argument: Any, value: list, gradient: list, side: str | None = None
) -> Expr:
    def tensor(entries: list, shape: tuple[int, ...]) -> Expr:
        return with_shape([ufl.as_ufl(entry) for entry in entries], shape)

    shapes = argument.ufl_shape, (*argument.ufl_shape, len(gradient) // len(value))
    rule = _Substitution(argument, tensor(value, shapes[0]), tensor(gradient, shapes[1]), side)
    return map_expr_dag(rule, linear)


class _Substitution(MultiFunction):
    """Give an argument a value and a gradient; on an interior facet, on one side only."""

    def __init__(self, argument: Any, value: Expr, gradient: Expr, side: str | None) -> None:
        super().__init__()
        self._argument, self._value, self._gradient, self._side = argument, value, gradient, side

    expr = MultiFunction.reuse_if_untouched

    def terminal(self, node: Expr) -> Expr:
        return self._value if node == self._argument else node

    def grad(self, node: Expr) -> Expr:
        inner = node.ufl_operands[0]
        if inner == self._argument:
            return self._gradient
        while isinstance(inner, ufl.classes.Grad):
            inner = inner.ufl_operands[0]
        if inner != self._argument:
            return node
        if self._argument.number() == 0:
            raise InputError(
                "the error estimate cannot take second derivatives of the test function; "
                "write the equation as a system of second order"
            )
        return ufl.zero(*node.ufl_shape)

    def restricted(self, node: Expr) -> Expr:
        given = self._value, self._gradient
        if node.side() != self._side:
            given = ufl.zero(*self._value.ufl_shape), ufl.zero(*self._gradient.ufl_shape)
        inner = map_expr_dag(_Substitution(self._argument, *given, None), node.ufl_operands[0])
        return inner if isinstance(inner, ufl.classes.Zero) else inner(node.side())


def seen_from(expression: Expr, x: Expr, shifted: Expr) -> Expr:
    """The expression with its conditions decided at a shifted point.

    A coefficient such as conditional(x < 0.5, a, b) then has its two values on the interface.
    """
    return map_expr_dag(_ShiftedConditions(x, shifted), expression)


class _ShiftedConditions(MultiFunction):
    def __init__(self, x: Expr, shifted: Expr) -> None:
        super().__init__()
        self._mapping = {x: shifted}

    expr = MultiFunction.reuse_if_untouched

    def condition(self, node: Expr) -> Expr:
        return ufl.replace(node, self._mapping)
