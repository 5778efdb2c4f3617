"""Name the cause of a shortfall from the evidence for it. All of it is collective."""

import itertools
import math
import statistics
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import ufl

from parfem.case.model.build import Model, build_model
from parfem.mesh.refining.refine import refine
from parfem.parallel.errors import SolverError
from parfem.parallel.failure import failure_of
from parfem.runner.solvers import solve_to_the_end
from parfem.studies.couplings import couplings
from parfem.studies.diagnosis import boundary
from parfem.studies.diagnosis.cells import (
    cell_means,
    cell_sizes,
    cells_at,
    largest,
    place_of_peak,
    total,
    vertices,
    vertices_of,
)
from parfem.studies.diagnosis.features import (
    CURVED_WALL,
    Feature,
    features,
    gathering_place,
    rough_data,
)
from parfem.studies.diagnosis.locking import stiffness_ratio
from parfem.studies.diagnosis.start import Flaw, flaws
from parfem.studies.diagnosis.switches import first_switch_in_time
from parfem.studies.expectation import operator_orders
from parfem.studies.fit import observed_order
from parfem.studies.refinement import Series, Study, norms

_STALLED = 0.25  # the change between the last levels, as a share of the error
_ACCOUNTS_FOR = 0.3  # what a changed setting must move the solution by, as a share of the error
_ROUND_OFF = 2e-8  # of the field, for a system that amplifies the solver's 1e-11
_AMPLIFIED_ROUND_OFF = 1e-5
_LOCKED = 20
_RISING = 0.1
_FINE_QUADRATURE = {1: 40, 2: 20, 3: 8}


@dataclass(frozen=True)
class Shortfall:
    field: str
    direction: str
    norm: str
    order: float
    expected: float
    cause: str  # with its place, or that none shows

    def __str__(self) -> str:
        return (
            f"{self.field} converges at order {round(self.order, 2) + 0.0:.2f} in {self.direction} "
            f"({self.norm}), where {self.expected:g} is expected: {self.cause}"
        )


def find_shortfalls(study: Study, direction: str) -> list[Shortfall]:
    """One for each field whose order falls clearly short."""
    short, inquiries, causes = {}, {}, {}
    for name, by_norm in study.fields.items():
        if found := _short_order(by_norm, 1):
            short[name], inquiries[name] = found, _Inquiry(study, name)
            causes[name] = inquiries[name].cause(direction)
        elif direction == "space" and (found := _short_order(by_norm, 2, 3)):
            inquiry = _Inquiry(study, name)
            if cause := inquiry.erratic_cause():
                short[name], inquiries[name], causes[name] = found, inquiry, cause
    shortfalls = []
    for name, (norm, order) in short.items():
        source = next((other for other in inquiries[name].sources if causes.get(other)), None)
        if source is None:
            cause = inquiries[name].no_cause(direction, norm)
        else:
            cause = f"it depends on {source}, and " * (source != name) + str(causes[source])
        expected = study.fields[name][norm].expected
        shortfalls.append(Shortfall(name, direction, norm, order, expected, cause))
    return shortfalls


def _short_order(by_norm: Mapping[str, Series], *spans: int) -> tuple[str, float] | None:
    """The first norm whose mean order over so many of the last halvings falls short."""
    for (norm, series), span in itertools.product(by_norm.items(), spans):
        if series.orders and series.falls_short(order := statistics.mean(series.orders[-span:])):
            return norm, order
    return None


class _Inquiry:
    """Each question gives a cause if the evidence is there, and else None."""

    def __init__(self, study: Study, name: str) -> None:
        assert study.solutions is not None
        self.study, self.name, self.series = study, name, study.fields[name]["L2"]
        self.solutions, self.model = study.solutions, study.solutions.last
        before = study.solutions.before
        model, self.mesh, self.changes = self.model, self.model.mesh, study.changes[name]
        self.terms = couplings(model)
        self.sources = self.terms.sources(name)
        field, self.degree = model.fields[name], model.case.fields[name].degree
        error = field - (field.same_part_of(before) if self.series.estimated else model.exact[name])
        self.squares = cell_means(self.mesh, ufl.inner(error, error), 2 * self.degree + 2)
        # The error of the gradient stays where it is made, while that of the values spreads.
        slope = ufl.grad(error) if self.degree else error
        self.density = cell_means(self.mesh, ufl.inner(slope, slope), 2 * self.degree + 2)
        self.error = self.changes[-1] if self.series.estimated else self.series.errors[-1]
        self.is_stalled = not self.series.estimated and self.changes[-1] < _STALLED * self.error

    def cause(self, direction: str) -> str | None:
        questions: list[Callable[[], str | None]] = [self.solver_options]
        if direction == "time":
            questions += [self.switch_in_time, self.ringing_start, self.round_off]
        elif self.is_stalled:
            questions += [self.jump_in_cells, self.quadrature, self.round_off, self.polygon]
            questions += [self.another_limit, self.locking, self.wrong_exact]
        else:
            questions += [self.singular_place, self.rough_start, self.quadrature, self.lumping]
            questions += [self.round_off, self.advection, self.locking, self.another_limit]
        return next(filter(None, (question() for question in questions)), None)

    def erratic_cause(self) -> str | None:
        """A jump falls differently into the cells of each level, so one order may be lucky."""
        orders = self.series.orders
        is_settling = (
            orders == sorted(orders) and max(orders, default=0) < self.series.expected + 0.5
        )
        return (
            self.jump_in_cells()
            or self.quadrature()
            or (None if is_settling else self.rough_start())
        )

    def no_cause(self, direction: str, norm: str) -> str:
        orders = self.study.fields[self.name][norm].orders
        coarse = (
            "the steps may be too long" if direction == "time" else "the mesh may be too coarse"
        )
        is_rising = len(orders) > 1 and orders[-1] > orders[-2] + _RISING
        return (
            f"the evidence names no cause. The error is largest near {self._place()}; "
            + ("the order is still rising, so " * is_rising + f"{coarse} there to show it: ")
            + "add --levels"
        )

    def _place(self) -> str:
        return place_of_peak(self.mesh, self.squares)

    def _named(self, feature: Feature | None) -> str | None:
        if feature is None:
            return None
        return feature.cause.format(place=place_of_peak(self.mesh, self.density, feature.vertices))

    def _is_moved_by(self, overrides: Mapping[str, object]) -> bool:
        """Whether these settings change the solutions that the last error comes from by as much."""
        levels = [self.model, self.solutions.previous][: 1 + self.series.estimated]
        return any(self._move(level, overrides) > _ACCOUNTS_FOR * self.error for level in levels)

    def _move(self, model: Model, overrides: Mapping[str, object]) -> float:
        other = build_model(model.case.with_overrides(overrides), model.mesh, quiet=True)
        if failure_of(model.mesh.comm, lambda: solve_to_the_end(other), SolverError):
            return 0.0
        other.u.array[:] -= model.u.array
        return norms(other)[self.name]["L2"]

    def _fine_quadrature(self) -> dict[str, int]:
        return {"solver.quadrature": min(_FINE_QUADRATURE[self.mesh.tdim] + 2 * self.degree, 60)}

    def solver_options(self) -> str | None:
        if not (self.model.case.solver.petsc and self._is_moved_by({"solver.petsc": None})):
            return None
        return (
            "the solver's tolerance, as solver.petsc sets it, leaves an error as large as the "
            f"method's, most of all near {self._place()}; tighten or remove those options"
        )

    def round_off(self) -> str | None:
        # The method's error falls with the cells' size, while round-off grows with their number.
        grows = len(self.changes) > 1 and self.changes[-1] > self.changes[-2]
        if self.error > (_AMPLIFIED_ROUND_OFF if grows else _ROUND_OFF) * self.series.size:
            return None
        return (
            f"the error, largest near {self._place()}, is down to "
            f"{self.error / self.series.size:.1g} of the field, where round-off and the solver's "
            "tolerance hide the order; start from a coarser level"
        )

    def singular_place(self) -> str | None:
        found = list(features(self.model, self.sources, self.series.order or 0))
        return self._named(gathering_place(self.model, self.density, found))

    def jump_in_cells(self) -> str | None:
        return self._named(gathering_place(self.model, self.density, list(rough_data(self.model))))

    def quadrature(self) -> str | None:
        """A jump in a source spoils the load, and that error spreads at once."""
        mesh, given = self.mesh, self.model.case.solver.quadrature
        rough = [f for f in rough_data(self.model) if total(mesh, cells_at(mesh, f.vertices))]
        if not (rough or given is not None) or not self._is_moved_by(self._fine_quadrature()):
            return None
        if rough:
            return self._named(rough[0])
        return (
            f"solver.quadrature = {given} is too low for this degree, most of all near "
            f"{self._place()}; raise or remove it"
        )

    def lumping(self) -> str | None:
        time = self.model.case.time
        if not (time and time.mass == "lumped" and self.series.expected > 2):
            return None
        if not self._is_moved_by({"time.mass": None}):
            return None
        return f'the lumped mass costs order, most of all near {self._place()}; use "consistent"'

    def polygon(self) -> str | None:
        """`exact` belongs to the curved wall, and the levels converge on the mesh's polygon."""
        mesh, field = self.mesh, self.model.fields[self.name]
        wall = boundary.bends(mesh, *np.nonzero(mesh.piece.exterior))
        # Halving the facets has not changed their bends.
        halvings = len(self.study.counts) - 1 + self.model.case.mesh.refine
        gap = 2**halvings * largest(mesh, wall.gap[vertices(mesh).of_cells[: mesh.owned_cells]])
        slopes = cell_means(mesh, ufl.inner(ufl.grad(field), ufl.grad(field)), 2 * self.degree)
        sizes = cell_sizes(mesh)
        mean_square = total(mesh, sizes * self.squares) / total(mesh, sizes)
        if mean_square > gap**2 * largest(mesh, slopes):
            return None
        return self._named(Feature(CURVED_WALL, wall.faceted))

    def another_limit(self) -> str | None:
        order = observed_order(self.changes, _ROUND_OFF * self.series.size)
        is_settled = self.changes[-1] < _ROUND_OFF * self.series.size
        converges = is_settled or (order is not None and not self.series.falls_short(order))
        return self.wrong_exact() if converges and not self.series.estimated else None

    def wrong_exact(self) -> str:
        return (
            "the levels agree with each other but not with `exact`, least of all near "
            f"{self._place()}, so it does not solve this problem; check the source, the boundary "
            "data and the initial values, or set manufacture = true"
        )

    def locking(self) -> str | None:
        if (ratio := stiffness_ratio(self.model, self.name)) < _LOCKED:
            return None
        return (
            f"the elements show locking, with the largest error near {self._place()}: the equation "
            f"is {ratio:.2g} times as stiff against other shapes as against the solution's, which "
            "they cannot follow; raise the degree, or give the stiff term a field of its own"
        )

    def advection(self) -> str | None:
        number = self.model.peclet().get(self.name, 0)
        if not 1 < number < math.inf:
            return None
        is_plain = self.model.case.fields[self.name].stabilize == "none"
        return (
            f"advection dominates even the finest cells (Peclet number {number:.3g}), with the "
            f"largest error near {self._place()}; refine there"
            + ', or set stabilize = "supg"'
            * is_plain
        )

    def _is_smoothing(self, name: str) -> bool:
        order = operator_orders(self.terms, list(self.model.fields))[name]
        return order >= 2 and self.model.time_orders[name] < 2

    def _flaws(self, other: Model, halvings: int) -> Iterator[tuple[Flaw, bool]]:
        """Of the fields that this one depends on, with whether diffusion smooths each."""
        for name in (name for name in self.sources if self.model.time_orders[name]):
            smooths = self._is_smoothing(name)
            for flaw in flaws(self.model, name, other, halvings, halvings > 0 or not smooths):
                yield flaw, smooths

    def rough_start(self) -> str | None:
        """What diffuses or travels leaves its error far from its start, so the data must tell."""
        time = self.model.case.time
        for flaw, smooths in self._flaws(self.solutions.first, 1 - len(self.study.counts)):
            if not smooths:
                return f"{flaw.text}; smooth that"
            # Up to second order, diffusion forgives all but a jump.
            if time is None or not (flaw.kind == "jump" or self.series.expected > 2):
                continue
            if time.initial != "project":
                return f'{flaw.text}; smooth that, or set time.initial = "project"'
            if flaw.kind != "mismatch" and self._is_moved_by(self._fine_quadrature()):
                return f"{flaw.text}; smooth that, or make the cells' sides follow it"
        return None

    def ringing_start(self) -> str | None:
        """A method that does not damp the shortest waves keeps an error at a rough start."""
        model, mesh = self.model, self.mesh
        for flaw, smooths in self._flaws(build_model(model.case, refine(mesh), quiet=True), 1):
            if not smooths:
                return f"{flaw.text}; smooth that"
            there = Feature("", vertices_of(mesh, flaw.sizes > 0.2 * largest(mesh, flaw.sizes)))
            if gathering_place(model, self.density, [there]):
                return f'{flaw.text}; smooth that, or use a method that damps it, such as "auto"'
        return None

    def switch_in_time(self) -> str | None:
        if (found := first_switch_in_time(self.model)) is None:
            return None
        kind, moment = found
        what = "a jump" if kind == "jump" else "a kink"
        return f"the data have {what} at t = {moment:.5g}; list that time in time.breaks"
