"""The mathematics of a case on one mesh: what solvers, estimators and writers are given."""

import math
import sys

import ufl
from ufl.algorithms.analysis import extract_coefficients

from parfem.balance.accounts import Statement
from parfem.case.load import Case
from parfem.case.model.advection import PURE_ADVECTION, Transport, supg_form, transports
from parfem.case.model.conditions import Conditions
from parfem.case.model.equation import Equation, read_equation
from parfem.case.model.incompressible import constraints_of
from parfem.case.model.lumped import GlobalEquation, with_unknowns_for
from parfem.case.model.monitors import Monitors
from parfem.case.model.oscillations import Oscillations
from parfem.case.model.scope import CaseScope
from parfem.case.model.unknowns import Unknowns
from parfem.case.model.weak import read_weak_form
from parfem.fem.assemble import Functional
from parfem.fem.evaluate import Extremes
from parfem.fem.forms.coordinates import integral
from parfem.fem.forms.quadrature import with_quadrature
from parfem.fem.function import Function
from parfem.fem.support import measures
from parfem.language.operators import Expr, Operators
from parfem.language.syntax import Node, Source
from parfem.language.translate import Translator
from parfem.mesh.mesh import Mesh
from parfem.parallel.agreement import warn

# UFL takes several frames for each level of an expression, up to our limits on nesting.
_RECURSION_LIMIT = 8000


def build_model(case: Case, mesh: Mesh, quiet: bool = False) -> "Model":
    """The case's forms on the mesh, with the time at its start. Collective.

    Every remaining input error is raised here. `quiet` leaves out the warnings, for a case that
    has been built on another mesh before.
    """
    sys.setrecursionlimit(max(sys.getrecursionlimit(), _RECURSION_LIMIT))
    scope = CaseScope(case, mesh)
    scope.time.assign(case.time.start if case.time else 0.0)
    unknowns = Unknowns(scope)
    lumped = {name: GlobalEquation(name, unknowns, unknowns.value) for name in scope.globals}
    if tangled := [found for equation in lumped.values() for found in equation.tangled]:
        return build_model(with_unknowns_for(case, tangled), mesh, quiet)
    model = Model(unknowns, lumped)
    for message in () if quiet else scope.warnings:
        warn(mesh.comm, message)
    return model


class Model:
    """`residual` is F(u, Dt(u), Dt(Dt(u)); v), to be made zero under `bcs`.

    `u` is zero until it is given `initial`. `equations` holds the strong form of each field
    that has one, and `time_orders` the highest time derivative of each field. All methods are
    collective.
    """

    def __init__(self, unknowns: Unknowns, lumped: dict[str, GlobalEquation]) -> None:
        self._unknowns, self._lumped, scope = unknowns, lumped, unknowns.scope
        self.case, self.mesh, self._scope, self.data = scope.case, scope.mesh, scope, scope.data
        case = self.case
        self.u, self.fields = unknowns.u, unknowns.functions
        self.time_orders = {name: scope.time_orders.get(name, 0) for name in case.fields}
        self.equations = {
            name: self._equation(name)
            for name, field in case.fields.items()
            if field.weak is None and name not in lumped
        }
        self._conditions = Conditions(unknowns, self.equations)
        self.bcs = self._conditions.bcs
        self.name_of = scope.name_of
        self.bounds = [field.bounds for field in case.fields.values()]
        self._transports: dict[str, list[Transport]] = {}
        self._constraints = constraints_of(unknowns, self.equations)
        forms = [self._form(name) for name in case.fields]
        for constraint in self._constraints:
            constraint.refuse_if_unstable()
            forms += [constraint.stabilising_form()] if constraint.is_stabilised else []
        self.residual = with_quadrature(sum(forms, ufl.Form([])), case.solver.quadrature)
        self._check_determined()
        self.breaks = self._breaks()
        self.initial, self.initial_rate = unknowns.start()
        self.exact = {
            name: unknowns.like_field(name, unknowns.exact(name))
            for name, field in case.fields.items()
            if field.exact is not None
        }
        spread = [name for name in case.fields if name not in lumped]
        written = spread if case.output.fields is None else case.output.fields
        self.outputs = {name: self._output(name) for name in written}
        self.monitors = Monitors(unknowns, self._conditions, self.equations)
        self.oscillations = Oscillations(self.fields, self._unstabilised, case.time)

    def _equation(self, name: str) -> Equation:
        scope, unknowns, made = self._scope, self._unknowns, None
        if self.case.fields[name].manufacture:
            made = read_equation(name, scope, unknowns.exact_value)
        return read_equation(name, scope, unknowns.value, made)

    def _form(self, name: str) -> ufl.Form:
        field, unknowns = self.case.fields[name], self._unknowns
        if name in self._lumped:
            form = self._lumped[name].form()
            if field.manufacture:
                form -= GlobalEquation(name, unknowns, unknowns.exact_value).form()
        elif field.weak is None:
            form = self.equations[name].form(unknowns.tests[name])
        else:
            form = read_weak_form(name, self._scope, unknowns.value, unknowns.tests)
        if not any(map(self._is_unknown, extract_coefficients(form))):
            key = "equation" if field.weak is None else "weak"
            raise self.case.formulas["fields", name, key].error(
                "no field is left in this, so it determines nothing; look for a factor of zero"
            )
        if field.weak is not None and field.manufacture:
            form -= read_weak_form(name, self._scope, unknowns.exact_value, unknowns.tests)
        if self._is_stabilised(name):
            for transport in self._transports_of(name):
                form += supg_form(transport, self.equations[name], unknowns.tests[name])
            is_paired = any(name in (c.vector, c.pressure) for c in self._constraints)
            if not (self._transports_of(name) or is_paired):
                message = f"this has no effect, since the equation does not advect {name}"
                key_error = self.case.error(("fields", name, "stabilize"), message)
                self._scope.warnings[str(key_error)] = None
        return form + self._conditions.flux_form(name)

    def _is_stabilised(self, name: str) -> bool:
        by_pressure = any(c.vector == name and c.is_stabilised for c in self._constraints)
        return by_pressure or self.case.fields[name].stabilize == "supg"

    def _is_unknown(self, function: object) -> bool:
        while function is not None and function is not self.u:
            function = getattr(function, "rate_of", None)
        return function is self.u

    def _check_determined(self) -> None:
        for name in self.case.fields:
            if name not in self._scope.time_orders:
                raise self.case.error(
                    ("fields", name), f"{name} appears in no equation; use it or remove it"
                )

    def _breaks(self) -> list[float]:
        time = self.case.time
        if time is None:
            return []
        breaks, gap = [time.start], 1e-12 * (time.end - time.start)
        for moment in sorted({*time.breaks, *self._scope.table_times}):
            if breaks[-1] + gap < moment < time.end - gap:
                breaks.append(moment)
        return breaks[1:]

    def _output(self, name: str) -> Expr:
        if name in self.fields:
            return self.fields[name]
        source = Source(f"{self.case.path}: output.fields", name)
        translator = Translator(self._scope, "result", self._unknowns.value)
        return translator.expression(Node("name", name, (), source, 0, len(name)))

    def initial_values(self) -> list[Expr]:
        return [self._unknowns.initial(name) for name in self.case.fields]

    def start_time(self) -> None:
        self._scope.time.assign(self.case.time.start if self.case.time else 0.0)

    def initial_data(self) -> list[tuple[Function, Expr]]:
        """The unknown, and its rate if that is given, each with its start."""
        starts = [(self.u, self.initial)]
        return starts + [(self.u.rate, self.initial_rate)] * (max(self.time_orders.values()) == 2)

    def start_reductions(self) -> None:
        """Give the unknowns that stand for reductions the values of those."""
        for name, equation in self._lumped.items():
            if name not in self.case.document["fields"]:
                field = self.fields[name]
                field.interpolate(equation.reduction().reshape(field.ufl_shape))

    def statements(self) -> dict[str, Statement]:
        """What the case says of each field's boundaries and terms, for its balance."""
        others = self._conditions.boundary_names()
        return {
            name: Statement(
                self._conditions.parts(name, 0, fluxes=True),
                others,
                self.equations[name].rest if name in self.equations else None,
                name not in self.equations or self.equations[name].inside is not None,
            )
            for name in self.case.fields
        }

    def boundary_lines(self) -> list[str]:
        """What each boundary gets, as text."""
        return self._conditions.describe()

    def flux_misfits(self, name: str) -> list[tuple[Expr, ufl.Measure]]:
        """For a field with an equation, scalars dot(F, n) - g and the exterior facets of each.

        Together they cover each component wherever it has no prescribed value.
        """
        return list(self._conditions.flux_misfits(name))

    def errors(self) -> dict[str, dict[str, float]]:
        """The L2 norms of the error and of its gradient now, for each field with `exact`."""
        return {
            name: {norm: math.sqrt(abs(square())) for norm, square in squares.items()}
            for name, squares in self._error_squares().items()
        }

    def _error_squares(self) -> dict[str, dict[str, Functional]]:
        squares = {}
        for name in self.exact:
            error = self._unknowns.values[name] - self._unknowns.exact(name)
            # The error is of one degree more than the field, and the rule must see beyond that.
            spare = 4 if self.mesh.tdim == 3 else 6
            degree, support = 2 * self.case.fields[name].degree + spare, self._scope.supports[name]
            slope = Operators(self.mesh, on_surface=name in self._scope.surfaces).gradient
            parts = {"L2": error, "H1": slope(error, name in self._scope.vectors)}
            places = [measure(degree=degree) for measure in measures(self.mesh, support)]
            squares[name] = {
                norm: Functional(
                    sum((integral(ufl.inner(e, e), dx) for dx in places), ufl.Form([]))
                )
                for norm, e in parts.items()
            }
        return squares

    def _transports_of(self, name: str) -> list[Transport]:
        if name not in self._transports:
            self._transports[name] = list(transports(self._unknowns, name, self.equations[name]))
        return self._transports[name]

    def _peclet_extremes(self) -> dict[str, list[Extremes]]:
        return {
            name: [Extremes(transport.peclet, self.mesh) for transport in self._transports_of(name)]
            for name in self.equations
            if self._transports_of(name)
        }

    def peclet(self) -> dict[str, float]:
        """The largest cell Peclet number now of each advected field; inf with no diffusion."""
        largest = {
            k: max(abs(e()[1]) for e in found) for k, found in self._peclet_extremes().items()
        }
        return {k: math.inf if pe > PURE_ADVECTION / 2 else pe for k, pe in largest.items()}

    def _unstabilised(self) -> dict[str, list[Transport]]:
        plain = (name for name in self.equations if not self._is_stabilised(name))
        return {name: self._transports_of(name) for name in plain}
