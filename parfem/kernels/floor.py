"""The floor function, which UFL lacks."""

from typing import Any

import ufl
from ufl.mathfunctions import MathFunction


class Floor(MathFunction):
    """UFL's algorithms take it for a plain MathFunction, so it needs no place in their tables."""

    __slots__ = ()

    def __init__(self, argument: Any) -> None:
        super().__init__("floor", ufl.as_ufl(argument))

    def _ufl_expr_reconstruct_(self, argument: Any) -> "Floor":
        return Floor(argument)

    def derivative(self) -> Any:
        return ufl.zero()
