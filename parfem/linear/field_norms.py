"""The fields of a space, and their sizes. Tolerances are relative to these."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from parfem.fem.space import FunctionSpace, fields_of
from parfem.resolution.places import place_text


class Fields:
    """Reductions, field by field, of arrays over a space's owned unknowns."""

    def __init__(self, space: FunctionSpace, names: Sequence[str] = ()) -> None:
        self.space = space
        self.spaces = fields_of(space)
        self.names = list(names) or [f"field {k}" for k in range(len(self.spaces))]
        self.of_components = np.array([k for k, f in enumerate(self.spaces) for _ in f.scalars])
        self._slices = [[component.owned for component in field.scalars] for field in self.spaces]
        self._whole = slice(space.halo.owned) if len(self.spaces) == 1 else None
        self.spread_out = [k for k, f in enumerate(self.spaces) if not f.global_components]
        self._counts = np.array([field.dim() for field in self.spaces], dtype=float)

    def __len__(self) -> int:
        return len(self.spaces)

    def without_globals(self) -> "Fields":
        """Those of the space's core. `spread_out` says which of these they are."""
        if self.space.core is self.space:
            return self
        return Fields(self.space.core, [self.names[k] for k in self.spread_out])

    def rms(self, *arrays: NDArray) -> NDArray[np.float64]:
        """Root mean squares as [array][field]. Collective."""
        return self.roots(*map(self.local_squares, arrays))

    def local_squares(self, array: NDArray) -> list[float]:
        if self._whole:
            return [float((own := array[self._whole]).dot(own))]
        return [sum(array[s] @ array[s] for s in slices) for slices in self._slices]

    def roots(self, *local_squares: list[float]) -> NDArray[np.float64]:
        """As `rms`, from `local_squares`. Collective."""
        squares = np.array(local_squares)
        if (comm := self.space.mesh.comm).size > 1:
            comm.Allreduce(MPI.IN_PLACE, squares)
        return np.sqrt(squares / self._counts)

    def local_sums(self, array: NDArray) -> NDArray[np.float64]:
        """This rank's share of each field's sum."""
        if self._whole:
            return np.add.reduce(array[self._whole], keepdims=True)
        return np.array([sum(array[s].sum() for s in slices) for slices in self._slices])

    def sums(self, *arrays: NDArray) -> NDArray[np.float64]:
        """Sums as [array][field]. Collective."""
        totals = np.array([self.local_sums(array) for array in arrays])
        self.space.mesh.comm.Allreduce(MPI.IN_PLACE, totals)
        return totals

    def where_largest(self, array: NDArray) -> str:
        """The field and the place at which the array is largest, or NaN, as text. Collective."""
        best = (-1.0, 0, np.zeros(0))
        for field, component in zip(self.of_components, self.space.scalars, strict=True):
            sizes = np.nan_to_num(abs(array[component.owned]), nan=np.inf, posinf=np.inf)
            if len(sizes) and sizes.max() > best[0]:
                home = component.nodes.homes[[sizes.argmax()]]
                best = sizes.max(), field, component.nodes.coordinates(home)[0]
        _, field, point = max(self.space.mesh.comm.allgather(best), key=lambda found: found[0])
        if field not in self.spread_out:
            return self.names[field]
        return f"{self.names[field]} at {place_text(point, self.space.mesh)}"

    def noise(self) -> NDArray[np.float64]:
        """Numbers between -1/2 and 1/2 for the owned unknowns, alike on any number of ranks."""
        scalars, values = self.space.scalars, np.zeros(self.space.halo.owned)
        for index, component in enumerate(scalars):
            seeds = component.nodes.identities() * len(scalars) + index
            values[component.owned] = (np.sin(seeds + 1.0) * 43758.5453) % 1 - 0.5
        return values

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
    if field.shape == (mesh.gdim,) and mesh.gdim > 1 and not field.global_components:
        lower, upper = mesh.bounds
        x = (field.scalars[0].nodes.coordinates() - (lower + upper) / 2) / (upper - lower).max()
        for i, j in zip(*np.triu_indices(mesh.gdim, 1), strict=True):
            modes.append(np.zeros(size))
            modes[-1][field.scalars[i].owned] = -x[:, j]
            modes[-1][field.scalars[j].owned] = x[:, i]
    return modes
