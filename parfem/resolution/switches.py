"""The times at which data jump or bend, found by interval arithmetic and bisection."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from parfem.resolution.signals import Signal, is_timed

Array = NDArray[np.float64]
_JUMPS = ("lt", "le", "gt", "ge", "floor")
_BENDS = ("abs", "min_value", "max_value")
_PARTS = 8
_MOST_INTERVALS = 1 << 18
_SHORTEST_WINDOW = 1e-10  # of the run


def switch_times(signal: Signal, first: Array, last: Array, precision: float) -> tuple[Array, bool]:
    """Those within the intervals, and whether they were few enough to find them all."""
    formula = signal.formula
    timed = formula.depending_on(lambda variable: is_timed(variable.term))
    spread = formula.depending_on(
        lambda v: not is_timed(v.term) and np.ptp(signal.ranges.get(v, (0, 1))) > 0
    )
    watched = [
        k
        for k, step in enumerate(formula.steps)
        if timed[k] and (step.operation in _JUMPS or (step.operation in _BENDS and not spread[k]))
    ]
    found, is_whole, shortest = [np.zeros(0)], True, _SHORTEST_WINDOW * (last[-1] - first[0])
    while watched and len(first):
        sides = _sides(signal, watched, np.r_[first, first, last], np.r_[first, last, last])
        at_first, within, at_last = np.split(sides, 3, axis=1)
        turns, lengths = (at_first != at_last).any(axis=0), last - first
        may_turn_twice = (within != at_first).any(axis=0) & ~turns & (lengths > shortest)
        found.append(last[turns & (lengths <= precision)])
        open_ = (turns & (lengths > precision)) | may_turn_twice
        if open_.sum() > _MOST_INTERVALS:
            is_whole, open_ = False, open_ & turns & (np.cumsum(turns) <= _MOST_INTERVALS)
        edges = np.linspace(first[open_], last[open_], _PARTS + 1)
        first, last = edges[:-1].ravel(), edges[1:].ravel()
    return np.sort(np.concatenate(found)), is_whole


def _sides(signal: Signal, watched: list[int], first: Array, last: Array) -> Array:
    """Rows that stay the same over an interval unless one of the watched steps switches in it."""
    values, rows = signal.steps(first, last), list[Any]()
    for number in watched:
        operation, operands = signal.formula.steps[number]
        if operation in _JUMPS:
            rows += values[number]
        else:
            a, b = values[operands[0]], (0, 0) if operation == "abs" else values[operands[1]]
            rows += [a[0] > b[1], a[1] > b[0]]
    return np.nan_to_num([np.broadcast_to(row, first.shape) for row in rows])
