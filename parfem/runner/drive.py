"""Drive the solver that a case needs, within a run's limits, and hand over what it finds."""

import numpy as np

from parfem.balance.budget import steady_budget
from parfem.balance.ledger import Ledger
from parfem.case.schema import AdaptSection, TimeSection
from parfem.nonlinear.steady import SteadyProblem
from parfem.runner import solvers
from parfem.runner.limits import Limits
from parfem.runner.results import Results
from parfem.runner.stepping import Stepping
from parfem.stepping.integrator import Moment
from parfem.stepping.lengths.forcing import survey, warn_of_fixed_steps

_STEADY = Moment(0.0, True, None)


def drive(results: Results, limits: Limits) -> None:
    """Solve to the end, or raise Stopped or an error. Collective."""
    case = results.model.case
    if case.modes:
        _modes(results, limits)
    elif case.time is None and case.adapt:
        _adapt(results, limits, case.adapt)
    elif case.time is None:
        _steady(results, limits)
    elif case.time.method == "space-time":
        _space_time(results, limits, case.time)
    elif case.adapt:
        from parfem.runner.moving import Moving

        Moving(results, limits, case.time, case.adapt).run()
    else:
        Stepping(results, limits, case.time).run()


def _steady(results: Results, limits: Limits) -> None:
    problem = solvers.steady_problem(results.model, limits)
    results.solver = problem.newton
    results.phases.switch("solve")
    with limits.interrupting(), results.model.case.blamed("fields"):
        problem.solve()
    _review(results, problem)
    results.record(_STEADY, problem.system.residual)


def _modes(results: Results, limits: Limits) -> None:
    model = results.model
    results.phases.switch("solve")
    with limits.interrupting():
        found = solvers.modes(model, limits)
    results.outcome["modes"] = {
        key: [getattr(m, key) for m in found] for key in ("frequency", "growth")
    }

    def no_reactions() -> np.ndarray:
        raise model.case.error(
            ("monitors",), "a mode has no reaction; take an integral of its flux"
        )

    for number, mode in enumerate(found, 1):
        model.u.array[:] = mode.shape.array
        results.record(Moment(float(number), True, None), no_reactions)
    model.u.array[:] = found[0].shape.array
    results.recorder().evaluate(0.0, no_reactions)


def _review(results: Results, problem: SteadyProblem) -> None:
    """Check a steady solution that the problem's system has loaded, and draw up its balance."""
    solvers.scrutiny(results.model, problem.system).look_at_steady()
    budget = steady_budget(Ledger(problem.system, results.model.statements()), problem.newton)
    results.budget = lambda: budget


def _adapt(results: Results, limits: Limits, section: AdaptSection) -> None:
    from parfem.runner.cycles import refine_to_the_end

    results.phases.switch("solve")
    estimate = refine_to_the_end(results, limits, section)
    problem = solvers.steady_problem(results.model)
    problem.newton.prepare(problem.stage(), np.zeros(problem.system.size))
    problem.system.load(0.0, [results.model.u.array.copy()], ghosts=True)
    _review(results, problem)
    results.record(_STEADY, problem.system.residual, indicator=estimate.indicator)


def _space_time(results: Results, limits: Limits, section: TimeSection) -> None:
    system = solvers.transient_system(results.model, section, limits)
    problem = solvers.space_time(results.model, section, system)
    results.outcome["method"] = "space-time"
    results.phases.switch("solve")
    scrutiny, first = solvers.scrutiny(results.model, system), problem.levels[0].copy()
    forcing = survey(system, problem.schedule, None, results.model.name_of)
    warn_of_fixed_steps(system, forcing, problem.step, problem.basis.rule)
    scrutiny.look_at_data([*forcing.peak_times, section.end])
    with limits.interrupting():
        problem.solve()
    budget = problem.budget(Ledger(system, results.model.statements()), first)
    results.budget = lambda: budget
    for moment in problem.moments():
        scrutiny.follow_solution((moment.time - section.start) / problem.schedule.span)
        results.record(moment, system.residual)
    results.outcome |= {"time": section.end, "steps": len(problem.basis.grid) - 1}
    results.outcome["solver"] = {
        "newton_iterations": problem.iterations,
        "linear_iterations": problem.linear_iterations,
    }
