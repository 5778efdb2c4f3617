"""The fields of a space, and their sizes. Tolerances are relative to these."""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from parfem.fem.space import FunctionSpace


def fields_of(space: FunctionSpace) -> list[FunctionSpace]:
    """The factors of a mixed space, or else the space itself. A vector is one field."""
    if not space.ufl_element().is_mixed:
        return [space]
    count = len(space.ufl_element().sub_elements)
    return [field for index in range(count) for field in fields_of(space.sub(index))]


class Fields:
    """Reductions, field by field, of arrays over a space's owned unknowns."""

    def __init__(self, space: FunctionSpace) -> None:
        self.space = space
        self.spaces = fields_of(space)
        self.of_components = np.array([k for k, f in enumerate(self.spaces) for _ in f.scalars])
        self._slices = [[component.owned for component in field.scalars] for field in self.spaces]
        if len(self.spaces) == 1:
            self._slices = [[slice(space.halo.owned)]]
        self._counts = np.array([field.dim() for field in self.spaces], dtype=float)

    def __len__(self) -> int:
        return len(self.spaces)

    def rms(self, *arrays: NDArray) -> NDArray[np.float64]:
        """Root mean squares as [array][field]. Collective."""
        squares = np.array(
            [[sum(a[s] @ a[s] for s in slices) for slices in self._slices] for a in arrays]
        )
        self.space.mesh.comm.Allreduce(MPI.IN_PLACE, squares)
        return np.sqrt(squares / self._counts)

    def spread(self, per_field: NDArray) -> NDArray[np.float64]:
        """An array over the local unknowns that gives each its field's number."""
        return self.space.spread(np.asarray(per_field)[self.of_components])


def rigid_motions(field: FunctionSpace) -> list[NDArray[np.float64]]:
    """A constant in each component and, for a vector in space, its rotations. Collective.

    They are arrays over the owned unknowns of the root space.
    """
    mesh, size = field.mesh, field.halo.owned
    modes = [np.zeros(size) for _ in field.scalars]
    for mode, component in zip(modes, field.scalars, strict=True):
        mode[component.owned] = 1
    if field.shape == (mesh.gdim,) and mesh.gdim > 1:
        lower, upper = mesh.bounds
        x = (field.scalars[0].nodes.coordinates() - (lower + upper) / 2) / (upper - lower).max()
        for i, j in zip(*np.triu_indices(mesh.gdim, 1), strict=True):
            modes.append(np.zeros(size))
            modes[-1][field.scalars[i].owned] = -x[:, j]
            modes[-1][field.scalars[j].owned] = x[:, i]
    return modes
