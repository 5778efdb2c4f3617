"""The [monitors] of a case, and the `until` condition on them."""

import functools
import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import ufl
from numpy.typing import NDArray

from parfem.case.model.conditions import Conditions
from parfem.case.model.equation import Equation, integral
from parfem.case.model.reactions import Reaction
from parfem.case.model.scope import CaseScope
from parfem.case.model.unknowns import Unknowns
from parfem.case.model.weak import checked_measure, facets_in, on_facets
from parfem.fem.assemble import Functional
from parfem.fem.evaluate import Extremes, Probe
from parfem.fem.forms.constant import Constant
from parfem.fem.forms.lowering import components_of
from parfem.language.arithmetic import Arithmetic
from parfem.language.names import MAX_EXPANDED_DEPTH, REDUCTIONS
from parfem.language.operators import Expr, Shape, Value
from parfem.language.syntax import Node
from parfem.language.translate import Translator, traced
from parfem.mesh.mesh import Key
from parfem.mesh.parts import Kind, find_parts
from parfem.parallel.errors import InputError

Residual = Callable[[], NDArray[np.float64]]
_PLACES: dict[str, Any] = {"dx": "cells", "ds": "boundary", "dS": "interior facets"}
_KINDS: tuple[Kind, ...] = ("region", "boundary")


class Monitors:
    """All monitors, prepared once. Making and evaluating them is collective.

    `until` says whether the case has a condition for `distance` to measure.
    """

    def __init__(
        self, unknowns: Unknowns, conditions: Conditions, equations: Mapping[str, Equation]
    ) -> None:
        self._unknowns, self._conditions, self._equations = unknowns, conditions, equations
        self._scope, self._mesh = unknowns.scope, unknowns.scope.mesh
        self._words = self._scope.names
        self.names = list(self._words.monitors)
        self._until = self._scope.case.formulas.get(("time", "until"))
        self.until = self._until is not None
        self._numbers = _Numbers(self._scope)
        self._steps: list[Callable[[], object]] = []  # each after all that it needs
        self._open: list[str] = []
        self._residual: Residual = lambda: np.zeros(0)
        for name in self.names:
            with traced(self._words.monitors[name]):
                self._prepare_monitor(name, self._words.monitors[name])
        if self._until:
            for node in self._words.reach(self._until):
                if self._words.is_built_in(node, *REDUCTIONS):
                    raise node.error("give this a name in [monitors], and use that name in until")
            self.distance(dict.fromkeys(self.names, 1.0))

    def evaluate(self, reactions: Residual) -> dict[str, float]:
        """Each monitor for the present fields and time.

        `reactions` gives the residual over the owned unknowns, with no boundary values imposed.
        It is called only if a monitor needs it, and then once.
        """
        self._residual = functools.cache(reactions)
        with np.errstate(all="ignore"):
            for step in self._steps:
                step()
        return {name: float(self._numbers.monitors[name]) for name in self.names}

    def distance(self, values: Mapping[str, float]) -> float:
        """A number that is continuous in the monitors, and >= 0 just when `until` holds."""
        assert self._until is not None
        self._numbers.monitors.update({name: np.float64(values[name]) for name in self.names})
        with np.errstate(all="ignore"):
            margin = float(self._margin(self._until))
            return margin if margin or self._numbers.condition(self._until) else -sys.float_info.min

    def _margin(self, place: Node) -> Any:
        node = self._words.unfold(place)
        if node.kind in ("and", "or"):
            return (np.min if node.kind == "and" else np.max)([self._margin(a) for a in node.args])
        if node.kind == "not":
            return -self._margin(node.args[0])
        if node.kind != "compare" or node.value in ("==", "!="):
            raise place.error("until needs a crossing, written with < or >, as in heat > 100")
        left, right = map(self._numbers.scalar, node.args)
        return left - right if node.value[0] == ">" else right - left

    def _prepare_monitor(self, name: str, use: Node) -> None:
        numbers, root = self._numbers, self._words.monitors[name]
        if name in self._open:
            cycle = " -> ".join([*self._open[self._open.index(name) :], name])
            raise use.error(f"monitors go round in a cycle: {cycle}")
        if len(self._open) > MAX_EXPANDED_DEPTH:
            raise use.error(f"monitors nest deeper than the limit of {MAX_EXPANDED_DEPTH}")
        if name not in numbers.monitors:
            self._open.append(name)
            self._prepare(root)
            self._open.pop()

            def step() -> None:
                numbers.monitors[name] = numbers.scalar(root)

            with np.errstate(all="ignore"):
                step()  # on placeholders, to find what is wrong with it now
            self._steps.append(step)

    def _prepare(self, node: Node) -> None:
        """Prepare all that the arithmetic of a monitor will ask for."""
        if self._words.is_built_in(node, *REDUCTIONS):
            self._prepare_reduction(node)
        elif self._numbers.is_monitor(node):
            self._prepare_monitor(node.value, node)
        elif (body := self._words.unfold(node)) is not node:
            self._prepare(body)
        else:
            for argument in node.args:
                self._prepare(argument)

    def _prepare_reduction(self, node: Node) -> None:
        found = self._numbers.reductions
        if node.text not in found:
            makers = {"integral": self._integral, "at": self._at, "reaction": self._reaction}
            shape, compute = makers.get(node.value, self._extreme)(node)
            found[node.text] = _nested(np.ones(shape))
            self._steps.append(
                lambda: found.__setitem__(node.text, _nested(np.reshape(compute(), shape)))
            )

    def _inner_value(self, node: Node) -> Value:
        """A monitor inside an integrand: a constant that is set before the integral is taken."""
        numbers = self._numbers
        if node.kind == "name":
            self._prepare_monitor(node.value, node)
        else:
            self._prepare_reduction(node)
        found, key = (
            (numbers.reductions, node.text) if node.args else (numbers.monitors, node.value)
        )
        constant = Constant(self._mesh, found[key])
        self._steps.append(lambda: constant.assign(found[key]))
        return constant

    def _translate(self, node: Node, measure: str = "dx") -> Expr:
        fields, place = self._unknowns.value, _PLACES[measure]
        translator = Translator(self._scope, "result", fields, place, monitors=self._inner_value)
        return translator.expression(node)

    def _integral(self, node: Node) -> tuple[Shape, Callable[[], Any]]:
        keys = self._scope.parts(node.args[1:])
        pieces = []
        for kind, own in self._domains(node, keys).items():
            measure = checked_measure(self._mesh, node, kind, own)
            integrand = self._translate(node.args[0], kind)
            forms = [integral(scalar, measure) for scalar in components_of(integrand)]
            if kind == "dS":
                forms = [on_facets(self._scope, node.args[0], form) for form in forms]
            pieces.append(forms)
        functionals = [Functional(sum(forms, ufl.Form([]))) for forms in zip(*pieces, strict=True)]
        return integrand.ufl_shape, lambda: [functional() for functional in functionals]

    def _domains(self, node: Node, keys: list[Key]) -> dict[str, list[Key]]:
        """The parts that each of dx, ds and dS is to run over."""
        domains: dict[str, list[Key]] = {} if keys else {"dx": []}
        for key in keys:
            try:
                kinds = ["dx"] if self._kind(key) == "region" else facets_in(self._mesh, [key])
            except InputError as error:
                raise node.error(str(error)) from None
            for kind in kinds or ["ds"]:
                domains.setdefault(kind, []).append(key)
        if "dx" in domains and len(domains) > 1:
            raise node.error("one integral cannot run over regions and boundaries; add two")
        return domains

    def _kind(self, key: Key) -> Kind:
        kinds = []
        for kind in _KINDS:
            try:
                kinds.append(find_parts(self._mesh.parts, key, [kind])[0].kind)
            except InputError:
                continue
        if len(kinds) > 1:
            joint = ":" if isinstance(key, str) else "-"
            raise InputError(
                f"{key!r} is a region and a boundary; write 'region{joint}{key}' or "
                f"'boundary{joint}{key}'"
            )
        if not kinds and key != "all":
            either: list[Kind] = ["boundary", "region"]
            try:
                find_parts(self._mesh.parts, key, either)
            except InputError as error:
                raise InputError(
                    str(error).replace("no boundary", "no region or boundary")
                ) from None
        return kinds[0] if kinds else "boundary"

    def _at(self, node: Node) -> tuple[Shape, Callable[[], Any]]:
        expression, place, dim = self._translate(node.args[0]), node.args[1], self._mesh.gdim
        with np.errstate(all="ignore"):
            given = Arithmetic(self._words).value(place)
        point = list(given) if isinstance(given, tuple) else [given]
        numbers = not any(isinstance(entry, tuple) for entry in point) and np.isfinite(point).all()
        if not numbers or len(point) < dim or any(point[dim:]):
            raise place.error(f"a point of this mesh is {dim} number(s), as in {[0.5] * dim}")
        try:
            return expression.ufl_shape, Probe(expression, self._mesh, [point[:dim]])
        except InputError as error:
            raise place.error(str(error)) from None

    def _extreme(self, node: Node) -> tuple[Shape, Callable[[], Any]]:
        expression = self._translate(node.args[0])
        if expression.ufl_shape:
            raise node.error(f"only a scalar has a {node.value}; take a component or norm(...)")
        extremes = Extremes(expression, self._mesh)
        return (), lambda: extremes()[node.value == "maximum"]

    def _reaction(self, node: Node) -> tuple[Shape, Callable[[], Any]]:
        field, keys = node.args[0], self._scope.parts(node.args[1:])
        if field.kind != "name" or field.value not in self._words.fields:
            raise field.error(
                "give a field's name; for one component, write reaction(u, 'wall')[0]"
            )
        equation = self._equations.get(field.value)
        try:
            reaction = Reaction(self._unknowns, self._conditions, equation, field.value, keys)
        except InputError as error:
            raise node.error(str(error)) from None
        return self._scope.field_shape(field.value), lambda: reaction(self._residual())


def _nested(array: NDArray) -> Any:
    return tuple(map(_nested, array)) if np.ndim(array) else np.float64(array)


class _Numbers(Arithmetic):
    """The arithmetic of monitors, on the values that were last found."""

    def __init__(self, scope: CaseScope) -> None:
        super().__init__(scope.names)
        self._scope = scope
        self.monitors: dict[str, Any] = {}
        self.reductions: dict[str, Any] = {}  # by their text
        formulas = scope.case.formulas.items()
        self._homes = {node.source: key for key, node in formulas if key[0] in ("monitors", "time")}

    def is_monitor(self, node: Node) -> bool:
        """A monitor hides a definition of its name, except in itself and in definitions."""
        if node.kind != "name" or node.value not in self.names.monitors:
            return False
        own = self._homes.get(node.source) == ("monitors", node.value)
        shared = node.value in self.names.definitions or node.value in self.names.fields
        return node.source in self._homes and not (own and shared)

    def name(self, node: Node) -> Any:
        if self.is_monitor(node):
            return self.monitors[node.value]
        if node.value == "t" and self._scope.case.time:
            return np.float64(self._scope.time.value)
        if self._scope.survey(node).varies_in_space and self.names.unfold(node) is node:
            raise node.error(
                f"{node.value} varies from place to place, but a monitor is one number; "
                "put it in integral(e), at(e, point), maximum(e) or minimum(e)"
            )
        return super().name(node)

    def call(self, node: Node) -> Any:
        is_reduction = self.names.is_built_in(node, *REDUCTIONS)
        return self.reductions[node.text] if is_reduction else super().call(node)
