"""The equations of one stage or steady solve, scaled so that all fields weigh the same."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from parfem.fem.sparsity import routines_for
from parfem.linear.blocks.linearization import Linearization
from parfem.linear.bordered.operator import BorderedOperator, core_of
from parfem.linear.matrix_free.operator import FormOperator
from parfem.linear.nullspace import NullSpace, find_null_space
from parfem.linear.operator import Array, Operator, image
from parfem.linear.selection import stiffness_of
from parfem.nonlinear.jacobian import Jacobian
from parfem.nonlinear.residual.system import System
from parfem.nonlinear.stage import Stage
from parfem.parallel.agreement import anywhere, warn
from parfem.parallel.errors import InputError

# A field this far below the size at which it would matter in any equation is round-off.
_NEGLIGIBLE = 1e-6
_SAME = 1e-12
_SUMMED_ROUND_OFF = 1e-14
_TRIED_SIZES = (1.0, 1e10, 1e20)
# Shares of the loads that a floating problem may leave unbalanced.
_IMBALANCE_WARNED, _IMBALANCE_REFUSED = 1e-5, 1e-2


class StageEquations:
    """The residual and a Jacobian that may date from an earlier stage. All of it is collective.

    The matrix has its columns scaled by the fields' sizes and its rows by their terms' sizes.
    """

    def __init__(self, system: System, highest_only: bool, conserves: bool) -> None:
        self.system, self.fields = system, system.fields
        self.jacobian = Jacobian(system, highest_only, conserves)
        self._masks = [
            system.space.spread(varied)[: system.size] if np.ptp(1 * varied) else float(varied[0])
            for varied in self.jacobian.varied
        ]
        self._masks += self._masks[-1:] * 2
        self.coupled = (
            Linearization(system.core, self.jacobian.form) if len(system.core) > 1 else None
        )
        self.null_space: NullSpace | None = None
        self.held = self._fixed = system.prescribed
        self.is_singular = False  # whether the Jacobian has no slope along a mode that is not free
        self.signs = np.ones(len(self.fields))  # that make each field's diagonal positive
        self._storage_terms: Array | float = 0.0
        self._evaluated: tuple[Stage, Array] | None = None
        self.sizes = self.column_scales = np.ones(len(self.fields))
        self._made_for: tuple[int, list[float], list[float]] | None = None
        self._warned = False

    @property
    def operator(self) -> Operator:
        return self.jacobian.operator

    def state(self, stage: Stage, increment: Array) -> list[Array]:
        """U, U', ... for an increment."""
        return [
            base + (weight * mask) * increment
            for base, weight, mask in zip(stage.base, stage.weights, self._masks, strict=False)
        ]

    def _load(self, stage: Stage, increment: Array) -> list[Array]:
        system, state = self.system, self.state(stage, increment)
        if stage.lag is not None:
            system.prescribe(stage.time, state)
            state[0][system.prescribed] -= stage.lag
        system.load(stage.time, state, prescribe=stage.lag is None)
        self._evaluated = None
        return state

    def _load_end(self, stage: Stage, state: list[Array]) -> None:
        """Load the state whose storage counts, if that is not the stage's own."""
        if stage.storing and stage.storing.end:
            time, first, share = stage.storing.end
            self.system.load_for_storage(time, first + (state[0] - first) / share)

    def raw_residual(self, stage: Stage, increment: Array) -> Array:
        system, storing = self.system, stage.storing
        system.interrupter.check()
        state, rate = self._load(stage, increment), None
        if storing:
            self._load_end(stage, state)
            rate = storing.known + storing.weight * system.stored()
            if storing.end:
                self._load(stage, increment)
        residual = system.residual(rate)
        self._evaluated = stage, increment
        if stage.offset is not None:
            residual -= stage.offset
        system.tested(residual)
        if self.null_space:
            self.null_space.take_note(residual)
        return residual

    def evaluate_once(self, stage: Stage, increment: Array) -> None:
        """Make the parts of the system's last residual those of this solution."""
        last = self._evaluated
        is_last = last and last[0] is stage and (last[1] == increment).all()
        if anywhere(self.system.comm, not is_last):
            self.raw_residual(stage, increment)

    def residual(self, stage: Stage, increment: Array) -> Array:
        residual = self.raw_residual(stage, increment)
        if self.null_space:
            self.null_space.balance(residual)
        return residual

    def imbalance(self, stage: Stage, residual: Array, tolerance: float) -> float:
        """What the last residual makes or loses of what is stored, against what is allowed.

        That is the tolerance's share of what moves in the stage, and round-off.
        """
        if not stage.storing:
            return 0.0
        terms = 1 / np.where(self.row_weights > 0, self.row_weights, np.inf)
        lost, moved, terms = self.fields.sums(
            residual * (self.rows != 0), abs(self.system.storage_part), terms
        )
        allowed = tolerance * moved + _SUMMED_ROUND_OFF * terms
        return float((abs(lost) / np.where(moved > 0, allowed, np.inf)).max())

    def suits(self, stage: Stage) -> bool:
        """Whether the Jacobian was made for these weights, if perhaps at another state."""
        made, weights = self._made_for, stage.weights[: self.system.order + 1]
        return bool(made and made[0] == self.system.revision and _same(made[1], weights))

    def is_exact(self, stage: Stage) -> bool:
        """Whether the residual is affine, with just this Jacobian."""
        if not (self._made_for and self.jacobian.is_stored and self.suits(stage)):
            return False
        if self.system.has_constant_jacobian:
            return not math.isnan(sum(self._made_for[2]))
        return _same(self._made_for[2], self.jacobian.recipe(stage.time, stage.weights).tolist())

    def linearize(self, stage: Stage, increment: Array, rescale: bool, damping: float = 0) -> bool:
        """Assemble the Jacobian, plus `damping` times its rows' sizes; whether it is finite."""
        system = self.system
        state = self._load(stage, increment)
        self.jacobian.set_sizes(self.sizes)
        operator, units = self.jacobian.update(stage.weights), np.eye(len(self.fields))
        if stage.storing:
            self._load_end(stage, state)
            self.jacobian.add_storage(stage.weights[1])
            self._storage_terms = abs(stage.storing.known)
        if stage.lag is not None:
            shift = np.zeros(system.size)
            shift[system.prescribed] = stage.lag
            # What making up the lag would add to the residual.
            self.pull = system.tested(image(operator, shift))
        if rescale:
            self.stiffness = stiffness_of(core_of(operator), system.core)
        self.jacobian.follow_constraints(operator)
        reach = [operator.magnitudes(self.fields.spread(unit)) for unit in units]
        if anywhere(system.comm, not np.isfinite(sum(rows.sum() for rows in reach))):
            self._made_for = None
            return False
        if self._made_for is None or self._made_for[0] != system.revision or self.is_singular:
            self._find_null_space(stage, increment)
        self.held = self._fixed if stage.pinned is None else np.union1d(self._fixed, stage.pinned)
        self._reach, self._coupling = reach, self.fields.rms(*reach).T
        if rescale:
            self._choose_scales(stage, increment)
        self.weigh(self.sizes)
        self._scale_and_hold(damping)
        recipe = self.jacobian.recipe(stage.time, stage.weights)
        self._made_for = (
            system.revision,
            list(stage.weights[: system.order + 1]),
            (recipe + (np.nan if damping else 0)).tolist(),
        )
        return True

    def _find_null_space(self, stage: Stage, increment: Array) -> None:
        verdicts = []

        def is_free(mode: Array) -> bool:
            verdicts.append(self.jacobian.is_stored or self._leaves_free(stage, increment, mode))
            return verdicts[-1]

        system, operator = self.system, self.operator
        is_algebraic = system.component_orders == 0
        self.null_space = find_null_space(
            operator, self.fields, system.prescribed, is_algebraic, is_free, system.ties
        )
        self._evaluated = None
        pins = self.null_space.pins if self.null_space else system.prescribed[:0]
        self._fixed = np.union1d(system.prescribed, pins)
        self.is_singular = not all(verdicts)
        if isinstance(operator, BorderedOperator):
            tried = np.delete(is_algebraic, system.space.global_components)
            fixed = self._fixed[self._fixed < system.core.space.halo.owned]
            loose = find_null_space(operator.core, system.core, fixed, tried, ties=system.ties)
            operator.loose = loose.pins if loose else fixed[:0]

    def _leaves_free(self, stage: Stage, increment: Array, mode: Array) -> bool:
        """A nonlinear term may have no slope here, and yet fix the mode, if only at other sizes."""
        system = self.system
        before, rest = self.raw_residual(stage, increment), system.rest_part[: system.size].copy()
        shift = self.fields.rms(stage.base[0] + increment).max() or 1.0
        change = abs(self.raw_residual(stage, increment + shift * mode) - before)
        if system.ties and not anywhere(system.comm, mode[system.ties.masters].any()):
            change[system.ties.masters] = 0  # see find_null_space
        terms = abs(before) + shift * self.operator.magnitudes(np.ones(system.space.halo.size))
        if anywhere(system.comm, not (change <= 1e-11 * terms).all()):
            return False
        for size in _TRIED_SIZES:
            self.raw_residual(stage, increment + size * shift * mode)
            made = mode * (system.rest_part[: system.size] - rest)
            # Fluxes cancel in the sum, and so does their round-off.
            net, gross, was = self.fields.sums(made, abs(made), abs(mode * rest)).sum(axis=1)
            if abs(net) > 1e-3 * gross + 1e-9 * was:
                return False
        return True

    def _choose_scales(self, stage: Stage, increment: Array) -> None:
        values = stage.base[0] + stage.weights[0] * self._masks[0] * increment
        self.system.prescribe(stage.time, [values])
        sizes, forcing = self.fields.rms(values, self.raw_residual(stage, increment))
        own = self._coupling.diagonal()
        driven = np.nan_to_num(forcing, posinf=0) / np.where(own > 0, own, np.inf)
        sizes = (
            np.maximum(sizes, driven) if self.jacobian.is_stored else np.where(sizes, sizes, driven)
        )
        sizes = np.where(sizes > 0, sizes, self._felt_at(sizes))
        self.sizes = self.floored(np.where(sizes > 0, sizes, sizes.max() or 1.0))
        # Powers of two scale without rounding.
        self.column_scales = _power_of_two(self.sizes)
        # In the norm that a Krylov method reduces, a field with few unknowns counts no less.
        counts = np.array([field.dim() for field in self.fields.spaces])
        terms = self._coupling @ self.column_scales * np.sqrt(counts / counts.max())
        self._row_scales = 1 / _power_of_two(np.where(terms > 0, terms, 1.0))
        self.columns = self.fields.spread(self.column_scales)[: self.system.size]
        self.rows = self.fields.spread(self._row_scales)[: self.system.size]
        self.rows[self.held] = self.columns[self.held] = 0
        # A negative definite block is as good as a positive one, once its sign is turned.
        diagonal = self.operator.diagonal()
        above, below = self.fields.rms(np.maximum(diagonal, 0), np.minimum(diagonal, 0))
        self.signs = np.where(below > above, -1.0, 1.0)
        self.rows *= self.fields.spread(self.signs)[: self.system.size]

    def unscaled(self, scaled: Array) -> Array:
        """A residual without the factors of `rows`."""
        return scaled / np.where(self.rows, self.rows, np.inf)

    def _felt_at(self, sizes: NDArray) -> NDArray[np.float64]:
        """The size at which each field would equal the other fields' terms in some equation."""
        others = (self._coupling @ sizes)[:, None] - self._coupling * sizes
        counts = (self._coupling > 0) & (others > 0)
        ratios = np.where(counts, others / np.where(counts, self._coupling, 1), np.inf)
        return np.nan_to_num(ratios.min(axis=0), posinf=0)

    def floored(self, sizes: NDArray) -> NDArray[np.float64]:
        """The sizes, lifted for a field that is zero but for round-off from the others."""
        if len(sizes) == 1:
            return sizes
        return np.maximum(sizes, _NEGLIGIBLE * self._felt_at(sizes))

    def weigh(self, sizes: NDArray) -> None:
        """Set `row_weights`, which relate each residual to the sizes of the terms in its row."""
        self.sizes = sizes
        terms = routines_for(self.system.space).combination(sizes, self._reach)
        terms += self._storage_terms
        terms[~(terms > 0)] = np.inf
        self.row_weights = np.reciprocal(terms, out=terms)

    def _scale_and_hold(self, damping: float) -> None:
        operator, system = self.operator, self.system
        scales = self.fields.spread(self._row_scales * self.column_scales)[: system.size]
        kept = (abs(operator.diagonal()) * scales)[self.held]
        # A constraint's row has no sign to tell which way its field would move in time.
        moves = (operator.diagonal() != 0) | (sum(self._reach) == 0) if damping else False
        added = np.zeros(system.size) + damping * moves
        if damping:
            self.inertia = self.unscaled(added) / np.where(self.columns, self.columns, np.inf)
        if self.coupled:
            self._describe(self.coupled, added.copy() if damping else None)
        added[self.held] += np.where(kept > 0, kept, 1.0)
        operator.constrain(self.rows, self.columns, added)
        filled = operator.magnitudes(np.ones(system.space.halo.size)).all()
        self.has_empty_rows = anywhere(system.comm, not filled)

    def _describe(self, coupled: Linearization, shift: Array | None) -> None:
        core, size = core_of(self.operator), self.system.core.space.halo.owned
        shift = None if shift is None else shift[:size]
        if isinstance(core, FormOperator) and core.shift is not None:
            lumped = self.rows[:size] * core.shift * self.columns[:size]
            shift = lumped if shift is None else shift + lumped
        scales = np.array([self._row_scales * self.signs, self.column_scales])
        held, pins = self.held, self.null_space.pins if self.null_space else self.held[:0]
        if isinstance(self.operator, BorderedOperator):
            held, pins = (np.union1d(own[own < size], self.operator.loose) for own in (held, pins))
        coupled.changed(scales[:, self.fields.spread_out], held, pins, shift)

    def settle(self, stage: Stage, increment: Array) -> Array:
        """Shift a floating solution to zero mean, and refuse data that admit none."""
        if not self.null_space:
            return increment
        share = self._share_left_over(self.null_space, stage, increment)
        problem = (
            "a field is fixed only up to a constant or a rigid motion, so its sources and fluxes "
            f"must balance, but {100 * share:.2g} % of them are left over"
        )
        if share > _IMBALANCE_REFUSED:
            raise InputError(f"{problem}: balance them, or prescribe a value somewhere")
        if share > _IMBALANCE_WARNED and not self._warned:
            warn(self.system.comm, f"{problem}; that is taken for discretisation error and removed")
            self._warned = True
        values = stage.base[0] + stage.weights[0] * increment
        return increment - self.null_space.mean_part(values) / stage.weights[0]

    def _share_left_over(self, null_space: NullSpace, stage: Stage, increment: Array) -> float:
        self.evaluate_once(stage, increment)
        left = abs(null_space.left_over).max()
        loads = self.raw_residual(stage, -stage.base[0] / stage.weights[0])
        if self.system.ties:  # what passes a curved wall between its nodes is no fault of the data
            left = min(left, abs(null_space.left_over).max())
        round_off = 1e-9 / np.where(self.row_weights > 0, self.row_weights, np.inf)
        weight = null_space.weight_of(abs(np.nan_to_num(loads)) + round_off)
        return left / weight if weight else 0.0


def _same(first: Sequence[float], second: Sequence[float]) -> bool:
    return all(abs(a - b) <= _SAME * abs(a) for a, b in zip(first, second, strict=True))


def _power_of_two(values: NDArray) -> NDArray[np.float64]:
    return np.exp2(np.round(np.log2(values)))
