"""The adaptive loop for steady problems: solve, estimate, mark, refine, rebalance."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import ufl
from numpy.typing import NDArray

from parfem.adaptivity.estimate import Estimate, estimate
from parfem.adaptivity.marking import refine_within, urgency
from parfem.fem.constraints import Conditions
from parfem.fem.function import Function
from parfem.fem.nodes import lagrange_nodes
from parfem.fem.support import support_of
from parfem.fem.transfer import transfer
from parfem.linear.options import Options
from parfem.mesh.mesh import Mesh
from parfem.mesh.refining.refine import as_simplices
from parfem.nonlinear.bounds import Limits
from parfem.nonlinear.steady import SteadyProblem
from parfem.parallel.agreement import warn
from parfem.parallel.errors import InputError

Problem = tuple[ufl.Form, Function, Conditions]
Guess = Callable[[Function], None]
# Tighter than for a single solve, so that the solver's error does not decide the marking.
SOLVER_TOLERANCE = 1e-10
_EXACT = 1e-9  # a relative estimate that is all round-off
_SMALLEST_CELL = 1e-10  # of the largest coordinate


@dataclass(frozen=True)
class Goal:
    max_unknowns: int | None
    tolerance: float | None
    fraction: float

    def __post_init__(self) -> None:
        if self.max_unknowns is None and self.tolerance is None:
            raise InputError("say when to stop refining: give max_unknowns or tolerance")
        if self.tolerance is not None and not self.tolerance > 0:
            raise InputError(f"tolerance = {self.tolerance} must be positive")
        if not 0 <= self.fraction < 1:
            raise InputError(f"fraction = {self.fraction} must be at least 0 and below 1")


@dataclass(frozen=True)
class Cycle:
    """The solution on one mesh of the loop."""

    number: int  # from 0
    u: Function
    estimate: Estimate
    is_spent: bool  # whether the budget has limited this mesh

    @property
    def mesh(self) -> Mesh:
        return self.u.space.mesh

    @property
    def unknowns(self) -> int:
        return self.u.space.dim()


def adapt(
    build: Callable[[Mesh], Problem],
    mesh: Mesh,
    *,
    max_unknowns: int | None = None,
    tolerance: float | None = None,
    fraction: float = 0.5,
    solver_tolerance: float = SOLVER_TOLERANCE,
    options: Options | None = None,
    bounds: Limits = None,
) -> Iterator[Cycle]:
    """Solve on ever better meshes, and yield each solution. Collective.

    `build(mesh)` returns the residual form, its unknown and its conditions on a mesh. The unknown's
    values are the first guess of the first cycle; later ones start from the cycle before. Cells are
    refined where the indicator exceeds `fraction` of the largest, until the relative estimate is
    within `tolerance` or no more unknowns fit into `max_unknowns`.
    """
    goal = Goal(max_unknowns, tolerance, fraction)

    def solve(mesh: Mesh, guess: Guess) -> Problem:
        form, u, bcs = posed(build, mesh)
        guess(u)
        SteadyProblem(form, u, bcs, solver_tolerance, options, bounds=bounds).solve()
        return form, u, bcs

    return cycles(solve, as_simplices(mesh), goal)


def posed(build: Callable[[Mesh], Problem], mesh: Mesh) -> Problem:
    form, u, bcs = build(mesh)
    if not isinstance(u, Function) or u.space.mesh is not mesh:
        raise InputError("build(mesh) must return (F, u, bcs), with u on the mesh that it is given")
    return form, u, bcs


def cycles(
    solve: Callable[[Mesh, Guess], Problem],
    mesh: Mesh,
    goal: Goal,
    before_refining: Callable[[Mesh, NDArray[np.bool_]], None] = lambda mesh, marked: None,
    is_spent: bool = False,
) -> Iterator[Cycle]:
    """`solve` hands its unknown to the guess first. The budget may be spent already. Collective."""
    cycle: Cycle | None = None

    def guess(u: Function) -> None:
        refuse_beyond(u, goal.max_unknowns)
        if cycle:
            transfer(cycle.u, u)

    while True:
        form, u, bcs = solve(mesh, guess)
        cycle = Cycle(cycle.number + 1 if cycle else 0, u, estimate(form, u, bcs), is_spent)
        yield cycle
        if cycle.estimate.relative <= (goal.tolerance or _EXACT):
            return
        if reason := _futility(cycle, goal.tolerance, goal.max_unknowns):
            break
        reason = f"max_unknowns = {goal.max_unknowns} allows no more; raise it"
        if is_spent:
            break
        turns = urgency(mesh, cycle.estimate.by_cell * _divisible(mesh), goal.fraction)
        finer, marked, is_spent = refine_within(mesh, turns, counter(u), goal.max_unknowns)
        if finer is None:
            break
        before_refining(mesh, marked)
        mesh = finer
    if goal.tolerance is not None:
        warn(
            mesh.comm,
            f"refinement stopped at a relative error estimate of "
            f"{cycle.estimate.relative:.3g}, above the tolerance {goal.tolerance:g}: {reason}",
        )


def refuse_beyond(u: Function, max_unknowns: int | None) -> None:
    if max_unknowns is not None and u.space.dim() > max_unknowns:
        raise InputError(
            f"the mesh has {u.space.dim()} unknowns already, more than "
            f"max_unknowns = {max_unknowns}; raise that, or start from a coarser mesh"
        )


def counter(u: Function) -> Callable[[Mesh], int]:
    """How many unknowns the same kind of space has on another mesh."""

    kinds = [
        (n.degree, n.discontinuous, *((n.support.on, n.support.cut) if n.support else ((), ())))
        for component in u.space.scalars
        if not (n := component.nodes).is_global
    ]
    numbers = len(u.space.global_components)
    return lambda mesh: (
        numbers
        + sum(
            lagrange_nodes(mesh, degree, broken, support_of(mesh, on, cut)).halo.total
            for degree, broken, on, cut in kinds
        )
    )


def _divisible(mesh: Mesh) -> NDArray[np.bool_]:
    """The owned cells whose children would still have enough digits in their coordinates."""
    corners = mesh.piece.nodes[mesh.piece.corner_nodes[: mesh.owned_cells]]
    return np.ptp(corners, axis=1).max(axis=1) > _SMALLEST_CELL * np.abs(mesh.bounds).max()


def _futility(cycle: Cycle, tolerance: float | None, max_unknowns: int | None) -> str | None:
    """Why no refinement can reach the tolerance, where nothing else would end the loop."""
    found = cycle.estimate
    if found.relative <= _EXACT:
        return "what is left is round-off; raise the tolerance"
    if max_unknowns is None and tolerance is not None:
        stuck = cycle.mesh.comm.allreduce(
            float((found.by_cell[~_divisible(cycle.mesh)] ** 2).sum())
        )
        if stuck**0.5 / found.total * found.relative > tolerance:
            return (
                "the error stays in cells too small to divide, as where a boundary value jumps "
                "or a source sits in one point; smooth the data, or give max_unknowns"
            )
    return None
