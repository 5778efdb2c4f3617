"""Run a case file: build it, solve it, and write its folder."""

import os
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

from parfem.case import run_solve
from parfem.case.geometry import build_mesh
from parfem.case.load import Case, load_case
from parfem.case.model import build_model
from parfem.case.run_record import Phases, Recorder, check_outputs, description, kept_log
from parfem.case.run_resume import Resumption
from parfem.case.run_stop import Limits, Stopped, signals_noted
from parfem.case.schema import AdaptSection, TimeSection
from parfem.mesh.mesh import Mesh
from parfem.output.folder import OutputFolder
from parfem.parallel.agreement import log, on_root
from parfem.parallel.errors import ParfemError, SolverError
from parfem.solvers.evolution import Evolution, Moment
from parfem.solvers.newton import Newton
from parfem.solvers.state import State

# Told the share of the run that is done, the time, the step's length and its number.
Progress = Callable[[float, float, float, int], None]
Summary = dict[str, Any]


@dataclass(frozen=True)
class Request:
    """How to run a case: the command line's flags."""

    output: Path
    resume: bool = False
    overwrite: bool = False
    max_steps: int | None = None
    walltime: float | None = None
    began: float | None = None  # on the monotonic clock
    progress: Progress | None = None


def run(
    path: str | os.PathLike,
    overrides: Mapping[str, object] | None = None,
    *,
    output: str | os.PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    max_steps: int | None = None,
    walltime: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Summary:
    """Run a case file as the command line does, and return what summary.json holds. Collective.

    `overrides` sets keys by their dotted names, and `walltime` is in seconds. A run that is stopped
    early returns with the status "stopped".
    """
    folder = Path(output or default_output(path))
    request = Request(folder, resume, overwrite, max_steps, walltime)
    with signals_noted():
        return run_case(on_root(comm, lambda: load_case(path, overrides)), request, comm)


def default_output(path: str | os.PathLike) -> str:
    return f"{Path(path).stem}.out"


def run_case(case: Case, request: Request, comm: MPI.Comm) -> Summary:
    """Collective."""
    with ExitStack() as files:
        return _Run(case, request, comm, files).solve()


class _Run:
    def __init__(self, case: Case, request: Request, comm: MPI.Comm, files: ExitStack) -> None:
        self.case, self.request, self.comm, self.files = case, request, comm, files
        self.phases = Phases(request.began or time.monotonic())
        self.send_log_to = files.enter_context(kept_log())
        self.limits = Limits(
            comm, self.phases.began, request.walltime, request.max_steps, case.checkpoint.minutes
        )
        self.phases.switch("mesh")
        mesh = build_mesh(case, comm)
        self.phases.switch("setup")
        self.model = build_model(case, mesh)
        check_outputs(self.model)
        run_solve.set_initial_values(self.model)
        self.warned_of_oscillations = self.model.warn_of_oscillations()
        self.folder: OutputFolder | None = None
        self.recorder: Recorder | None = None
        self.state: State | None = None
        self.outcome: Summary = {"time": case.time.start if case.time else 0.0, "steps": 0}
        self.solver: Newton | None = None

    def say(self, message: str) -> None:
        if self.comm.rank == 0:
            log.info("%s", message)

    def open_folder(self) -> Summary | None:
        """Take the folder and its checkpoint. Returns its summary if nothing is left to do."""
        request, model = self.request, self.model
        folder = OutputFolder(request.output, self.comm, request.resume, request.overwrite)
        self.folder = self.files.enter_context(folder)
        self.resumption = Resumption(model, folder)
        found, self.state = self.resumption.load() if folder.had_results else (False, None)
        summary = folder.read_summary() if found else None
        if summary and summary["status"] == "finished" and not self._has_grown(summary):
            self.say(f"{folder.path} is finished already")
            return summary
        if folder.had_results and self.state is None:
            folder.clear()
        if self.comm.rank == 0:
            self.send_log_to(folder.log)
        self.say(
            f"{self.case.path}: {model.mesh.total_cells:,} cells, {model.u.space.dim():,} unknowns, "
            f"{self.comm.size} rank{'s' * (self.comm.size > 1)}"
        )
        folder.write_case(self.case.to_toml(folder.path))
        self.recorder = Recorder(model, folder, self.files, self.state.time if self.state else None)
        # Whatever kills the run from here on, the folder does not claim to be finished.
        self.outcome["time"] = self.state.time if self.state else self.outcome["time"]
        self.outcome["steps"] = self.state.steps if self.state else 0
        self.summarise("stopped")
        return None

    def _has_grown(self, summary: Summary) -> bool:
        section = self.case.time
        span = section.end - section.start if section else 0.0
        return bool(self.state and section and section.end > summary["time"] + 1e-12 * span)

    def solve(self) -> Summary:
        section = self.case.time
        try:
            if section is None:
                done = self._adapt(self.case.adapt) if self.case.adapt else self._steady()
            elif section.method == "space-time":
                done = self._space_time(section)
            else:
                done = self._evolve(section)
        except Stopped as reason:
            if self.recorder is None and (done := self.open_folder()):
                return done
            self.checkpoint()
            self.say(f"stopped by {reason} at t = {self.outcome['time']:.9g}; go on with --resume")
            return self.summarise("stopped")
        except SolverError as error:
            with suppress(ParfemError):
                if self.recorder is not None or not self.open_folder():
                    self.checkpoint()
                    self.summarise("failed", message=str(error))
            raise
        if done:
            return done
        if not self.warned_of_oscillations:
            self.model.warn_of_oscillations()
        self.checkpoint()
        summary = self.summarise("finished", errors=self.model.errors())
        self._report(summary)
        return summary

    def record(self, moment: Moment, residual: Callable, **further: Any) -> None:
        assert self.recorder is not None
        with self.phases.within("output"):
            self.recorder.record(moment, residual, **further)

    def checkpoint(self) -> None:
        assert self.recorder is not None
        with self.phases.within("output"):
            self.recorder.sync()
            self.resumption.save(self.state)

    def summarise(self, status: str, **further: Any) -> Summary:
        assert self.folder is not None and self.recorder is not None
        summary = {
            "status": status,
            **self.outcome,
            "monitors": self.recorder.monitors,
            "errors": {},
        }
        summary |= further | description(self.model) | {"seconds": self.phases.seconds()}
        if self.solver and self.solver.linear:
            summary["solver"] = {
                "linear": self.solver.linear.choice.name,
                "newton_iterations": self.solver.iterations,
                "linear_iterations": self.solver.linear_iterations,
                "jacobians": self.solver.jacobians,
            }
        self.folder.write_summary(summary)
        return summary

    def _report(self, summary: Summary) -> None:
        reached = (
            f" at t = {summary['time']:.9g} after {summary['steps']} steps"
            if self.case.time
            else ""
        )
        self.say(
            f"finished{reached} in {summary['seconds']['total']:.1f} s; results are in {self.request.output}"
        )
        for name, value in summary["monitors"].items():
            self.say(f"  {name} = {value:.10g}")
        for name, norms in summary["errors"].items():
            self.say(f"  error of {name}: L2 {norms['L2']:.4g}, H1 {norms['H1']:.4g}")

    def _steady(self) -> Summary | None:
        problem = run_solve.steady_problem(self.model)
        problem.system.pause, self.solver = self.limits.check_signals, problem.newton
        # Only a solve shows that floating data do not balance, and bad input must cost no results.
        if not self.request.overwrite and (done := self.open_folder()):
            return done
        self.phases.switch("solve")
        with run_solve.blaming(self.case, "fields"):
            problem.solve()
        if self.recorder is None:
            self.open_folder()
        self.record(Moment(0.0, True, None), problem.system.residual)
        return None

    def _adapt(self, section: AdaptSection) -> Summary | None:
        from parfem.solvers.adapt import adapt

        first = self.model

        def build(mesh: Mesh) -> tuple:
            self.limits.check_signals()
            if mesh is not first.mesh:
                self.model = build_model(self.case, mesh, quiet=True)
                if self.recorder is None:
                    run_solve.set_initial_values(self.model)
            return self.model.residual, self.model.u, self.model.bcs

        solver = self.case.solver
        with run_solve.blaming(self.case, "adapt"):
            self.phases.switch("solve")
            cycles = adapt(
                build,
                first.mesh,
                **section.model_dump(),
                solver_tolerance=solver.tolerance,
                options=solver.petsc,
            )
            history = []
            for cycle in cycles:
                if self.recorder is None:
                    latest, self.model = self.model, first
                    if done := self.open_folder():
                        return done
                    self.model = latest
                estimate = cycle.estimate
                self.say(
                    f"cycle {cycle.number}: {cycle.unknowns:,} unknowns, estimated error {estimate.total:.3e} ({estimate.relative:.2e} of the solution)"
                )
                history.append({"unknowns": cycle.unknowns, "estimate": estimate.total})
        assert self.recorder is not None
        self.recorder.model, self.outcome["cycles"] = self.model, history

        def residual() -> Any:
            system = run_solve.steady_problem(self.model).system
            system.load(0.0, [self.model.u.array[: system.size]])
            return system.residual()

        self.record(Moment(0.0, True, None), residual, indicator=cycle.estimate.indicator)
        return None

    def _space_time(self, section: TimeSection) -> Summary | None:
        system = run_solve.transient_system(self.model, section)
        problem = run_solve.space_time(self.model, section, system)
        if done := self.open_folder():
            return done
        self.phases.switch("solve")
        system.pause = self.limits.check_signals
        problem.solve()
        system.pause = lambda: None
        for moment in problem.moments():
            self.record(moment, system.residual)
        self.outcome |= {
            "time": section.end,
            "steps": len(problem.basis.grid) - 1,
            "method": "space-time",
        }
        self.outcome["solver"] = {
            "newton_iterations": problem.iterations,
            "linear_iterations": problem.linear_iterations,
        }
        return None

    def _evolve(self, section: TimeSection) -> Summary | None:
        system = run_solve.transient_system(self.model, section)
        evolution = run_solve.evolution(self.model, section, system)
        self.solver, self.outcome["method"] = evolution.dynamics.solver, evolution.method
        if self.request.resume and (done := self.open_folder()):
            return done
        with run_solve.blaming(self.case, "time", "step"):
            moment = evolution.begin(self.state)
        if self.recorder is None:
            self.open_folder()
        assert self.recorder is not None
        if self.state is None:
            self.record(moment, system.residual)
        else:
            self.recorder.evaluate(moment, system.residual)
            self.say(f"resuming from t = {moment.time:.9g}, after {self.state.steps} steps")
        self.phases.switch("solve")
        system.pause = self.limits.check_signals
        try:
            self._step_on(evolution)
        except (Stopped, SolverError):
            # The monitors of the summary are those of the state that is kept.
            system.pause = lambda: None
            self.recorder.evaluate(evolution.show_state(self.state), system.residual)
            raise
        return None

    def _step_on(self, evolution: Evolution) -> None:
        schedule, first = evolution.schedule, True
        while True:
            state = self.state = evolution.state
            self.outcome |= {
                "time": state.time,
                "steps": state.steps,
                "rejected_steps": evolution.stepper.rejections,
            }
            if evolution.is_finished:
                return
            if self.limits.before_step(first):
                self.checkpoint()
            first = False
            for moment in evolution.advance():
                self.record(moment, evolution.system.residual)
            if self.request.progress and moment.step:
                share = (moment.time - schedule.start) / schedule.span
                self.request.progress(share, moment.time, moment.step, evolution.state.steps)
