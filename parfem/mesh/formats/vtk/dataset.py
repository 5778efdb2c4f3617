"""A VTK data set as either kind of file gives it, and the cells that its kinds imply."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from parfem.mesh.formats.decoding import damaged, whole

POLYVERTEX, POLYLINE, STRIP, POLYGON = 2, 4, 6, 7
# VTK's types for the cells of a grid with 0 to 3 dimensions: vertex, line, pixel and voxel.
_GRID_TYPES = (1, 3, 8, 11)


@dataclass
class Dataset:
    """Cell i has the next `sizes[i]` of `nodes`."""

    points: NDArray = field(default_factory=lambda: np.zeros((0, 3)))
    types: NDArray = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    sizes: NDArray = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    nodes: NDArray = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    cell_data: dict[str, NDArray] = field(default_factory=dict)

    def add_cells(self, types: NDArray | int, sizes: NDArray, nodes: NDArray) -> None:
        sizes = whole(sizes)
        if np.shape(types) not in ((), sizes.shape):
            raise damaged(f"it has {len(sizes)} cells, but {np.size(types)} types")
        if sizes.min(initial=0) < 0 or sizes.sum() != len(nodes):
            raise damaged("its cells' sizes do not add up to their nodes")
        self.types = np.concatenate([self.types, whole(np.broadcast_to(types, sizes.shape))])
        self.sizes = np.concatenate([self.sizes, sizes])
        self.nodes = np.concatenate([self.nodes, whole(nodes)])

    def span(self, axes: list[NDArray]) -> None:
        """Put the points at all combinations of the coordinates, with x running fastest."""
        self.points = np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], -1).reshape(-1, 3)

    def add_grid_cells(self, counts: NDArray) -> None:
        """The cells between so many points along each axis."""
        if np.prod(counts) != len(self.points):
            raise damaged(f"its {len(self.points)} points do not fill its dimensions")
        numbers = np.arange(len(self.points)).reshape(counts[::-1]).squeeze()
        corners = [
            numbers[tuple(slice(1, None) if far else slice(-1) for far in corner)].ravel()
            for corner in np.ndindex(*[2] * numbers.ndim)
        ]
        sizes = np.full(len(corners[0]), len(corners))
        self.add_cells(_GRID_TYPES[numbers.ndim], sizes, np.stack(corners, axis=1).ravel())
