"""Expressions evaluated with numpy: constants, conditions on midpoints, and monitors."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from parfem.language.names import SCALAR_FUNCTIONS, Names
from parfem.language.syntax import Node

COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_OPERATIONS: dict[str, np.ufunc] = {"+": np.add, "*": np.multiply, "/": np.divide}
_NUMPY_NAMES = {"asin": "arcsin", "acos": "arccos", "atan": "arctan"}
NUMERIC_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{n: getattr(np, _NUMPY_NAMES.get(n, n)) for n in SCALAR_FUNCTIONS if n != "erf"},
    "erf": np.vectorize(math.erf, otypes=[float]),
    "atan2": np.arctan2,
    "mod": lambda a, b: a - b * np.floor(np.divide(a, b)),
    "min": lambda *values: functools.reduce(np.minimum, values),
    "max": lambda *values: functools.reduce(np.maximum, values),
}


class Arithmetic:
    """Evaluates expressions of numbers and definitions. Subclasses know further words.

    A scalar is a numpy number, or an array of them for many points. A vector is a tuple.
    """

    def __init__(self, names: Names) -> None:
        self.names = names

    def constant(self, node: Node) -> float:
        """The finite number that the node stands for."""
        with np.errstate(all="ignore"):
            value = float(self.scalar(node))
        if not math.isfinite(value):
            raise node.error(f"this comes to {value}, but must be a finite number")
        return value

    def scalar(self, node: Node) -> Any:
        value = self.value(node)
        if isinstance(value, tuple) and len(value) == 1:
            (value,) = value
        if isinstance(value, tuple):
            raise node.error("this is a vector, but a scalar is needed; pick one entry with [0]")
        return value

    def condition(self, node: Node) -> Any:
        """Whether, or at which points, a condition holds."""
        test = self.names.unfold(node)
        if test.kind == "compare":
            return self.compare(test.value, *map(self.scalar, test.args))
        if test.kind == "not":
            return np.logical_not(self.condition(test.args[0]))
        if test.kind in ("and", "or"):
            join = np.logical_and if test.kind == "and" else np.logical_or
            return functools.reduce(join, map(self.condition, test.args))
        raise node.error("a condition is needed here, such as x < 0.5")

    def compare(self, symbol: str, left: Any, right: Any) -> Any:
        return COMPARISONS[symbol](left, right)

    def value(self, node: Node) -> Any:
        if node.kind in ("compare", "and", "or", "not"):
            return np.multiply(self.condition(node), 1.0)
        if node.kind == "number":
            return np.float64(node.value)
        if node.kind == "name":
            return self.name(node)
        if node.kind == "call":
            return self.call(node)
        if node.kind == "vector":
            return tuple(map(self.value, node.args))
        if node.kind == "index":
            return functools.reduce(self._entry, node.args[1:], self.value(node.args[0]))
        if node.kind == "power":
            return np.power(*map(self.scalar, node.args))
        if node.kind == "neg":
            return _combine(node, np.multiply, -1.0, self.value(node.args[0]))
        if node.kind not in ("sum", "product"):
            raise node.error("a number is needed here")
        total = self.value(node.args[0])
        for place, operand in enumerate(node.args[1:], 1):
            symbol = "+" if node.kind == "sum" else node.value[place]
            value = self.scalar(operand) if symbol == "/" else self.value(operand)
            vectors = isinstance(total, tuple) + isinstance(value, tuple)
            if vectors == (1 if symbol == "+" else 2):
                raise node.error("the shapes do not fit; pick entries with [0], or use dot(a, b)")
            total = _combine(node, _OPERATIONS[symbol], total, value)
        return total

    def _entry(self, vector: Any, index: Node) -> Any:
        entries = vector if isinstance(vector, tuple) else (vector,)
        return entries[whole_index(self.names, index, len(entries))]

    def name(self, node: Node) -> Any:
        if self.names.is_built_in(node, "pi"):
            return np.float64(math.pi)
        body = self.names.unfold(node)
        if body is node:
            raise node.error(f"{node.value!r} is not a constant, but one is needed here")
        return self.value(body)

    def call(self, node: Node) -> Any:
        word = node.value
        if function := self.names.tables.get(word) or NUMERIC_FUNCTIONS.get(word):
            return function(*map(self.scalar, node.args))
        if word == "where":
            holds = self.condition(node.args[0])
            return _combine(
                node, lambda a, b: np.where(holds, a, b), *map(self.value, node.args[1:])
            )
        if word == "norm":
            vector = self.value(node.args[0])
            return np.sqrt(_total(_combine(node, np.multiply, vector, vector)))
        if word in ("dot", "inner"):
            left, right = map(self.value, node.args)
            if word == "inner" or _rank(left) == _rank(right) <= 1:
                return _total(_combine(node, np.multiply, left, right))
        raise node.error(f"{word}(...) cannot be used here, where plain numbers are combined")


def whole_index(names: Names, node: Node, length: int) -> int:
    """The value of an index into `length` entries."""
    index = Arithmetic(names).constant(node)
    if index not in range(length):
        raise node.error(f"the index must be a whole number from 0 to {length - 1}")
    return int(index)


def _combine(node: Node, action: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    lengths = {len(value) for value in (left, right) if isinstance(value, tuple)}
    if not lengths:
        return action(left, right)
    if len(lengths) > 1:
        raise node.error(f"vectors of {min(lengths)} and {max(lengths)} entries do not combine")
    sides = [side if isinstance(side, tuple) else (side,) * max(lengths) for side in (left, right)]
    return tuple(_combine(node, action, a, b) for a, b in zip(*sides, strict=True))


def _total(value: Any) -> Any:
    return sum(map(_total, value)) if isinstance(value, tuple) else value


def _rank(value: Any) -> int:
    return 1 + _rank(value[0]) if isinstance(value, tuple) else 0
