"""The library's way to run a form in time on meshes that follow the solution."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import ufl

from parfem.adaptivity.estimate import Estimator
from parfem.adaptivity.loop import Goal, Problem, posed, refuse_beyond
from parfem.adaptivity.moving.follower import Follower
from parfem.adaptivity.moving.pursuit import Pursuit
from parfem.balance.ledger import Ledger
from parfem.fem.forms.constant import Time
from parfem.fem.forms.lowering import as_expression, components_of, with_shape
from parfem.fem.function import Function
from parfem.library.balance import Balance
from parfem.library.evolve import Showing, planned
from parfem.linear.options import Options
from parfem.mesh.mesh import Mesh
from parfem.mesh.refining.forest import Forest
from parfem.mesh.refining.refine import as_simplices
from parfem.nonlinear.bounds import Limits
from parfem.nonlinear.residual.scrutiny import Scrutiny
from parfem.nonlinear.residual.system import System
from parfem.parallel.agreement import anywhere
from parfem.parallel.errors import InputError
from parfem.resolution.in_space import Thin
from parfem.stepping.integrator import Integrator, Moment, Step
from parfem.stepping.methods.schemes import is_explicit
from parfem.stepping.schedule import Schedule
from parfem.stepping.settings import DEFAULT_TOLERANCE, Settings
from parfem.stepping.state import State

OfPlace = Callable[[Any], Any]


def follow(
    build: Callable[[Mesh], Problem],
    mesh: Mesh,
    *,
    end: float,
    initial: OfPlace | None = None,
    initial_rate: OfPlace | None = None,
    max_unknowns: int | None = None,
    tolerance: float | None = None,
    fraction: float = 0.5,
    start: float = 0.0,
    step: float | None = None,
    every: float | None = None,
    method: str = "auto",
    time_tolerance: float = DEFAULT_TOLERANCE,
    breaks: Sequence[float] = (),
    solver_tolerance: float = 1e-8,
    options: Options | None = None,
    bounds: Limits = None,
    balance: Balance | None = None,
) -> Iterator[tuple[float, Function]]:
    """Step in time on meshes that follow the solution; yield each frame's time and u. Collective.

    `build(mesh)` and the goal are as in `adapt`, and the rest as in `evolve`. `initial(x)` and
    `initial_rate(x)` give UFL expressions in the coordinates, to which the first mesh is fitted.
    """
    goal = Goal(max_unknowns, tolerance, fraction)
    schedule = planned(start, end, step, None, every, breaks, time_tolerance)
    settings = Settings(method, time_tolerance, solver_tolerance)
    forest = Forest(as_simplices(mesh))
    mesh, leaves = forest.restored(forest.root_keys()).mesh()
    host = _Host(build, (initial, initial_rate), schedule, settings, options or {}, bounds, balance)
    u = host.pose(mesh)
    refuse_beyond(u, max_unknowns)
    pursuit = Pursuit(host, u, forest, leaves, goal)
    pursuit.fit_initial_data()
    host.set_up()
    host.begin()
    host.integrator.warn_of_steps()
    return _frames(host, pursuit)


def _frames(host: "_Host", pursuit: Pursuit) -> Iterator[tuple[float, Function]]:
    def accepted() -> Step:
        while not pursuit.judged(step := host.integrator.propose()):
            pass
        return step

    def shown(moments: Iterable[Moment]) -> Iterator[tuple[float, Function]]:
        for moment in moments:
            host.showing.prepare(moment)
            if moment.is_frame:
                yield moment.time, host.u
            if host.showing.was_edited():
                raise InputError(
                    "u or the data of its form were changed during follow, and the next mesh would "
                    "lose that; write the change as an expression in Time(mesh), or use evolve"
                )

    step = accepted()  # which may yet change the first mesh
    yield from shown([host.integrator.show_state()])
    yield from shown(host.integrator.advance(step))
    while not host.integrator.is_finished:
        step = accepted()
        yield from shown(host.integrator.advance(step))


@dataclass
class _Host:
    build: Callable[[Mesh], Problem]
    initials: tuple[OfPlace | None, OfPlace | None]
    schedule: Schedule
    settings: Settings
    options: Options
    bounds: Limits
    balance: Balance | None

    def __post_init__(self) -> None:
        self._earlier: tuple[Integrator, Scrutiny] | None = None

    def pose(self, mesh: Mesh) -> Function:
        self._form, self.u, self._bcs = posed(self.build, mesh)
        if anywhere(mesh.comm, self.u.array.any() or self.u.rate.array.any()):
            raise InputError("build(mesh) must leave u at zero: give follow initial=lambda x: ...")
        return self.u

    def pose_on(self, follower: Follower) -> None:
        self.pose(follower.mesh)

    def _starts(self) -> list[tuple[Function, Any]]:
        x = ufl.SpatialCoordinate(mesh := self.u.space.mesh)
        Time(mesh).assign(self.schedule.start)
        pairs = zip((self.u, self.u.rate), self.initials, strict=True)
        return [(function, as_expression(value(x))) for function, value in pairs if value]

    def start(self) -> list[tuple[Function, Any]]:
        for function, value in (starts := self._starts()):
            function.interpolate(value)
        return starts

    def thin_at_start(self) -> list[Thin]:
        found = []
        for _, value in self._starts():
            entries = components_of(value)
            for number, field in enumerate(self.integrator.system.fields.spaces):
                own = [entries[k % len(entries)] for k in field.component_indices]
                found += self.scrutiny.thin_in_initial(with_shape(own, field.shape), number, False)
        return found

    def set_up(self) -> None:
        explicit, earlier = is_explicit(self.settings.method), self._earlier
        system = System(self._form, self.u, self._bcs, bounds=self.bounds, explicit=explicit)
        self.scrutiny = earlier[1].moved_to(system) if earlier else Scrutiny(system)
        self.integrator = Integrator(
            system,
            self.schedule,
            self.settings,
            self.options,
            ledger=Ledger(system),  # by which the state is carried over without loss
            earlier=earlier[0] if earlier else None,
        )
        self._earlier = self.integrator, self.scrutiny
        self.showing = Showing(self.integrator, self.scrutiny, self.balance)

    def begin(self) -> None:
        self.integrator.begin()

    def take_up(self, state: State, vouched: State | None) -> None:
        self.integrator.go_on_from(state, vouched)

    def estimator(self) -> Estimator:
        return Estimator(self._form, self.u, self._bcs, self.schedule.span)
