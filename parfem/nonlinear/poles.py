"""Whether the way from one state to another passes a pole of the equations."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl
from mpi4py import MPI
from ufl import classes
from ufl.algorithms.analysis import extract_coefficients
from ufl.corealg.traversal import unique_pre_traversal

from parfem.fem.assemble import Functional
from parfem.fem.function import Function
from parfem.linear.operator import Array
from parfem.nonlinear.residual.system import System
from parfem.resolution.formula import Formula, Variable
from parfem.resolution.intervals import ANYTHING, Interval

Expr = Any  # UFL attaches its operators at run time, unseen by type checkers
_LINES = 200
_HALVINGS = 100


class Poles:
    """The denominators that hold the unknown. All of it is collective."""

    def __init__(self, system: System) -> None:
        self._system, self._u = system, system.unknowns[0]
        self._denominators = [
            _Denominator(factor, integral)
            for integral in (*system.rest, *system.storage)
            for factor in dict.fromkeys(_divisors(integral.integrand()))
            if [u for u in system.unknowns if u in extract_coefficients(factor)] == [self._u]
        ]
        self._before: Function | None = None

    def __bool__(self) -> bool:
        return bool(self._denominators)

    def lie_between(self, first: Array, second: Array) -> bool:
        """Whether a denominator differs in sign between these values of U, at some point."""
        ranges = self._ranges(first, second) if self._denominators else []
        for denominator in self._denominators:
            if denominator.may_vanish(self._u, ranges) and denominator.is_pole():
                before = self._before = self._before or Function(self._u.space)
                for function, values in ((before, first), (self._u, second)):
                    function.array[: len(values)] = values
                if denominator.changes_sign(self._u, before):
                    return True
        return False

    def _ranges(self, *states: Array) -> list[Interval]:
        """For each component, an interval that holds it between the nodes too."""
        scalars = self._system.space.scalars
        parts = [np.concatenate([state[c.owned] for state in states]) for c in scalars]
        least = np.array([[p.min(initial=np.inf), -p.max(initial=-np.inf)] for p in parts])
        self._system.comm.Allreduce(MPI.IN_PLACE, least, op=MPI.MIN)
        margins = -least.sum(axis=1) * [c.nodes.degree > 1 for c in scalars]
        return list(zip(least[:, 0] - margins, margins - least[:, 1], strict=True))


class _Denominator:
    def __init__(self, factor: Expr, integral: ufl.Integral) -> None:
        self._factor, self._integral = factor, integral
        self._is_pole: bool | None = None
        self._crossings: Functional | None = None

    def may_vanish(self, u: Function, ranges: list[Interval]) -> bool:
        def interval_of(variable: Variable) -> Interval:
            if variable.term is not u:
                return ANYTHING
            return ranges[variable.flat(u.ufl_shape)]

        formula = Formula([self._factor])
        low, high = formula.over(interval_of)[formula.results[0]]
        return not (low >= 0 or high <= 0)

    def is_pole(self) -> bool:
        """False if the term stays finite where this vanishes, as u/(exp(u) - 1) does."""
        if self._is_pole is None:
            comm = self._integral.ufl_domain().comm
            self._is_pole = comm.bcast(_blows_up(self._integral.integrand(), self._factor))
        return self._is_pole

    def changes_sign(self, u: Function, before: Function) -> bool:
        if self._crossings is None:
            product = self._factor * ufl.replace(self._factor, {u: before})
            if self._integral.integral_type() == "interior_facet":
                product = product("+")
            crossed = ufl.conditional(ufl.lt(product, 0), 1.0, 0.0)
            self._crossings = Functional(ufl.Form([self._integral.reconstruct(integrand=crossed)]))
        return self._crossings() != 0


def _divisors(integrand: Expr) -> Iterator[Expr]:
    for node in unique_pre_traversal(integrand):
        if isinstance(node, classes.Division):
            yield from _factors(node.ufl_operands[1])
        elif isinstance(node, classes.Power):
            base, exponent = node.ufl_operands
            if isinstance(exponent, classes.IntValue) and int(exponent) < 0:
                yield from _factors(base)


def _factors(node: Expr) -> Iterator[Expr]:
    """A square does not change sign, but what is squared does."""
    if node.ufl_free_indices or any(
        isinstance(n, classes.Restricted) for n in unique_pre_traversal(node)
    ):
        return
    if isinstance(node, classes.Product):
        for operand in node.ufl_operands:
            yield from _factors(operand)
    elif isinstance(node, classes.Power | classes.Abs):
        yield from _factors(node.ufl_operands[0])
    else:
        yield node


def _blows_up(integrand: Expr, denominator: Expr) -> bool:
    """Found by following random lines in all the variables to where the denominator vanishes."""
    whole, part = Formula([integrand]), Formula([denominator])
    rows = {variable: row for row, variable in enumerate(whole.variables)}
    random, shape = np.random.default_rng(0), (2, len(rows), _LINES)
    sizes = 10 ** (random.uniform(-1, 1, shape) * random.choice([1, 4, 14], _LINES))
    inside, outside = random.choice([-1, 1], shape) * sizes
    moving = np.array([[variable in part.variables] for variable in rows])
    outside = np.where(moving, outside, inside)

    def value(formula: Formula, points: Array) -> Array:
        return formula.at(lambda variable: points[rows[variable]])[formula.results[0]]

    with np.errstate(all="ignore"):
        first, along = np.sign(value(part, inside)), inside - outside
        turns = first * value(part, outside) < 0
        for _ in range(_HALVINGS):
            middle = (inside + outside) / 2
            same = np.sign(value(part, middle)) == first
            inside, outside = np.where(same, middle, inside), np.where(same, outside, middle)
        # Distances are relative to the place of the zero, unless that is the origin.
        # There round-off may flatten the denominator, as it does exp(u) - 1.
        is_flat = (value(part, outside) == 0) & (value(part, inside * ~moving) == 0)
        inside = np.where(is_flat, inside * ~moving, inside)
        length, place = abs(along).max(axis=0), abs(inside * moving).max(axis=0)
        along *= np.where(place > 1e-20 * length, place / length, 1)
        far, near, nearest = (value(whole, inside + s * along) for s in (1e-3, 1e-6, 1e-9))
        grows = abs(nearest - near) > 30 * abs(near - far) + 1e-3 * abs(far)
    # A term that has no value beside the zero cannot be followed through it either.
    return not turns.any() or bool((grows | ~np.isfinite(far))[turns].mean() > 0.2)
