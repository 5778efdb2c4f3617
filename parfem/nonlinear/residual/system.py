"""A residual form as a system of equations R(t, U, U', U'') = 0 that is cheap to evaluate."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import ufl
from petsc4py import PETSc
from ufl.algorithms.analysis import extract_arguments, extract_coefficients

from parfem.fem.assemble import MatrixAssembler, VectorAssembler
from parfem.fem.constraints import Constraints
from parfem.fem.forms.arguments import on_core
from parfem.fem.forms.constant import Time
from parfem.fem.forms.delta import is_concentrated
from parfem.fem.forms.lowering import components_of, lower, refresh_ghosts, with_shape
from parfem.fem.forms.plain import written_out
from parfem.fem.forms.quadrature import settled_integrals
from parfem.fem.forms.rate import by_chain_rule, under_the_rate
from parfem.fem.function import Function, rate_order
from parfem.linear.bordered.operator import BorderedOperator, BorderForms
from parfem.linear.field_norms import Fields
from parfem.linear.matrix_free.cost import prefers_no_matrix
from parfem.linear.matrix_free.operator import FormOperator
from parfem.linear.operator import Array, Operator, StoredOperator
from parfem.nonlinear.bounds import Bounds, Limits
from parfem.nonlinear.residual.lumping import lumped_matrix, nodal_rule
from parfem.nonlinear.residual.slopes import finite_at_zero, linearized, trial_components
from parfem.nonlinear.residual.stored import Stored, Watch
from parfem.nonlinear.residual.terms import LOAD, MOVING_LOAD, REST, STORAGE, Kind, sort_terms
from parfem.parallel.agreement import anywhere
from parfem.parallel.errors import InputError
from parfem.parallel.stopping import NEVER, Interrupter

Expr = ufl.core.expr.Expr


class System:
    """The equations of a form F(u, Dt(u), Dt(Dt(u)); v) = 0. All of it is collective.

    Arrays are over the owned unknowns. Prescribed unknowns keep their places in them, so that
    blocks stay whole, but are no unknowns: `load` sets them and their rates from the conditions.
    Terms `Dt(g)` with a nonlinear g are the rate of the vector that `stored` gives.
    Whatever solves the system asks the `interrupter` whether to go on. If it is to be stepped
    by an `explicit` method, its linear terms need only their products.
    """

    def __init__(
        self,
        form: ufl.Form,
        u: Function,
        bcs: Any = None,
        lumped: bool = False,
        interrupter: Interrupter = NEVER,
        bounds: Limits = None,
        explicit: bool = False,
    ) -> None:
        _check_form(form, u)
        self.interrupter = interrupter
        self.space, self.comm = u.space, u.space.mesh.comm
        PETSc.garbage_cleanup(self.comm)
        self.fields = Fields(self.space, _field_names(u))
        self.core = self.fields.without_globals()
        self.form, self.bounds = written_out(form), Bounds.of(bounds, self.fields)
        self.size = self.space.halo.owned
        mesh = self.space.mesh
        self.time = Time(self.space.mesh)
        self.constraints = Constraints(u, bcs)
        self.ties = self.constraints.ties
        self.prescribed = self.constraints.unknowns.astype(np.intp)  # numpy's quickest indices
        element = self.space.core.ufl_element()
        self.is_matrix_free = not self.ties and prefers_no_matrix(
            element, mesh.total_cells, explicit
        )
        integrals, self.unknowns = _in_terms_of_roots(self.form, u)
        self.order = len(self.unknowns) - 1
        values = [bc.expression for bc in self.constraints.given if bc.expression is not None]
        self._watch = Watch([*integrals, *values], self.unknowns)
        refresh_ghosts(self._watch.functions)
        self.has_point_source = bool(self._watch.points)

        self.component_orders = np.zeros(len(self.space.scalars), dtype=int)
        self.operators: list[tuple[int, Stored]] = []
        self._loads: list[Stored] = []
        self.terms = self._sorted(integrals, lumped)
        self._store(self.terms, lumped, explicit)
        self.has_mass = any(kind.has_rate and kind.role != STORAGE for kind, _ in self.terms)
        # What the last residual had from the terms that are not stored.
        self.rest_part, self.storage_part = np.zeros(self.space.halo.size), np.zeros(self.size)
        self._known: tuple[float, list[Array], list[float]] | None = None
        self._known_loads: tuple[float, Array] | None = None
        self.revision = 0  # counts the changes to the stored matrices

    def _sorted(self, integrals: list, lumped: bool) -> list[tuple[Kind, ufl.Integral]]:
        terms = []
        # One rule for all parts, or those of k * (u - 1) would not cancel at u = 1.
        for integral in settled_integrals(integrals):
            for kind, part in sort_terms(integral.integrand(), self.unknowns).items():
                if self.bounds and kind.role in (REST, STORAGE):
                    part = self.bounds.between_nodes(part, self.unknowns[0])
                is_nodal = lumped and _can_lump(kind, integral) and kind.role in (REST, STORAGE)
                rule = nodal_rule(self.space) if is_nodal else None
                terms.append((kind, integral.reconstruct(integrand=part, metadata=rule)))
        return terms

    def _store(self, terms: list[tuple[Kind, ufl.Integral]], lumped: bool, explicit: bool) -> None:
        groups: dict[tuple, list[ufl.Integral]] = defaultdict(list)
        for kind, integral in terms:
            lump = lumped and _can_lump(kind, integral) and kind.role >= 0
            groups[kind.role, kind.factor, lump].append(integral)
        self.has_constant_jacobian = not self.constraints.follow_globals and all(
            role in (LOAD, MOVING_LOAD) or (role >= 0 and factor is None)
            for role, factor, _ in groups
        )
        storage = groups.pop((STORAGE, None, False), [])
        self.storage, self.storage_rate = (
            settled_integrals(i.reconstruct(integrand=written(i.integrand())) for i in storage)
            for written in (under_the_rate, lambda term: finite_at_zero(by_chain_rule(term)))
        )
        # Without a matrix, a linear term is cheapest in a pass that the cells need anyway.
        has_pass = any(i.integral_type() == "cell" for i in groups.get((REST, None, False), []))
        in_one_pass = self.is_matrix_free and (explicit or has_pass)
        for key in [key for key in groups if key[0] == 0 and in_one_pass]:
            factor = 1 if key[1] is None else key[1]
            groups[REST, None, False] += settled_integrals(
                i.reconstruct(integrand=factor * i.integrand()) for i in groups.pop(key)
            )
        self.rest = settled_integrals(groups.pop((REST, None, False), []))
        self._rest, self._storage, self._storage_rate = (
            VectorAssembler(integrals, self.space)
            for integrals in (self.rest, self.storage, self.storage_rate)
        )
        self._moving_load = VectorAssembler(groups.pop((MOVING_LOAD, None, False), []), self.space)
        read = [*self._rest.coefficients, *self._storage.coefficients]
        self.read_by_rest = [u for u in self.unknowns if u in read]
        self._shared: dict | None = {}
        for (role, factor, lump), integrals in groups.items():
            if role == LOAD:
                self._loads.append(
                    Stored(integrals, factor, VectorAssembler(integrals, self.space))
                )
                continue
            trial = {self.unknowns[role]: ufl.TrialFunction(self.space)}
            bilinear = [
                i.reconstruct(integrand=ufl.replace(i.integrand(), trial)) for i in integrals
            ]
            self.operators.append((role, Stored(bilinear, factor, self._builder(bilinear, lump))))
            self._note_order(role, bilinear)
        self._shared = None
        is_still = all(load.is_constant for load in self._loads)
        is_varied = not all(stored.is_constant for _, stored in self.operators)
        self._data_move = self.constraints.moves or is_varied
        self._loads_move = bool(self._moving_load.integrals) or not is_still
        for derivative, rate in enumerate(self.unknowns):
            if derivative and rate in (*self._rest.coefficients, *self._storage_rate.coefficients):
                along = {rate: ufl.TrialFunction(self.space)}
                slopes = linearized([*self.rest, *self.storage_rate], along)
                self._note_order(derivative, slopes)

    def _note_order(self, derivative: int, bilinear: list[ufl.Integral]) -> None:
        if derivative:
            occurs = trial_components(bilinear, self.space)
            np.maximum(self.component_orders, derivative * occurs, out=self.component_orders)

    def _builder(self, integrals: list, lump: bool) -> Callable[[], Operator]:
        space, inner = self.space.core, on_core(integrals, self.space)

        def build_core() -> Operator:
            if lump:
                return StoredOperator(lumped_matrix(inner, space, self.is_matrix_free))
            if self.is_matrix_free:
                return FormOperator(inner, space)
            return StoredOperator(MatrixAssembler(inner, space, space, shared=self._shared)())

        def build() -> Operator:
            if space is self.space:
                return build_core()
            return BorderedOperator(build_core(), self.space, BorderForms(integrals, self.space)())

        return build

    def beyond_a_matrix(self) -> str | None:
        """What it has that a plain matrix with some fixed unknowns cannot say."""
        if self.space.global_components:
            return "a global unknown"
        return "dot(u, n) on a tilted or curved wall" if self.ties else None

    def has_changes(self) -> bool:
        """Whether the user has changed any data since `take_changes`."""
        return anywhere(self.comm, self._watch.differs())

    def take_changes(self) -> bool:
        """Catch up with the data that the user has changed; whether there were any."""
        self._known = self._known_loads = None
        if not anywhere(self.comm, self._watch.changed()):
            return False
        refresh_ghosts(self._watch.functions)
        for stored in (*self._loads, *(stored for _, stored in self.operators)):
            if anywhere(self.comm, stored.watch.changed()):
                stored.value = stored.build()
                self.revision += stored not in self._loads
        return True

    def set_time(self, time: float) -> None:
        self.time.value[()] = time
        for point in self._watch.points:
            point.update_ghosts()

    def _following_globals(self, state: Sequence[Array]) -> list[Array]:
        """The prescribed values with their rates, for the global unknowns of a state."""
        own = [self.space.scalars[k] for k in self.space.global_components]
        places, levels = [c.unknowns[0] for c in own], self.unknowns[: len(state)]
        given = [[array[c.owned].sum() for c in own] for array in state]
        shown = [unknown.array[places] for unknown in levels]
        for unknown, numbers in zip(levels, self.comm.allreduce(np.array(given)), strict=False):
            unknown.array[places] = numbers
        values = [self.constraints.values(d) for d in range(len(levels))]
        for unknown, numbers in zip(levels, shown, strict=True):
            unknown.array[places] = numbers
        return values

    def _at(self, time: float) -> tuple[list[Array], list[float]]:
        """The prescribed values with their rates, and the matrices' factors."""
        self.set_time(time)
        if self._known is not None and not self._data_move:
            return self._known[1:]
        if self._known is None or self._known[0] != time:
            if self.constraints.follow_globals:
                values = []
            elif self._known is None or self.constraints.moves:
                values = [self.constraints.values(d) for d in range(self.order + 1)]
            else:
                values = self._known[1]
            self._known = time, values, [stored.factor() for _, stored in self.operators]
        return self._known[1:]

    def loads(self, time: float) -> Array:
        self.set_time(time)
        moves = self._loads_move
        if len(self._loads) == 1 and not moves:
            return self._loads[0].value
        if self._known_loads is None or (moves and self._known_loads[0] != time):
            loads = self._moving_load()
            for stored in self._loads:
                loads += stored.factor() * stored.value
            self._known_loads = time, loads
        return self._known_loads[1]

    @property
    def has_loads(self) -> bool:
        return bool(self._loads or self._moving_load.integrals)

    def factors(self, time: float) -> list[float]:
        return self._at(time)[1]

    def prescribe(self, time: float, state: Sequence[Array]) -> None:
        """Put the prescribed values and rates of that time into U, U', ..."""
        known = self._at(time)[0]
        if state and self.constraints.follow_globals:
            known = self._following_globals(state)
        for array, values in zip(state, known, strict=False):
            array[self.prescribed] = values
            if self.ties:
                self.ties.complete(array)

    def tested(self, residual: Array) -> Array:
        """Make a residual that of the equations which the constraints leave, and return it."""
        if self.ties:
            self.ties.fold(residual)
        residual[self.prescribed] = 0
        return residual

    def load(
        self, time: float, state: Iterable[Array], ghosts: bool = False, prescribe: bool = True
    ) -> None:
        """Put the time and U, U', ... into the form's functions."""
        for unknown, array in zip(self.unknowns, state, strict=False):
            unknown.array[: self.size] = array[: self.size]
        self.prescribe(time, [unknown.array for unknown in self.unknowns if prescribe])
        for unknown in self.unknowns if ghosts else self.read_by_rest:
            unknown.update_ghosts()

    def load_for_storage(self, time: float, values: Array) -> None:
        """As `load`, for `stored` alone."""
        u = self.unknowns[0]
        self.set_time(time)
        u.array[: self.size] = values
        if self.ties or self.constraints.follow_globals:
            self.prescribe(time, [u.array])
        else:
            u.array[self.prescribed] = self.constraints.values()
        u.update_ghosts()

    def stored(self) -> Array:
        """What stands under the Dt of the storage terms, tested, for what was loaded."""
        return self._storage()

    def evaluate_rest(self) -> Array:
        """The owned `rest_part`, for what was loaded."""
        if self._rest.integrals:
            self.rest_part[:] = 0
            self._rest.add_into(self.rest_part)
        return self.rest_part[: self.size]

    def residual(self, storage_rate: Array | None = None) -> Array:
        """The residual of what was loaded. In prescribed rows it is the reaction.

        The rate of what is `stored` is by the chain rule, unless it is given.
        """
        time = float(self.time)
        loads, factors = self.loads(time), self.factors(time)
        residual = loads + self.evaluate_rest() if self._rest.integrals else loads.copy()
        if self.storage:
            if storage_rate is None:
                refresh_ghosts(self.unknowns)
            self.storage_part = self._storage_rate() if storage_rate is None else storage_rate
            residual += self.storage_part
        for (derivative, stored), factor in zip(self.operators, factors, strict=True):
            stored.value.apply(self.unknowns[derivative].array, residual, factor, add=True)
        return residual


def _can_lump(kind: Kind, integral: ufl.Integral) -> bool:
    return kind.is_mass and integral.integral_type() == "cell" and not is_concentrated(integral)


def _field_names(u: Function) -> list[str]:
    parts = u.split() if u.ufl_element().is_mixed else ()
    return [name for part in parts for name in _field_names(part)] or [u.name]


def _check_form(form: ufl.Form, u: Function) -> None:
    if not isinstance(u, Function) or u.root is not u:
        raise InputError("the unknown must be a whole parfem.Function, not a part of one")
    if len(u.space.global_components) == len(u.space.scalars):
        raise InputError("global unknowns need a field on the mesh beside them")
    if not isinstance(form, ufl.Form) or not form.integrals():
        raise InputError(
            "the equation must be a UFL form that is not zero, such as (u - f) * v * dx"
        )
    for integral in form.integrals():
        arguments = extract_arguments(integral)
        if len(arguments) != 1 or arguments[0].ufl_function_space() is not u.space:
            raise InputError(
                "every term of a residual needs the test function of the unknown's space, "
                "and the unknown Function where a matrix would have a trial function"
            )


def _in_terms_of_roots(form: ufl.Form, u: Function) -> tuple[list[ufl.Integral], list[Function]]:
    """The lowered integrals with whole u, u' and u'' for their parts, and as many as occur."""
    mesh = u.space.mesh
    integrals = [i.reconstruct(integrand=lower(i.integrand(), mesh)) for i in form.integrals()]
    unknowns, replaced = [u], {}
    for function in dict.fromkeys(f for i in integrals for f in extract_coefficients(i)):
        if (derivative := rate_order(function, u)) < 0:
            continue
        if derivative > 2:
            raise InputError("time derivatives go up to the second: add a field for the rate")
        while len(unknowns) <= derivative:
            unknowns.append(unknowns[-1].rate)
        if function is not function.root:
            whole = components_of(function.root)
            part = [whole[index] for index in function.space.component_indices]
            replaced[function] = with_shape(part, function.ufl_shape)
    if replaced:
        integrals = [
            i.reconstruct(integrand=lower(ufl.replace(i.integrand(), replaced), mesh))
            for i in integrals
        ]
    if not any(f in extract_coefficients(i) for i in integrals for f in unknowns):
        raise InputError("the equation does not hold the unknown")
    return integrals, unknowns
