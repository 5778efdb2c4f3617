"""The [monitors] of a case, and the `until` condition on them."""

import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import ufl
from numpy.typing import NDArray

from parfem.case.model.conditions import Conditions
from parfem.case.model.equation import Equation
from parfem.case.model.parts.presence import home_of
from parfem.case.model.parts.reductions import Reductions
from parfem.case.model.reactions import Reaction
from parfem.case.model.scope import CaseScope
from parfem.case.model.unknowns import Unknowns
from parfem.fem.assemble import Functional
from parfem.fem.evaluate import Extremes, Probe
from parfem.fem.forms.constant import Constant
from parfem.fem.forms.coordinates import integral
from parfem.fem.forms.delta import once
from parfem.fem.forms.lowering import components_of
from parfem.fem.support import Keys
from parfem.language.arithmetic import Arithmetic
from parfem.language.names import MAX_EXPANDED_DEPTH, REDUCTIONS, TIME_DERIVATIVES
from parfem.language.operators import Shape, Value
from parfem.language.syntax import Node
from parfem.language.translate import traced
from parfem.parallel.errors import InputError

Residual = Callable[[], NDArray[np.float64]]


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
        self._reductions = Reductions(self._scope, unknowns.value, self._inner_value)
        self._steps: list[Callable[[], object]] = []  # each after all that it needs
        self._open: list[str] = []
        self._residual: Residual = lambda: np.zeros(0)
        self._known_residual: NDArray[np.float64] | None = None
        for name in self.names:
            with traced(self._words.monitors[name]):
                self._prepare_monitor(name, self._words.monitors[name])
        if self._until:
            for node in self._words.reach(self._until):
                if self._words.is_built_in(node, *REDUCTIONS) or self._numbers.is_global(node):
                    raise node.error("give this a name in [monitors], and use that name in until")
            self.distance(dict.fromkeys(self.names, 1.0))

    def evaluate(self, reactions: Residual) -> dict[str, float]:
        """Each monitor for the present fields and time.

        `reactions` gives the residual over the owned unknowns, with no boundary values imposed.
        It is called only if a monitor needs it, and then once.
        """
        self._residual, self._known_residual = reactions, None
        with np.errstate(all="ignore"):
            for step in self._steps:
                step()
        return {name: float(self._numbers.monitors[name]) for name in self.names}

    def _residual_once(self) -> NDArray[np.float64]:
        if self._known_residual is None:
            self._known_residual = self._residual()
        return self._known_residual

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
        if self._words.is_built_in(node, *REDUCTIONS) or self._numbers.is_global(node):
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
            make = self._global if self._numbers.is_global(node) else makers.get(node.value)
            shape, compute = (make or self._extreme)(node)
            found[node.text] = _nested(np.ones(shape))
            self._steps.append(
                lambda: found.__setitem__(node.text, _nested(np.asarray(compute()).reshape(shape)))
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

    def _integral(self, node: Node) -> tuple[Shape, Callable[[], Any]]:
        parts = self._reductions.integrands(node)
        pieces = [[integral(e, measure) for e in components_of(whole)] for whole, measure in parts]
        functionals = [Functional(sum(forms, ufl.Form([]))) for forms in zip(*pieces, strict=True)]
        return parts[0][0].ufl_shape, lambda: [functional() for functional in functionals]

    def _home(self, call: Node) -> Keys:
        home = home_of(self._scope, call.args[0])
        return home.on if home else ()

    def _at(self, node: Node) -> tuple[Shape, Callable[[], Any]]:
        expression, point = self._reductions.sampled(node), self._reductions.point(node)
        try:
            return expression.ufl_shape, Probe(expression, self._mesh, [point], on=self._home(node))
        except InputError as error:
            raise node.args[1].error(str(error)) from None

    def _extreme(self, node: Node) -> tuple[Shape, Callable[[], Any]]:
        expression = self._reductions.sampled(node)
        if expression.ufl_shape:
            raise node.error(f"only a scalar has a {node.value}; take a component or norm(...)")
        extremes = Extremes(expression, self._mesh, on=self._home(node))
        return (), lambda: extremes()[node.value == "maximum"]

    def _global(self, node: Node) -> tuple[Shape, Callable[[], Any]]:
        value = self._reductions.translate(node)
        functionals = [Functional(once(self._mesh, entry)) for entry in components_of(value)]
        return value.ufl_shape, lambda: [functional() for functional in functionals]

    def _reaction(self, node: Node) -> tuple[Shape, Callable[[], Any]]:
        field, keys = node.args[0], self._scope.parts(node.args[1:])
        if field.kind != "name" or field.value not in set(self._words.fields) - {
            *self._scope.globals
        }:
            raise field.error(
                "give a field's name; for one component, write reaction(u, 'wall')[0]"
            )
        equation = self._equations.get(field.value)
        try:
            reaction = Reaction(self._unknowns, self._conditions, equation, field.value, keys)
        except InputError as error:
            raise node.error(str(error)) from None
        return self._scope.field_shape(field.value), lambda: reaction(self._residual_once())


def _nested(array: NDArray) -> Any:
    return tuple(map(_nested, array)) if array.ndim else np.float64(array)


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

    def is_global(self, node: Node) -> bool:
        """Whether it is a global unknown, or the rate of one."""
        if self.names.is_built_in(node, *TIME_DERIVATIVES):
            return not self._scope.survey(node).varies_in_space
        return (
            node.kind == "name" and node.value in self._scope.globals and not self.is_monitor(node)
        )

    def name(self, node: Node) -> Any:
        if self.is_monitor(node):
            return self.monitors[node.value]
        if self.is_global(node):
            return self.reductions[node.text]
        if node.value == "t" and self._scope.case.time:
            return np.float64(self._scope.time.value)
        if self._scope.survey(node).varies_in_space and self.names.unfold(node) is node:
            raise node.error(
                f"{node.value} varies from place to place, but a monitor is one number; "
                "put it in integral(e), at(e, point), maximum(e) or minimum(e)"
            )
        return super().name(node)

    def call(self, node: Node) -> Any:
        is_reduction = self.names.is_built_in(node, *REDUCTIONS) or self.is_global(node)
        return self.reductions[node.text] if is_reduction else super().call(node)
