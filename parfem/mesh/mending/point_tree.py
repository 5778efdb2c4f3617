"""Which of many points lie in which of many boxes, however long, thin or slanted those are."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_BOXES_AT_ONCE = 2048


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


class PointTree:
    """The points, halved again and again across their longest extent."""

    def __init__(self, points: NDArray) -> None:
        self._count = len(points)
        self._levels: list[tuple[NDArray, NDArray]] = []  # each branch's centre and reach
        # Points are repeated up to a power of two, so that a level is one array.
        order = np.arange(1 << (self._count - 1).bit_length())[None]
        while self._count:
            held = points.T[:, order % self._count]
            lower, upper = held.min(axis=2).T, held.max(axis=2).T
            self._levels.append(((lower + upper) / 2, (upper - lower) / 2))
            if not (half := order.shape[1] // 2):
                break
            along = held[(upper - lower).argmax(axis=1), np.arange(len(order))]
            order = np.take_along_axis(order, along.argpartition(half), axis=1).reshape(-1, half)
        self._leaves = order.ravel()

    def within(self, boxes: Boxes) -> Iterator[tuple[NDArray, NDArray]]:
        """Batch by batch, the pairs (box, point in it)."""
        reaches = boxes.reaches()
        for start in range(0, len(reaches) if self._count else 0, _BOXES_AT_ONCE):
            box = np.arange(start, min(start + _BOXES_AT_ONCE, len(reaches)))
            branch = np.zeros(len(box), dtype=np.int64)
            for depth, (centres, extents) in enumerate(self._levels):
                if depth:
                    box, branch = box.repeat(2), (2 * branch[:, None] + [0, 1]).ravel()
                apart, extent = centres[branch] - boxes.centres[box], extents[branch]
                near = np.flatnonzero((np.abs(apart) <= extent + reaches[box]).all(axis=1))
                box, branch = box[near], branch[near]
                sides = boxes.directions[box]
                gaps = np.abs(np.einsum("psa,pa->ps", sides, apart[near]))
                gaps -= np.einsum("psa,pa->ps", np.abs(sides), extent[near])
                near = (gaps <= boxes.halves[box]).all(axis=1)
                box, branch = box[near], branch[near]
            original = self._leaves[branch] < self._count
            yield box[original], self._leaves[branch[original]]
