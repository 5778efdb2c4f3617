"""Two fields that make one equation of fourth order. All of it is collective.

Scaled, the pair is [[M, B], [-C, M]]. With B + C added to the last M it takes one solve with M + C
and one with M + B, and where B = C the eigenvalues lie between 1/2 and 1. This is Axelsson's PRESB.
"""

import math
from functools import partial

import numpy as np

from parfem.fem.forms.constant import Constant
from parfem.linear.blocks.inverse import Inverse, Problem
from parfem.linear.blocks.linearization import Linearization
from parfem.linear.blocks.recognition import MASS, STIFFNESS, FourthOrder
from parfem.linear.matrix_free.operator import FormOperator
from parfem.linear.matrix_free.quick import by_few_points
from parfem.linear.operator import Array
from parfem.linear.selection import Traits

_STIFFEST = 30  # with no second mass: the stiffness, over the square of the nodes along a side


class FourthOrderBlock:
    def __init__(
        self, system: Linearization, pair: FourthOrder, traits: Traits, prefix: str
    ) -> None:
        self._system, terms = system, system.terms
        self.rows = pair.fields
        self._is_crossed = pair.rows != pair.fields
        self._space = space = terms.fields.spaces[pair.fields[0]].collapse()
        (r, s), (x, y) = pair.rows, pair.fields
        parts = [
            terms.between(*block)
            for block in [(r, x, MASS), (s, y, MASS), (r, y, STIFFNESS), (s, x, STIFFNESS)]
        ]
        self._parts = [
            FormOperator(by_few_points(terms.form(p, space), space), space) for p in parts
        ]
        self._weights = [Constant(terms.mesh, 0.0) for _ in range(2)]
        self._inverses = []
        for weight, stiffness in zip(self._weights, parts[2:], strict=True):
            factors = parts[0] | {key: weight * factor for key, factor in stiffness.items()}
            self._inverses.append(
                Inverse(Problem(partial(terms.form, factors), space), traits, prefix)
            )

    def update(self) -> None:
        system, space = self._system, self._space
        for part in self._parts:
            part.changed()
        first, second, onward, back = (np.float64(system.total(p.diagonal())) for p in self._parts)
        if not second:
            stiffness = _STIFFEST * space.dim() ** (2 / space.mesh.tdim)
            second = -onward * back / first / stiffness**2
        self._unit = math.copysign(math.sqrt(abs(back * first / (onward * second))), onward * first)
        self._ratio = first / (second * self._unit)
        self._weights[0].assign(self._unit)
        self._weights[1].assign(math.copysign(self._ratio, first * back))
        self._held = [system.held(field) for field in self.rows]
        for inverse in self._inverses:
            inverse.update(self._held[0] & self._held[1])
        if space.ufl_element().degree == 1:
            self._parts[0].matrix()

    def apply(self, right: Array, out: Array) -> None:
        f, g = right.reshape(2, -1)[:: -1 if self._is_crossed else 1]
        x, y = out.reshape(2, -1)
        self._inverses[1].apply(f - self._ratio * g, x)
        left = f.copy()
        self._parts[0].apply(x, left, -1.0, add=True)
        self._inverses[0].apply(left, y)
        x += y
        y *= self._unit
        x[self._held[0]] = y[self._held[1]] = 0
