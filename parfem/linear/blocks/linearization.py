"""What a block preconditioner needs to know of an operator, beyond its products."""

from collections.abc import Callable

import numpy as np
import ufl
from numpy.typing import NDArray

from parfem.linear.blocks.recognition import Structure, recognise
from parfem.linear.blocks.terms import Terms
from parfem.linear.field_norms import Fields
from parfem.linear.operator import Array


class Linearization:
    """The operator is `terms` plus the diagonal `shift`, but for the unknowns that are `held`.

    Of those, the `pins` only fix a free mode. All of it is collective.
    """

    def __init__(self, fields: Fields, form: Callable[[], list[ufl.Integral]]) -> None:
        self.fields, self.revision = fields, 0
        self._form: Callable[[], list[ufl.Integral]] | None = form

    def changed(self, scales: Array, held: NDArray, pins: NDArray, shift: Array | None) -> None:
        """`scales` are those of each field's rows, and then of its columns."""
        self.scales, self.shift, self.revision = scales, shift, self.revision + 1
        self.all_held, self._pins = held, pins

    def recognise(self) -> Structure | None:
        """Take the form apart, unless that is done. There are no `terms` before."""
        if self._form:
            self.terms, self._form = Terms(self._form(), self.fields), None
            self.structure = recognise(self.terms)
        return self.structure

    def unknowns(self, field: int) -> NDArray[np.int64]:
        """A field's owned ones, in the order that they have in a space of its own."""
        spans = (component.owned for component in self.fields.spaces[field].scalars)
        return np.stack([np.arange(s.start, s.stop, s.step) for s in spans], axis=1).ravel()

    def held(self, field: int) -> NDArray[np.bool_]:
        return self._marked(self.all_held, field)

    def pins(self, field: int) -> NDArray[np.bool_]:
        return self._marked(self._pins, field)

    def _marked(self, places: NDArray, field: int) -> NDArray[np.bool_]:
        marks = np.zeros(self.fields.space.halo.owned, dtype=bool)
        marks[places] = True
        return marks[self.unknowns(field)]

    def shift_of(self, field: int) -> Array | None:
        return None if self.shift is None else self.shift[self.unknowns(field)]

    def total(self, values: NDArray) -> float:
        return self.fields.space.mesh.comm.allreduce(float(values.sum()))
