"""Terms that are assembled once, and again only when the user changes their data."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_coefficients, extract_constants

from parfem.fem.forms.constant import Time, TimeFunction, UniformValue
from parfem.fem.forms.delta import PointWeights
from parfem.fem.function import Function
from parfem.linear.bordered.operator import core_of
from parfem.linear.operator import Array, Operator

Expr = ufl.core.expr.Expr


class Watch:
    """Notices when the user changes the constants and functions in some expressions."""

    def __init__(self, expressions: Iterable[Any], ignored: Sequence[Function] = ()) -> None:
        expressions = list(expressions)
        functions = dict.fromkeys(f for e in expressions for f in extract_coefficients(e))
        constants = dict.fromkeys(c for e in expressions for c in extract_constants(e))
        self.points = [f for f in functions if isinstance(f, PointWeights)]
        constants |= {c: None for point in self.points for c in point.constants}
        self.functions = [
            f
            for f in functions
            if f not in self.points and all(f.array is not u.array for u in ignored)
        ]
        self._constants = [c for c in constants if not isinstance(c, Time | TimeFunction)]
        self._seen = [values.copy() for values in self._values()]

    def _values(self) -> list[Array]:
        owned = [f.array[: f.space.halo.owned] for f in self.functions]
        return owned + [constant.value for constant in self._constants]

    def differs(self) -> bool:
        """Whether anything differs on this rank since `changed` was last called."""
        return not all(map(np.array_equal, self._seen, self._values()))

    def changed(self) -> bool:
        """As `differs`, and take note of the present values."""
        if not self.differs():
            return False
        self._seen = [values.copy() for values in self._values()]
        return True


class Stored:
    """Terms that are assembled once, and then only scaled by a function of time. Collective."""

    def __init__(self, integrals: list, factor: Expr | None, build: Callable[[], Any]) -> None:
        self._factor = None if factor is None else UniformValue(factor)
        self.build, self.is_constant = build, factor is None
        self.integrals, self.watch = integrals, Watch(integrals)
        self.value = build()

    @property
    def core(self) -> Operator:
        return core_of(self.value)

    def factor(self) -> float:
        return 1.0 if self._factor is None else self._factor.component(0)
