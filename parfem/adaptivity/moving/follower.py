"""Decide when a run in time needs another mesh, and make it."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from parfem.adaptivity.moving.sizes import Errors, Sizes, mean_edges
from parfem.linear.operator import Array
from parfem.mesh.mesh import Mesh
from parfem.mesh.refining.forest import Forest, Leaves
from parfem.parallel.agreement import anywhere

NOISE = 1e-6  # a relative error that may be the solver's, and is not worth refining for
_AIM = 0.6  # of the tolerance, which leaves room to move
_WASTE = 0.25  # of the tolerance: an error that far fewer cells would do for
_GAIN, _MOST_TRIES = 1.25, 8  # what a further mesh for the same step must bring; how many
_AT_A_POINT, _USUAL_BUDGET = 8, 10_000  # how much finer than a uniform mesh; if none is given
_ALL_WRONG = 0.5  # relative errors end at 1, so above this they cannot show a gain
_FULL = 0.96  # of the budget: what a mesh aims at
_MOST_FITS, _CLOSE = 5, 1.4  # gradings for a mesh; the factor by which the last may be scaled
_SECOND_HAND = 0.25  # of what a state asks for that was only interpolated on this mesh
_STEPS_A_MESH, _STEPS_WITH_ROOM = 8, 3  # aimed at; at most, if half the budget is unused
_FADING = 0.97  # in one step: a squared error that a feature is leaving
_REMEMBERED = ("lead", "steps", "loss", "error", "latest", "inflation", "is_spent")
_LEADS = 0.8, 2.5, 12.0  # cells: the least, the first and the most
_DEAREST = 4.0  # the factor in the error that a longer lead may cost
# A nonlinear front is drawn to where its error is least, and each new mesh makes good what it has
# lost. An error that grew on every mesh would therefore hold it back by ever more.
_DRIFT = 0.25  # the power of the worsening by which the error itself may grow


class Follower:
    """Holds the error to a `tolerance`, or as low as a `budget` of unknowns allows. Collective.

    A mesh is kept until its squared error has grown by 1 / `fraction`, in itself or against the
    best possible. The step that shows this is taken again, on a mesh that suits both its ends.
    """

    def __init__(
        self,
        forest: Forest,
        mesh: Mesh,
        leaves: Leaves,
        count: Callable[[Mesh], int],
        budget: int | None,
        fraction: float,
    ) -> None:
        self.forest, self.mesh, self.leaves = forest, mesh, leaves
        self._count, self._budget, self._unknowns = count, budget or math.inf, count(mesh)
        self._worsening = 1 / math.sqrt(fraction) if fraction else math.inf
        self.lead, self.steps = _LEADS[1], 0  # the latter on this mesh
        self.loss = 1.0  # the error over the least possible: as planned, or the least seen since
        self.error = self.latest = 0.0  # the least on this mesh, and the last
        self.inflation = 1.3  # the cells that a mesh gets for each one asked for
        self.has_point_source = False
        self.is_spent = False  # whether the budget limited this mesh
        self._tries: list[float] = []  # the errors of the meshes that were refused for this step

    def memory(self) -> dict[str, Any]:
        """What a resumed run needs to make the same meshes."""
        return {name: getattr(self, name) for name in _REMEMBERED}

    def recall(self, memory: dict[str, Any]) -> None:
        for name in _REMEMBERED:
            setattr(self, name, memory.get(name, getattr(self, name)))

    def is_full(self) -> bool:
        return self._unknowns > self._budget / 2

    def _affordable(self) -> float:
        return _FULL * self._budget * self.mesh.total_cells / self._unknowns

    def _loss_of(self, errors: Errors, tolerance: float) -> float:
        return errors.total / max(errors.least(self._affordable()), _AIM * tolerance)

    def accepts(self, errors: Errors, tolerance: float, is_linear: bool) -> bool:
        """Whether the mesh serves a solution with these errors."""
        loss, is_new = self._loss_of(errors, tolerance), bool(self._tries)
        if errors.total <= tolerance:
            is_finer = self.mesh.total_cells > 2 * self.forest.first.total_cells
            is_wasteful = is_finer and errors.total < _WASTE * tolerance
            serves = not (is_wasteful and self.steps >= _STEPS_A_MESH)
        else:
            serves = self.is_spent and loss <= self._worsening * self.loss
            if self.steps and self.error:
                # Ripples that a feature leaves in coarse cells raise the least error too.
                growth = errors.total / self.error
                serves &= growth <= self._worsening
                serves &= is_linear or min(loss / self.loss, growth) <= self._worsening**_DRIFT
            serves &= self.is_full() or self._budget == math.inf or self.steps < _STEPS_WITH_ROOM
            # Where the solution is singular, finer cells do not bring what they promise.
            is_stuck = is_new and self.is_spent and errors.total * _GAIN > self._tries[-1]
            serves |= is_stuck and (self.is_full() or errors.total < _ALL_WRONG)
            serves |= len(self._tries) >= _MOST_TRIES
        if not serves or self._unknowns > self._budget:
            self._tries.append(errors.total)
            return False
        self.is_spent |= errors.total > tolerance
        self.loss = loss if is_new else min(self.loss, loss)
        self.error = min(self.error, errors.total) if self.steps else errors.total
        self.steps, self.latest, self._tries = self.steps + 1, errors.total, []
        return True

    def start_anew(self) -> None:
        """The errors to come are of another kind than those so far."""
        self.steps, self.loss = 0, 1.0

    def adapt(self, errors: Sequence[Errors], tolerance: float, is_carried: bool) -> None:
        """Go on to a mesh for all these errors: last the latest, first maybe a carried state's."""
        if self.steps:
            pace = np.clip(self.steps / _STEPS_A_MESH, 0.5, 2) ** 0.5
            self.lead = float(np.clip(self.lead / pace, _LEADS[0], _LEADS[2]))
        wake = (errors[-1].squares < _FADING * errors[0].squares) & bool(self.steps)
        room = self._affordable()
        needs = [own.cells_for(_AIM * tolerance) for own in errors]
        demands = [own.counts(min(need, room)) for own, need in zip(errors, needs, strict=True)]
        if len(self._tries) > 1 and is_carried:
            demands[0] *= _SECOND_HAND
        self.is_spent = bool(max(needs) > room)
        if self.has_point_source:
            demands = self._limited(demands)
        least = _DEAREST ** (-self.mesh.tdim / errors[-1].order)
        while True:
            sizes = Sizes(self.mesh, self.lead, wake)
            scale, counts = self._fitted(sizes, demands, 1.0, room / self.inflation)
            if scale * self.inflation >= least or self.lead == _LEADS[0]:
                break
            self.lead = max(self.lead / 2, _LEADS[0])
        while True:
            self.is_spent |= scale < 1
            bisections = sizes.bisections(counts if scale else np.minimum(counts, 1))
            growth = self.forest.changed(self.mesh, self.leaves, bisections)
            excess = _FULL * growth.total_cells / room
            if scale and (asked := sizes.cells(counts)) > room / self.inflation / 2:
                self.inflation = growth.total_cells / asked
            if excess <= 1 or not scale:
                mesh, leaves = growth.mesh()
                if (excess := (unknowns := self._count(mesh)) / self._budget) <= 1 or not scale:
                    break
            scale *= (_FULL / excess) ** 1.3 if scale > 1e-3 else 0
            scale, counts = self._fitted(sizes, demands, scale, room / self.inflation)
        self.loss = self._loss_of(errors[-1], tolerance) / (errors[-1].total or 1)
        self.loss *= errors[-1].after(self.mesh, counts)
        self.mesh, self.leaves, self._unknowns = mesh, leaves, unknowns
        self.steps = 0

    def _limited(self, demands: list[Array]) -> list[Array]:
        """A point source would draw ever smaller cells, and if it moves, ever shorter steps."""
        mesh, extent = self.mesh, np.ptp(self.mesh.bounds, axis=0).max()
        unknowns = _USUAL_BUDGET if self._budget == math.inf else self._budget
        most = unknowns * (_AT_A_POINT * mean_edges(mesh) / extent) ** mesh.tdim
        self.is_spent |= anywhere(mesh.comm, (np.array(demands) > most).any())
        return list(np.minimum(demands, most))

    def _fitted(
        self, sizes: Sizes, demands: list[Array], scale: float, room: float
    ) -> tuple[float, Array]:
        """The share of the demands, up to `scale`, that so many cells can meet; and those."""
        most = scale
        for _ in range(_MOST_FITS):
            counts = sizes.graded([scale * demand for demand in demands])
            if not scale:
                return scale, counts
            share = sizes.share_within(counts, room, most / scale)
            scale *= share
            if 1 / _CLOSE < share < _CLOSE:
                break
        return scale, share * counts
