"""Which of many points lie in which of many boxes, however long, thin or slanted those are."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_BOXES_AT_ONCE = 2048
# The test along a box's own sides is dear, and only slanted boxes need it before the leaves.
_LEVELS_BETWEEN_FULL_TESTS = 4


@dataclass(frozen=True)
class Boxes:
    centres: NDArray[np.float64]  # [box][axis]
    directions: NDArray[np.float64]  # [box][side][axis]: unit vectors along the sides
    halves: NDArray[np.float64]  # [box][side]: half of each side's length

    @classmethod
    def around(cls, clouds: NDArray, swelling: float, margins: NDArray) -> "Boxes":
        """A box along the principal axes of each of [cloud][point][axis]."""
        means = clouds.mean(axis=1)
        arms = clouds - means[:, None]
        axes = np.linalg.eigh(arms.transpose(0, 2, 1) @ arms)[1]
        along = arms @ axes
        lower, upper = along.min(axis=1), along.max(axis=1)
        centres = means + np.einsum("bas,bs->ba", axes, lower + upper) / 2
        halves = swelling * (upper - lower) / 2 + margins[:, None]
        return cls(centres, axes.transpose(0, 2, 1), halves)

    def reaches(self) -> NDArray[np.float64]:
        """How far each box extends from its centre along each axis."""
        return np.einsum("bsa,bs->ba", np.abs(self.directions), self.halves)

    def meet(self, chosen: NDArray, apart: NDArray, extents: NDArray) -> NDArray[np.bool_]:
        """Whether no side of each chosen box parts it from an upright one, given by [axis][box]."""
        sides = self.directions[chosen]
        gaps = abs(np.einsum("bsa,ab->sb", sides, apart))
        gaps -= np.einsum("bsa,ab->sb", abs(sides), extents)
        return (gaps <= self.halves[chosen].T).all(axis=0)


class PointTree:
    """The points, halved again and again across their longest extent."""

    def __init__(self, points: NDArray) -> None:
        self._count = len(points)
        self._levels: list[tuple[NDArray, NDArray]] = []  # centres and reaches, by [axis][branch]
        # Points are repeated up to a power of two, so that a level is one array.
        order = np.arange(1 << (self._count - 1).bit_length())[None]
        while self._count:
            held = points.T[:, order % self._count]
            lower, upper = held.min(axis=2), held.max(axis=2)
            self._levels.append(((lower + upper) / 2, (upper - lower) / 2))
            if not (half := order.shape[1] // 2):
                break
            along = held[(upper - lower).argmax(axis=0), np.arange(len(order))]
            order = np.take_along_axis(order, along.argpartition(half), axis=1).reshape(-1, half)
        self._leaves = order.ravel()

    def within(self, boxes: Boxes) -> Iterator[tuple[NDArray, NDArray]]:
        """Batch by batch, the pairs (box, point in it)."""
        middles, reaches = boxes.centres.T.copy(), boxes.reaches().T.copy()
        count = len(boxes.centres) if self._count else 0
        for start in range(0, count, _BOXES_AT_ONCE):
            box = np.arange(start, min(start + _BOXES_AT_ONCE, count))
            branch = np.zeros(len(box), dtype=np.int64)
            for depth, (centres, extents) in enumerate(self._levels):
                if depth:
                    box, branch = np.tile(box, 2), np.concatenate([2 * branch, 2 * branch + 1])
                apart = centres.take(branch, axis=1) - middles.take(box, axis=1)
                extent = extents.take(branch, axis=1)
                near = np.flatnonzero(
                    (abs(apart) <= extent + reaches.take(box, axis=1)).all(axis=0)
                )
                if (len(self._levels) - 1 - depth) % _LEVELS_BETWEEN_FULL_TESTS == 0:
                    near = near[boxes.meet(box[near], apart[:, near], extent[:, near])]
                box, branch = box[near], branch[near]
            original = self._leaves[branch] < self._count
            yield box[original], self._leaves[branch[original]]
