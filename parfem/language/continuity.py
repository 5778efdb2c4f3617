"""Whether the branches of a `where` meet, so that it has a kink and no jump."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from parfem.language.arithmetic import Arithmetic
from parfem.language.names import COORDINATES, Names
from parfem.language.syntax import Node
from parfem.parallel.errors import InputError

_LINES = 600
_DECADES = 12  # on either side of 1, over which the variables are tried
_HALVINGS = 200
_NEARBY = 1e-3
_LARGEST_GAP = 1e-5  # of what the branches change by nearby


def branches_meet(names: Names, choice: Node) -> bool:
    """Found by following random lines in the fields, x, y, z and t to where the condition turns."""
    reached = [node for node in names.reach(choice) if node.kind == "name"]
    words = sorted(
        {
            n.value
            for n in reached
            if n.value in names.fields or names.is_built_in(n, *COORDINATES, "t")
        }
    )
    tables = [found for n in reached if isinstance(found := names.definitions.get(n.value), dict)]
    regions = {region for table in tables for region in table} or {""}
    try:
        with np.errstate(all="ignore"):
            return all(_meet(_AtPoints(names, words, region), choice) for region in regions)
    except (InputError, KeyError):  # a derivative or the like, or regions that do not line up
        return False


class _AtPoints(Arithmetic):
    def __init__(self, names: Names, words: list[str], region: str) -> None:
        super().__init__(names)
        self.words, self._region = words, region
        self._points = np.zeros((len(words), _LINES))

    def at(self, points: NDArray) -> "_AtPoints":
        self._points = points
        return self

    def name(self, node: Node) -> Any:
        if node.value in self.words:
            return self._points[self.words.index(node.value)]
        table = self.names.definitions.get(node.value)
        return self.value(table[self._region]) if isinstance(table, dict) else super().name(node)


def _meet(numbers: _AtPoints, choice: Node) -> bool:
    condition, *branches = choice.args
    random, shape = np.random.default_rng(0), (2, len(numbers.words), _LINES)
    inside, outside = random.choice([-1, 1, 1], shape) * 10 ** random.uniform(
        -_DECADES, _DECADES, shape
    )
    # Half of the lines keep to moderate values, at which no term drowns the others.
    inside[:, ::2], outside[:, ::2] = (np.cbrt(np.cbrt(p[:, ::2])) for p in (inside, outside))
    first = numbers.at(inside).condition(condition)
    turns = first != numbers.at(outside).condition(condition)
    if not np.any(turns):
        return False
    for _ in range(_HALVINGS):
        middle = (inside + outside) / 2
        same = numbers.at(middle).condition(condition) == first
        inside, outside = np.where(same, middle, inside), np.where(same, outside, middle)

    def values(points: NDArray) -> NDArray:
        return np.array([numbers.at(points).scalar(branch) + 0 * points[0] for branch in branches])

    # Each branch is taken on its own side, beyond which it may have no value.
    yes, no = (
        values(np.where(first, inside, outside))[0],
        values(np.where(first, outside, inside))[1],
    )
    away = _NEARBY * np.maximum(abs(inside), 1e-9)
    shifts = random.uniform(-1, 1, (4, *away.shape)) * away
    changes = [abs(values(inside + shift) - [yes, no]) for shift in (*shifts, *-shifts)]
    allowed = _LARGEST_GAP * np.nan_to_num(changes).max(axis=(0, 1)) + 1e-12 * abs(yes)
    tried = turns & np.isfinite(yes - no)
    return bool(tried.any() and (abs(yes - no) <= allowed)[tried].all())
