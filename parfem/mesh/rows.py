"""Find equal or joined rows of an integer table, which is how cells learn what they share."""

import numpy as np
from numpy.typing import NDArray

_KEY_LIMIT = 2**63 - 1


def row_keys(rows: NDArray) -> NDArray[np.int64]:
    """One integer for each row of non-negative integers, ordered as the rows are."""
    keys = rows[:, 0].astype(np.int64)
    for column in rows.T[1:]:
        span = int(column.max(initial=0)) + 1
        if (int(keys.max(initial=0)) + 1) * span > _KEY_LIMIT:
            keys = np.unique(keys, return_inverse=True)[1].astype(np.int64)
        if (int(keys.max(initial=0)) + 1) * span > _KEY_LIMIT:
            column, span = np.unique(column, return_inverse=True)[1], len(column)
        keys *= span
        keys += column
    return keys


def number_rows(rows: NDArray) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Number the distinct rows in sorted order: (each row's number, a first row with each)."""
    _, first, numbers = np.unique(row_keys(rows), return_index=True, return_inverse=True)
    return numbers, first


def twin_rows(rows: NDArray) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The indices (first, second) of equal rows. A row found k times gives a chain of k - 1."""
    keys = row_keys(rows)
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    equal = np.flatnonzero(keys[1:] == keys[:-1])
    return order[equal], order[equal + 1]


def entity_rows(corners: NDArray, local_corners: NDArray) -> NDArray:
    """The sorted corners of each entity of each cell, a row for each, cell by cell."""
    rows = corners[:, local_corners].reshape(-1, local_corners.shape[1])
    if (rows[:, 1:] < rows[:, :-1]).any():
        rows.sort(axis=1)
    return rows


def matches(
    left: NDArray, right: NDArray, is_sorted: bool = False
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """All pairs of indices (i, j) with `left[i] == right[j]`."""
    order = None if is_sorted else np.argsort(right, kind="stable")
    ordered = right if order is None else right[order]
    begin = np.searchsorted(ordered, left, side="left")
    counts = np.searchsorted(ordered, left, side="right") - begin
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    places = np.repeat(begin, counts) + within
    return np.repeat(np.arange(len(left)), counts), places if order is None else order[places]


def least_joined(count: int, first: NDArray, second: NDArray) -> NDArray[np.int64]:
    """For each number below `count`, the least that a chain of these pairs leads to."""
    least = np.arange(count)
    while (least[first] != least[second]).any():
        np.minimum.at(least, first, least[second])
        np.minimum.at(least, second, least[first])
    return least
