"""The time schemes: each takes a state and a step to a new state and an error estimate."""

import math
from typing import Protocol

import numpy as np

from parfem.linear.operator import Array
from parfem.nonlinear.stage import Stage
from parfem.resolution.in_time import Rule
from parfem.stepping.dynamics import Dynamics
from parfem.stepping.methods.radau import Radau
from parfem.stepping.methods.tableaus import TABLEAUS, Tableau
from parfem.stepping.state import State

# By how much variable-step BDF of each order may lengthen its step and stay stable.
_BDF_GROWTH = {2: 2.0, 3: 1.5, 4: 1.25, 5: 1.2}
# What generalized-alpha leaves, each step, of a frequency far too high for that step.
_SPECTRAL_RADIUS = 0.8
# A wave keeps the errors of all its steps, where diffusion forgets them.
_WAVE_CAUTION = 20
_RADAU = ("radau3", "radau5")
METHODS = (*TABLEAUS, *(f"bdf{k}" for k in _BDF_GROWTH), *_RADAU, "newmark", "generalized-alpha")

Attempt = tuple[State, Array | None]


class Scheme(Protocol):
    order: int
    error_order: int  # the estimate shrinks as the step to this power
    growth: float  # the most that one step may exceed the one before
    ends_with_rates: bool  # whether a new state's rates satisfy the equations
    rule: Rule  # by which a step integrates data

    def needs_rates(self, estimating: bool) -> bool: ...

    def attempt(self, state: State, step: float, estimating: bool) -> Attempt:
        """The state one step on and, if asked, the estimated error of its U. Collective."""


def is_explicit(method: str) -> bool:
    return method in TABLEAUS and not TABLEAUS[method].diagonal


def resolved(method: str, order: int) -> str:
    return "generalized-alpha" if method == "auto" and order == 2 else method


def make_scheme(method: str, dynamics: Dynamics, tolerance: float | None) -> Scheme:
    if method in _RADAU:
        return Radau(dynamics, int(method[-1]), RungeKutta(dynamics, TABLEAUS["sdirk4"]), tolerance)
    if method in ("newmark", "generalized-alpha"):
        return GeneralizedAlpha(dynamics, None if method == "newmark" else _SPECTRAL_RADIUS)
    if method in TABLEAUS:
        starter = TABLEAUS["sdirk4"] if method == "auto" else None
        return RungeKutta(dynamics, TABLEAUS[method], starter)
    return BackwardDifferences(dynamics, int(method.removeprefix("bdf")))


class RungeKutta:
    """A `starter` that needs no first slope takes the steps that have none to start from."""

    growth = 5.0

    def __init__(
        self, dynamics: Dynamics, tableau: Tableau, starter: Tableau | None = None
    ) -> None:
        self.dynamics, self.tableau, self.starter = dynamics, tableau, starter
        self.order, self.error_order = tableau.order, tableau.embedded_order + 1
        self.ends_with_rates = tableau.weights is None
        shares = [0, *(sum(row) + tableau.diagonal for row in tableau.rows)]
        self.rule: Rule = (shares, tableau.result_weights)

    def needs_rates(self, estimating: bool) -> bool:
        tableau = self.starter or self.tableau
        # The midpoint rule carries on whatever is wrong with an algebraic field's first value.
        carries = not self.ends_with_rates and self.dynamics.is_constrained
        return tableau.uses_first_slope or carries or (estimating and bool(tableau.embedded[0]))

    def attempt(self, state: State, step: float, estimating: bool) -> Attempt:
        dynamics, values = self.dynamics, state.values
        tableau = self.tableau if state.has_rates else self.starter or self.tableau
        parts = [dynamics.state_part(values), dynamics.slope_part(values)]
        reached = 0.0
        for index, row in enumerate(tableau.rows):
            known = self.dynamics.combined([1, *(step * a for a in row)], parts)
            share = sum(row) + tableau.diagonal
            share = 1.0 if math.isclose(share, 1) else share
            time = state.time + share * step
            slot = (tableau.order, tableau.uses_first_slope, index)
            if tableau.diagonal:
                # On along the line from the step's start through the stage before.
                first, near, end = state.values[0], None, None
                if reached:
                    near = first + min(share / reached, 2) * (values[0] - first)
                if tableau.weights is not None:
                    end = dynamics.inside(state.time + step), first, share
                length = tableau.diagonal * step
                values = dynamics.implicit_stage(time, known, length, values[0], slot, near, end)
            else:
                values = dynamics.rates(time, known, step, values, slot)
            parts.append(dynamics.slope_part(values))
            reached = share
        if tableau.weights is not None:
            values = self._ending(
                self.dynamics.combined([1, *(step * b for b in tableau.weights)], parts), values
            )
            dynamics.system.prescribe(dynamics.inside(state.time + step), values)
        error = None
        if estimating:
            gaps = step * (np.array(tableau.result_weights) - tableau.embedded)
            error = self.dynamics.combined(gaps, [part[:1] for part in parts[1:]])[0]
        return state.but(time=state.time + step, values=values, has_rates=True), error

    def _ending(self, integrated: list[Array], last_stage: list[Array]) -> list[Array]:
        if not self.dynamics.is_second_order:
            return [integrated[0], last_stage[1]]
        velocity = np.where(self.dynamics.orders == 2, integrated[1], last_stage[1])
        return [integrated[0], velocity, last_stage[2]]


class BackwardDifferences:
    """BDF on any sequence of steps. A one-step method of order 4 makes the history it needs."""

    ends_with_rates = True
    rule: Rule = ([1.0], [1.0])

    def __init__(self, dynamics: Dynamics, order: int) -> None:
        self.dynamics, self.order, self.error_order = dynamics, order, order + 1
        self.growth = _BDF_GROWTH[order]
        self._starter = RungeKutta(dynamics, TABLEAUS["sdirk4"])

    def needs_rates(self, estimating: bool) -> bool:
        return False

    def attempt(self, state: State, step: float, estimating: bool) -> Attempt:
        history = [(state.time, self.dynamics.state_part(state.values)), *state.earlier]
        earlier = history[: self.order]
        if len(history) < self.order + estimating:
            new, error = self._starter.attempt(state, step, estimating)
            return new.but(earlier=earlier), error
        back = np.array([(state.time - time) / step + 1 for time, _ in history])
        near, k = back[: self.order], self.order
        # The polynomial through the new point and `order` old ones has this slope at the new one.
        lead = (1 / near).sum()
        known = self.dynamics.combined(
            _extrapolating(near) / near / lead, [part for _, part in earlier]
        )
        time = state.time + step
        values = self.dynamics.implicit_stage(time, known, step / lead, state.values[0], "bdf")
        error = None
        if estimating:
            predicted = self.dynamics.combined(
                _extrapolating(back[: k + 1]), [p[:1] for _, p in history[: k + 1]]
            )
            error = (values[0] - predicted[0]) / (lead * back[k])
        return state.but(time=time, values=values, has_rates=True, earlier=earlier), error


def _extrapolating(back: Array) -> Array:
    """The weights that take values at the distances `back` to distance zero."""
    every = back.tolist()
    return np.array([math.prod(b / (b - own) for b in every if b != own) for own in every])


class GeneralizedAlpha:
    """Chung and Hulbert's method; with no spectral radius, Newmark's average acceleration."""

    order, error_order, growth = 2, 3, 2.0

    def __init__(self, dynamics: Dynamics, spectral_radius: float | None) -> None:
        self.dynamics = dynamics
        self.ends_with_rates = spectral_radius is None
        # How far into the step the inertia and the forces are taken.
        self.inertia_at = self.forces_at = 1.0
        if spectral_radius is not None:
            self.inertia_at = (2 - spectral_radius) / (1 + spectral_radius)
            self.forces_at = 1 / (1 + spectral_radius)
        self.rule: Rule = (
            ([0, 1], [1 / 2, 1 / 2]) if self.ends_with_rates else ([self.forces_at], [1])
        )
        self.gamma = 1 / 2 + self.inertia_at - self.forces_at
        self.beta = (self.gamma + 1 / 2) ** 2 / 4

    def needs_rates(self, estimating: bool) -> bool:
        return True

    def attempt(self, state: State, step: float, estimating: bool) -> Attempt:
        dynamics, orders = self.dynamics, self.dynamics.orders
        u, v, a = [*state.values, np.zeros(len(orders))][:3]
        if dynamics.is_constrained:
            v, a = v * (orders > 0), a * (orders > 0)
        # The new state, but for its terms in the new acceleration.
        ahead = [
            u + step * v + (1 / 2 - self.beta) * step**2 * a,
            v + (1 - self.gamma) * step * a,
            np.zeros(len(u)),
        ]
        shares = (self.forces_at, self.forces_at, self.inertia_at)
        terms = np.array([self.beta * step**2, self.gamma * step, 1]) * shares
        base = [old + s * (new - old) for old, new, s in zip((u, v, a), ahead, shares, strict=True)]
        stage = Stage(dynamics.inside(state.time + self.forces_at * step), base, terms / terms[0])
        end = (
            None
            if self.ends_with_rates
            else (dynamics.inside(state.time + step), u, self.forces_at)
        )
        within = dynamics.solve(stage, u, step, "alpha", end=end)
        values = [
            old + (mid - old) / s for old, mid, s in zip((u, v, a), within, shares, strict=True)
        ]
        if self.ends_with_rates:
            # Newmark's rule needs none for a first-order field, and would let it grow.
            values[2] *= orders == 2
        dynamics.system.prescribe(dynamics.inside(state.time + step), values)
        error = None
        if estimating:
            swinging = _WAVE_CAUTION * (self.beta - 1 / 6) * step**2 * (values[2] - a)
            error = np.where(orders == 2, swinging, step / 2 * (values[1] - v))
        return state.but(time=state.time + step, values=values, has_rates=True), error
