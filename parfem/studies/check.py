"""What `parfem check` tells of a case, which it does not solve."""

from collections.abc import Iterator

import numpy as np
from mpi4py import MPI

from parfem.case.geometry import build_mesh
from parfem.case.load import Case
from parfem.case.model.build import Model, build_model
from parfem.case.model.weak_text import weak_form_lines
from parfem.eigen.inverse import ShiftedInverse, swinging_system
from parfem.linear.selection import BY_THE_DIAGONAL
from parfem.nonlinear.newton import Newton
from parfem.nonlinear.residual.system import System
from parfem.parallel.errors import SolverError
from parfem.parallel.memory import peak_bytes
from parfem.runner import solvers
from parfem.runner.record import check_outputs
from parfem.startup.slepc import load_slepc
from parfem.stepping.carried import Carried
from parfem.stepping.dynamics import Dynamics
from parfem.stepping.lengths.spectrum import Spectrum, is_estimated, stable_step, steady_extremes
from parfem.stepping.methods.schemes import is_explicit
from parfem.stepping.methods.tableaus import TABLEAUS
from parfem.stepping.state import State

# Those that a run keeps beyond one solve's: in all, and for each stage of a step.
_VECTORS, _VECTORS_A_STAGE = 12, {"explicit": 3, "implicit": 14}
_ORDERS = ("no time derivative", "first order in time", "second order in time")


def check_case(case: Case, comm: MPI.Comm) -> Iterator[str]:
    """The lines of the report. Collective."""
    mesh = build_mesh(case, comm)
    model = build_model(case, mesh)
    check_outputs(model)
    solvers.set_initial_values(model)
    yield f"mesh: {mesh.total_cells:,} {mesh.cell_type} cells of order {mesh.order} in {mesh.gdim}D"
    for name, field in case.fields.items():
        count, order = model.fields[name].space.dim(), _ORDERS[model.time_orders[name]]
        kind = "global" if field.family == "global" else f"{field.family} of degree {field.degree}"
        kind += f" on {', '.join(map(str, field.on))}" * bool(field.on)
        yield f"field {name}: {kind}, {count:,} unknowns, {order}"
    yield "weak form, with test(u) the test function of u:"
    yield from (f"  {line}" for line in weak_form_lines(model))
    yield "boundaries:"
    yield from (f"  {line}" for line in model.boundary_lines())
    try:
        lines = _transient_lines if case.time else _mode_lines if case.modes else _steady_lines
        yield from lines(model)
    except SolverError as failure:
        yield f"solver: at the initial values, {failure}"
    for name, number in model.peclet().items():
        yield f"cell Peclet number of {name}: {number:.3g}"


def _solver_lines(model: Model, system: System, newton: Newton) -> Iterator[str]:
    assert newton.tangent.linear is not None
    equations, linear = newton.equations, newton.tangent.linear
    needs_matrix = linear.choice.needs_matrix
    matrix = f"{equations.operator.entries():,} matrix entries" if needs_matrix else "no matrix"
    yield _size_line(system, matrix)
    kind = "" if equations.jacobian.is_stored else ", inside Newton's method"
    yield f"solver: {newton.tangent.linear.choice.name}{kind}"
    if equations.null_space:
        yield f"null space: {len(equations.null_space.modes)} free mode(s); the mean is set to zero"
    # What preconditioners and factors take is known only once they are made.
    with np.errstate(all="ignore"):
        newton.tangent.solve(system.fields.noise(), 0.5)
    yield _memory_line(model, system)


def _size_line(system: System, matrix: str) -> str:
    prescribed = system.comm.allreduce(len(system.prescribed))
    return f"size: {system.space.dim():,} unknowns, {prescribed:,} of them prescribed; {matrix}"


def _memory_line(model: Model, system: System) -> str:
    comm = system.comm
    megabytes = comm.allreduce(peak_bytes() + 8 * system.size * _vectors(model, system)) / 1e6
    return f"memory: about {megabytes:,.0f} MB on all {comm.size} rank(s) together"


def _vectors(model: Model, system: System) -> int:
    time = model.case.time
    if time is None:
        return _VECTORS
    stages = len(TABLEAUS[time.method].rows) if time.method in TABLEAUS else 1
    if system.order == 2 and time.method == "auto":
        stages = 1
    return (
        _VECTORS + stages * _VECTORS_A_STAGE["explicit" if is_explicit(time.method) else "implicit"]
    )


def _steady_lines(model: Model) -> Iterator[str]:
    problem = solvers.steady_problem(model)
    stage = problem.stage()
    problem.newton.prepare(stage, np.zeros(problem.system.size))
    yield from _solver_lines(model, problem.system, problem.newton)
    if is_estimated(problem.system) and len(problem.system.fields) > 1:
        return  # a few rough solves do not find a coupled system's slowest mode
    least, greatest = (_number(v, problem.system) for v in steady_extremes(problem.newton, stage))
    yield f"eigenvalues of M^-1 K, by magnitude: from {least} to {greatest}"


def _mode_lines(model: Model) -> Iterator[str]:
    asked = model.case.modes
    assert asked is not None
    with model.case.blamed("modes"):
        load_slepc()
        system = swinging_system(model.residual, model.u, model.bcs)
        inverse = ShiftedInverse(system, asked.near, model.case.solver.petsc)
    yield f"modes: the {asked.count} nearest to the frequency {asked.near:g}, by SLEPc"
    yield from _solver_lines(model, system, inverse.newton)
    if free := len(inverse.free_modes):
        yield f"free motions: {free}, which are left out"


def _transient_lines(model: Model) -> Iterator[str]:
    time, solver = model.case.time, model.case.solver
    assert time is not None
    system = solvers.transient_system(model, time)
    span = time.end - time.start
    step = span / time.steps if time.steps else time.step or span / 100
    if time.method == "space-time":
        levels = len(solvers.space_time(model, time, system).basis.times)
        yield f"time: space-time of degree {time.degree}, {levels} levels in one system"
        dynamics = Dynamics(
            system, solver.tolerance, solver.petsc, False, Carried(system, False, None)
        )
        state = State(time.start, [model.u.array[: system.size].copy(), np.zeros(system.size)])
    else:
        integrator = solvers.integrator(model, time, system)
        steps = f"adaptive to {time.tolerance:g}" if time.adaptive else f"steps of {step:.6g}"
        yield f"time: {time.start:g} to {time.end:g} by {integrator.method}, {steps}"
        dynamics, state = integrator.dynamics, integrator.state
    if dynamics.needs_no_solver():
        yield _size_line(system, "no matrix")
        yield f"solver: {BY_THE_DIAGONAL}"
        yield _memory_line(model, system)
    else:
        (dynamics.prepare_rates if dynamics.explicit else dynamics.prepare_implicit)(state, step)
        yield from _solver_lines(model, system, dynamics.solver())
    if not system.order:
        return
    spectrum = Spectrum(dynamics, state, step)
    slowest = None if is_estimated(system) else _least(spectrum.slowest(span))
    if not dynamics.has_rates_of_its_own(state, step):
        if slowest is not None:
            yield f"eigenvalues of M^-1 K: from {_as_stiffness(slowest, system)} upwards"
        yield "largest stable explicit step: none, since the equations hold a constraint"
        return
    fastest = spectrum.fastest()
    if not len(fastest):
        return
    if slowest is not None and abs(slowest) < 1e-12 * abs(fastest).max():
        slowest = 0j
    start = "up" if slowest is None else f"from {_as_stiffness(slowest, system)}"
    end = _as_stiffness(fastest[abs(fastest).argmax()], system)
    yield f"eigenvalues of M^-1 K, by magnitude: {start} to {end}"
    limits = {name: stable_step(t, fastest, span) for name, t in TABLEAUS.items() if not t.diagonal}
    yield "largest stable explicit step: " + ", ".join(f"{n} {v:.6g}" for n, v in limits.items())
    if not time.adaptive and step > limits.get(time.method, np.inf) and not time.allow_unstable:
        with model.case.blamed("time", "step"):
            integrator.begin()


def _least(values: np.ndarray) -> complex:
    return values[abs(values).argmin()] if len(values) else np.nan


def _as_stiffness(rate: complex, system: System) -> str:
    """Solutions go as exp(rate t), so K = -rate M, or -rate^2 M in second order."""
    return _number(-(rate**system.order), system)


def _number(value: complex, system: System) -> str:
    about, digits = ("about ", 2) if is_estimated(system) else ("", 6)
    is_real = abs(value.imag) <= 1e-8 * abs(value)
    imaginary = "" if is_real else f" ± {abs(value.imag):.{digits}g}i"
    return f"{about}{value.real:.{digits}g}{imaginary}"
