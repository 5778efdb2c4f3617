"""Limits that a field's nodal values stay within."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from numpy.typing import NDArray
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from parfem.fem.forms.lowering import components_of, with_shape
from parfem.fem.function import Function
from parfem.linear.field_norms import Fields
from parfem.linear.operator import Array
from parfem.parallel.agreement import anywhere
from parfem.parallel.errors import InputError

Expr = Any  # UFL attaches its operators at run time, unseen by type checkers
# A pair (lower, upper) for all fields, or for each field a pair or None.
Limits = Sequence[Any] | None


class Bounds:
    """`lower` and `upper` are over the owned unknowns."""

    def __init__(self, pairs: NDArray, fields: Fields) -> None:
        self.pairs, self._fields, self._comm = pairs, fields, fields.space.mesh.comm
        self.lower, self.upper = (
            fields.spread(side)[: fields.space.halo.owned] for side in pairs.T
        )

    @classmethod
    def of(cls, limits: Limits, fields: Fields) -> "Bounds | None":
        """None if nothing is limited."""
        if limits is None:
            return None
        try:
            each = [limits] * len(fields) if all(map(np.isscalar, limits)) else limits
            pairs = np.array([(-math.inf, math.inf) if p is None else p for p in each], dtype=float)
        except (TypeError, ValueError):
            pairs = np.zeros(0)
        if pairs.shape != (len(fields), 2) or not (pairs[:, 0] < pairs[:, 1]).all():
            raise InputError(
                f"bounds = {limits!r}: give (lower, upper) with the lower one less, or a list "
                f"with that or None for each of the {len(fields)} field(s)"
            )
        return cls(pairs, fields) if np.isfinite(pairs).any() else None

    def between_nodes(self, integrand: Expr, u: Function) -> Expr:
        """Roots take values within the bounds, which a high degree leaves between nodes."""
        values, pairs = components_of(u), self.pairs[self._fields.of_components].tolist()
        for k, (scalar, (lower, upper)) in enumerate(zip(u.space.scalars, pairs, strict=True)):
            for limit, keep in ((lower, ufl.max_value), (upper, ufl.min_value)):
                if scalar.nodes.degree > 1 and math.isfinite(limit):
                    values[k] = keep(values[k], limit)
        within = {ufl.grad(u): ufl.grad(u), u: with_shape(values, u.ufl_shape)}
        roots = [
            node
            for node in unique_pre_traversal(integrand)
            if isinstance(node, classes.Sqrt | classes.Power)
            and not isinstance(node.ufl_operands[-1], classes.IntValue)
        ]
        return ufl.replace(integrand, {root: ufl.replace(root, within) for root in roots})

    def clipped(self, values: Array) -> Array:
        return np.clip(values, self.lower, self.upper)

    def excess(self, values: Array, sizes: NDArray) -> Array:
        """How far each value lies outside, against the size of its field."""
        return abs(values - self.clipped(values)) / self._fields.spread(sizes)[: len(values)]

    def are_passed(self, values: Array, sizes: NDArray, slack: float) -> bool:
        """Whether a value lies outside by more than this share of its field's size. Collective."""
        return anywhere(self._comm, (self.excess(values, sizes) > slack).any())

    def refuse_outside(self, values: Array, among: NDArray | slice, kind: str) -> None:
        """Raise an InputError if one of these values, which are data, lies outside. Collective."""
        excess, sizes = np.zeros(len(self.lower)), self._fields.rms(values)[0]
        excess[among] = self.excess(values, np.where(sizes > 0, sizes, 1))[among]
        if anywhere(self._comm, (excess > 1e-9).any()):
            raise InputError(
                f"the {kind} value of {self._fields.where_largest(excess)} lies outside the "
                "field's bounds; correct the one or the other"
            )

    def resisting(self, values: Array, push: Array, near: Array) -> NDArray[np.bool_]:
        """The values that are on a bound, or as `near` as round-off, and are pushed beyond it."""
        return ((values <= self.lower + near) & (push < 0)) | (
            (values >= self.upper - near) & (push > 0)
        )
