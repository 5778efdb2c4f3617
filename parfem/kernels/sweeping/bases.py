"""A scalar element's basis at a rule's points, as a plan of small matrix products.

On quadrilaterals and hexahedra each product runs along one axis. A simplex has one axis.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import basix
import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from parfem.kernels.pointwise import Span
from parfem.mesh.reference import DIMENSIONS, is_simplex

Derivative = tuple[int, ...]  # how often along each reference axis
Product = tuple[Derivative, ...]  # of one basis function's derivatives; a diagonal needs two
NODES = ("nodes",)


class Rule:
    """Basix's rule of a degree. On tensor cells the last axis runs fastest."""

    def __init__(self, cell_type: str, degree: int) -> None:
        self.is_tensor = not is_simplex(cell_type)
        self.axes = DIMENSIONS[cell_type] if self.is_tensor else 1
        shape = basix.CellType["interval" if self.is_tensor else cell_type]
        self.points, weights = map(np.asarray, basix.make_quadrature(shape, degree))
        order = np.argsort(self.points[:, 0]) if self.is_tensor else np.arange(len(weights))
        self.points = self.points[order]
        self.weights = reduce(np.multiply.outer, [weights[order]] * self.axes).ravel()


@dataclass(frozen=True, eq=False)
class Sweep:
    """target[b, :, a] = matrix @ source[b, :, a]. Arrays are named by keys."""

    source: tuple
    target: tuple
    matrix: NDArray
    before: int
    after: int

    @property
    def lines(self) -> int:
        return self.before * self.after


class Basis:
    """`order` lists the element's nodes as the sweeps want them."""

    def __init__(self, element: Any, rule: Rule) -> None:
        self._element, self._rule = element.basix_element, rule
        nodes = np.asarray(self._element.points)
        self.order = np.arange(len(nodes))
        if rule.is_tensor:
            self.order = np.lexsort(nodes.round(12).T[::-1])
            self._line = nodes[self.order[: element.degree + 1], -1]

    def plan(self, wanted: Iterable[Product]) -> list[Sweep]:
        """From `NODES` to an array at the points for each product, which is its key."""
        wanted = sorted(set(wanted))
        plans = [self._from_nodes(wanted)]
        rule, are_single = self._rule, all(len(product) == 1 for product in wanted)
        if rule.is_tensor and are_single and len(rule.points) >= len(self._line):
            plans.append(self._by_collocation(wanted))
        return min(plans, key=lambda plan: sum(s.lines * s.matrix.size for s in plan))

    def _from_nodes(self, wanted: list[Product]) -> list[Sweep]:
        rule, sweeps = self._rule, {}
        for product in wanted:
            source: tuple = NODES
            for axis in range(rule.axes):
                so_far = ("partly", *(derivative[: axis + 1] for derivative in product))
                target = product if axis == rule.axes - 1 else so_far
                matrix = math.prod(self._table(derivative, axis) for derivative in product)
                assert isinstance(matrix, np.ndarray)
                before, after = len(matrix) ** axis, matrix.shape[1] ** (rule.axes - 1 - axis)
                sweeps[target], source = Sweep(source, target, matrix, before, after), target
        return list(sweeps.values())

    def _by_collocation(self, wanted: list[Product]) -> list[Sweep]:
        """The values at the points determine their derivatives there."""
        axes, points = self._rule.axes, self._rule.points[:, 0]
        values = ((0,) * axes,)
        sweeps = {sweep.target: sweep for sweep in self._from_nodes([values])}
        for (derivative,) in wanted:
            source = values
            for axis in np.flatnonzero(derivative).tolist():
                target = (derivative[: axis + 1] + (0,) * (axes - 1 - axis),)
                lines = len(points) ** axis, len(points) ** (axes - 1 - axis)
                matrix = _lagrange(points, points, derivative[axis])
                sweeps[target], source = Sweep(source, target, matrix, *lines), target
        return list(sweeps.values())

    def _table(self, derivative: Derivative, axis: int) -> NDArray:
        if self._rule.is_tensor:
            return _lagrange(self._line, self._rule.points[:, 0], derivative[axis])
        return tabulated(self._element, derivative, self._rule.points)


def tabulated(element: Any, derivative: Derivative, points: NDArray) -> NDArray:
    """A derivative of a Basix element, as [point][node]."""
    table = np.asarray(element.tabulate(sum(derivative), points))
    return table[basix.index(*derivative), :, :, 0]


def _lagrange(nodes: NDArray, points: NDArray, derivative: int) -> NDArray:
    coefficients = np.linalg.inv(legendre.legvander(2 * nodes - 1, len(nodes) - 1))
    return legendre.legval(2 * points - 1, legendre.legder(coefficients, derivative, 2)).T


def scalar_parts(element: Any, offset: int = 0) -> list[tuple[Any, Span]]:
    """For each component of an element, its scalar element and its places among the unknowns."""
    if element.is_mixed:
        starts = np.cumsum([offset, *(sub.dim for sub in element.sub_elements)]).tolist()
        pairs = zip(element.sub_elements, starts, strict=False)
        return [part for sub, start in pairs for part in scalar_parts(sub, start)]
    scalar, count = (element.sub_elements or [element])[0], element.reference_value_size
    return [(scalar, Span(offset + k, count, scalar.dim)) for k in range(count)]
