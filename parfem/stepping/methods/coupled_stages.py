"""Solve the stages of a collocation method together, with the solver of a single stage."""

from dataclasses import replace

import numpy as np

from parfem.fem.sparsity import routines_for
from parfem.linear.operator import Array, Operator
from parfem.nonlinear.convergence import allowed_error
from parfem.nonlinear.jacobian import Jacobian
from parfem.nonlinear.outcome import NoConvergence, Outcome
from parfem.nonlinear.stage import Stage, Storing
from parfem.stepping.dynamics import Dynamics
from parfem.stepping.methods.collocation import Collocation
from parfem.stepping.state import State

_MOST_ROUNDS, _REMEMBERED = 40, 4
_REDUCTION = 0.02  # of each linear solve: a round gains little more than a digit anyway
_SLOW = 0.35  # the contraction from which an old Jacobian is to blame
_WINDOW, _WILD = 4, 100  # rounds over which to judge, as single ones may gain nothing; a blow-up
_ROUND_OFF, _WORST_STALL = 1e-14, 1e-9  # of a field's size
_JACOBIANS = 3  # in one step


class CoupledStages:
    """Arrays are by [stage][unknown]. All of it is collective.

    Each round is a Newton step with the collocation's triangular stand-in, under Anderson's
    acceleration.
    """

    def __init__(self, dynamics: Dynamics, method: Collocation) -> None:
        self._dynamics, self._method, self._system = dynamics, method, dynamics.system
        self._newton = dynamics.implicit()
        self._of_rates: Jacobian | None = None
        self._masses: list[Operator] = []
        self._masses_of: tuple[int, int] | None = None

    def solve(self, state: State, step: float, guess: Array) -> list[Array]:
        """U, U', ... with all that is carried, from a guess at the changes in the unknowns."""
        self._state, self._step = state, step
        self._times = [self._dynamics.inside(state.time + s * step) for s in self._method.shares]
        tangent, changes = self._newton.tangent, guess
        changes[:, self._system.prescribed] = 0
        with np.errstate(all="ignore"):
            for _ in range(_JACOBIANS):
                is_fresh = self._prepare(changes)
                changes, outcome = self._iterate(changes, is_fresh)
                if outcome is Outcome.CONVERGED:
                    return self._completed(changes)
                tangent.is_outdated = True
                if outcome is not Outcome.TOO_SLOW and is_fresh:
                    break
        raise NoConvergence(f"the iteration on Radau's stages {outcome}")

    def _stages(self, changes: Array) -> list[Stage]:
        dynamics, system, size = self._dynamics, self._system, self._system.size
        slopes, first = self._method.slopes / self._step, self._state.values
        levels = [first[0][:size] + changes, slopes @ changes]
        if dynamics.is_second_order:
            levels.append(slopes @ (levels[1] - first[1][:size]) * (dynamics.orders[:size] == 2))
        weights = [(self._method.shift / self._step) ** d for d in range(dynamics.levels)]
        stages = [
            Stage(t, [level[k] for level in levels], weights) for k, t in enumerate(self._times)
        ]
        if system.ties:  # their masters' values are added anew
            for stage in stages:
                system.prescribe(stage.time, stage.base)
        if not dynamics.carried.conserves:
            return stages
        stored = []
        for stage in stages:
            system.load_for_storage(stage.time, stage.base[0])
            stored.append(system.stored())
        rates = slopes @ (np.array(stored) - first[0][dynamics.carried.storage])
        return [
            replace(stage, storing=Storing(rate - weights[1] * own, weights[1]))
            for stage, rate, own in zip(stages, rates, stored, strict=True)
        ]

    def _prepare(self, changes: Array) -> bool:
        """Have a Jacobian that serves; whether no other would serve better."""
        tangent, equations, system = self._newton.tangent, self._newton.equations, self._system
        stage = self._stages(changes)[-2]
        is_fresh = tangent.is_unfit_for(stage)
        if is_fresh:
            self._newton.prepare(stage, np.zeros(system.size))
        if equations.is_singular or equations.has_empty_rows:
            raise NoConvergence(Outcome.SINGULAR)
        made_for = system.revision, 0 if system.has_constant_jacobian else tangent.jacobians
        if made_for != self._masses_of:
            self._of_rates = self._of_rates or Jacobian(system)
            system.load(stage.time, stage.base, ghosts=True)
            self._of_rates.set_sizes(equations.sizes)
            self._masses = [self._of_rates.copy_for(w) for w in np.eye(system.order + 1)[1:]]
            self._masses_of = made_for
        return is_fresh or equations.is_exact(stage)

    def _update(self, stages: list[Stage]) -> Array:
        method, tangent, equations = self._method, self._newton.tangent, self._newton.equations
        assert tangent.linear is not None
        zero = np.zeros(self._system.size)
        rights = -method.inverse_basis @ [equations.residual(stage, zero) for stage in stages]
        is_blind = tangent.linear.choice.reach == "local"  # to smooth errors
        reduction = _REDUCTION / np.sqrt(np.clip(is_blind * equations.stiffness, 1, 1e4))
        updates = np.zeros_like(rights)
        for k, right in enumerate(rights):
            for derivative, mass in enumerate(self._masses if k else (), 1):
                factors = np.linalg.matrix_power(method.lower / self._step, derivative)[k, :k]
                mass.apply(factors @ updates[:k], right, -1.0, add=True)
            updates[k] = tangent.solve(right, reduction)
        tangent.iterations += 1
        return np.asarray(method.basis @ updates)

    def _iterate(self, changes: Array, is_fresh: bool) -> tuple[Array, Outcome]:
        """The best changes found, and how the rounds ended."""
        equations, fields, size = self._newton.equations, self._system.fields, self._system.size
        tried: list[tuple[Array, Array]] = []  # where each round led, and its scaled update
        best, errors = changes, [np.inf] * _WINDOW
        for count in range(_MOST_ROUNDS):
            update = self._update(self._stages(changes))
            reached = changes + update
            end = self._state.values[0][:size] + reached[-1]
            sizes, moved, *updates = fields.rms(end, reached[-1], *update)
            if not np.isfinite([sizes, *updates]).all():
                return best, Outcome.NOT_FINITE
            sizes = equations.floored(np.maximum(sizes, 1e-3 * moved))
            sizes = np.where(sizes > 0, sizes, equations.sizes)
            if abs(np.log2(sizes / equations.sizes)).max() > 1:
                equations.weigh(sizes)
            error = float((np.array(updates) / sizes).max())
            allowed = max(allowed_error(self._newton.tolerance, moved, sizes), _ROUND_OFF)
            if error * (1 if not count else min(max(2 * error / errors[-1], 0.2), 1)) <= allowed:
                return reached, Outcome.CONVERGED
            gain = error / errors[-_WINDOW]
            if gain > 0.9 or (count and error > _WILD * min(errors)):
                stalls = error < _WORST_STALL
                return (reached, Outcome.CONVERGED) if stalls else (best, Outcome.GROWS)
            best = changes if error < min(errors) else best
            errors.append(error)
            is_old = not is_fresh or (not equations.jacobian.is_stored and count >= 2 * _WINDOW)
            if is_old and gain > _SLOW ** (_WINDOW / max(self._system.order, 1)):
                return best, Outcome.TOO_SLOW
            tried = [*tried[-_REMEMBERED:], (reached, update / fields.spread(sizes)[:size])]
            changes = self._blended(tried)
        return best, Outcome.STALLS

    def _blended(self, tried: list[tuple[Array, Array]]) -> Array:
        """The blend of the rounds whose update would be least."""
        products = self._system.comm.allreduce(
            np.array([[np.vdot(a, b) for _, b in tried] for _, a in tried])
        )
        weights = np.zeros(len(tried))
        routines_for(self._system.space).call("least_blend", len(tried), products, weights)
        self._system.comm.Bcast(weights)
        return np.asarray(sum(w * reached for w, (reached, _) in zip(weights, tried, strict=True)))

    def _completed(self, changes: Array) -> list[Array]:
        dynamics, system, equations = self._dynamics, self._system, self._newton.equations
        stages, zero, carried = self._stages(changes), np.zeros(system.size), dynamics.carried
        rates = []
        for stage in stages:
            stage.base[0][:] += equations.settle(stage, zero)
            system.prescribe(stage.time, stage.base)
            if not carried.is_empty and (system.rest or system.storage):
                equations.raw_residual(stage, zero)
            rates.append(carried.rates(stage.time, stage.base))
        self._newton.refuse_strays(self._state.values[0][: system.size], stages[-1])
        dynamics.last_stage = stages[-1], list(stages[-1].base)
        totals = self._state.values[0][system.size :] + self._step * self._method.butcher @ rates
        beyond = [totals, np.array(rates), 0 * totals]
        return [
            np.hstack([[stage.base[d] for stage in stages], beyond[d]])
            for d in range(dynamics.levels)
        ]
