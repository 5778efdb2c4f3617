"""Step a case in time, within a run's limits, and record its moments."""

from collections.abc import Callable, Iterator

from parfem.balance.ledger import Ledger
from parfem.case.schema import TimeSection
from parfem.nonlinear.residual.scrutiny import Scrutiny
from parfem.parallel.errors import SolverError
from parfem.parallel.failure import failure_of
from parfem.parallel.stopping import Stopped
from parfem.runner import solvers
from parfem.runner.limits import Limits
from parfem.runner.results import Results
from parfem.stepping.integrator import Integrator, Moment, Step
from parfem.stepping.keeping import Kept


def _snapshot(integrator: Integrator, time: float) -> Callable[[], None]:
    """A function that brings back what the form's functions hold now."""
    system, inside = integrator.system, integrator.dynamics.inside(time)
    values = [unknown.array[: system.size].copy() for unknown in system.unknowns]
    return lambda: system.load(inside, values, ghosts=True)


class Stepping:
    """All of it is collective."""

    def __init__(self, results: Results, limits: Limits, section: TimeSection) -> None:
        self.results, self.limits, self._section = results, limits, section
        self._unwritten: tuple[Moment, Callable[[], None]] | None = None
        self.set_up()
        results.outcome["method"] = self.integrator.method

    def set_up(self) -> None:
        """Make the solvers, which take over from those on an earlier mesh."""
        results, model, earlier = self.results, self.results.model, self.results.integrator
        self.system = solvers.transient_system(model, self._section, self.limits)
        self.scrutiny: Scrutiny = (
            self.scrutiny.moved_to(self.system, model.name_of)
            if earlier
            else Scrutiny(self.system, model.name_of)
        )
        ledger = Ledger(self.system, model.statements())
        integrator = solvers.integrator(model, self._section, self.system, ledger, earlier)
        self.integrator = results.integrator = integrator
        results.solver = integrator.dynamics.solver()
        if books := integrator.books:
            results.budget = lambda: books.budget(integrator.state)

    def begin(self, resumed: Kept | None = None) -> None:
        with self.results.model.case.blamed("time", "step"):
            moment = self.integrator.begin(resumed)
        self.results.state = self.integrator.state
        if resumed and resumed.steps:
            self.results.say(f"resuming from t = {moment.time:.9g}, after step {resumed.steps}")
        else:
            # The first frame waits until a step has shown that the solver's options work.
            self._unwritten = moment, _snapshot(self.integrator, moment.time)

    def _look_and_begin(self) -> None:
        self.scrutiny.warn_of(solvers.thin_at_start(self.results.model, self.scrutiny))
        self.begin(self.results.resumed)
        self.integrator.look_ahead(self.scrutiny)

    def run(self) -> None:
        results, resumed = self.results, self.results.resumed
        if resumed:
            results.outcome |= {"time": resumed.time, "steps": resumed.steps}
        self._look_and_begin()
        results.phases.switch("solve")
        ending = failure_of(self.system.comm, self._step_on, Stopped, SolverError)
        if ending:
            self.integrator.show_state(results.state)
        self._conclude()
        if ending:
            raise ending
        self.integrator.look_back()

    def _conclude(self) -> None:
        """Make the monitors of the summary those of the state that is kept."""
        time = self.integrator.state.time
        self._write_start(time)
        self.results.recorder().evaluate(time, self.system.residual)

    def _write_start(self, now: float) -> None:
        if self._unwritten:
            (moment, show_start), self._unwritten = self._unwritten, None
            show_now = _snapshot(self.integrator, now)
            show_start()
            self.results.record(moment, self.system.residual)
            show_now()

    def _step_on(self) -> None:
        results, schedule = self.results, self.integrator.schedule
        while True:
            integrator = self.integrator
            state = results.state = integrator.state
            results.outcome |= {"time": state.time, "steps": state.steps}
            results.outcome["rejected_steps"] = integrator.stepper.rejections
            if integrator.reached_goal:
                results.outcome["reached_until"] = True
            if integrator.is_finished:
                return
            if self.limits.before_step():
                results.save("stopped")
            step = self._proposed()
            moments = self.integrator.advance(step)
            while moment := self._next(moments):
                self._write_start(moment.time)
                results.record(moment, self.system.residual)
                share = (moment.time - schedule.start) / schedule.span
                self.scrutiny.follow_solution(share)
                if results.request.progress and moment.step:
                    results.request.progress(share, moment.time, moment.step, state.steps + 1)

    def _proposed(self) -> Step:
        with self.limits.interrupting():
            return self.integrator.propose()

    def _next(self, moments: Iterator[Moment]) -> Moment | None:
        with self.limits.interrupting():
            return next(moments, None)
