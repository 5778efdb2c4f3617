"""The cells of a file, shape by shape, each counted once."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from parfem.mesh.formats.contents import Contents
from parfem.mesh.polytopes import corner_count, corner_sets, padded, shape_entities
from parfem.mesh.rows import number_rows
from parfem.parallel.errors import InputError


@dataclass(frozen=True)
class Cells:
    """The cells of one shape. Cells are indexed through all shapes, these from `start`."""

    shape: str
    order: int
    nodes: NDArray[np.int64]  # in Basix's order; -1 where a serendipity cell has none
    numbers: NDArray[np.int64]  # what the file calls each cell
    start: int

    @property
    def corners(self) -> NDArray[np.int64]:
        return self.nodes[:, : corner_count(self.shape)]

    def within(self, dim: int, marked: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Whether all corners of [cell][entity] are among the marked nodes."""
        return marked[self.corners][:, padded(shape_entities(self.shape)[dim])].all(axis=2)

    def entity_sets(self, dim: int, chosen: NDArray[np.bool_]) -> NDArray[np.int64]:
        """The `corner_sets` of the entities chosen by [cell][entity]."""
        cells, entities = np.nonzero(chosen)
        local = padded(shape_entities(self.shape)[dim])[entities]
        return corner_sets(self.nodes[cells[:, None], local], dim)


def collect_cells(contents: Contents) -> tuple[list[Cells], NDArray[np.int64]]:
    """The elements of the highest dimension, and which cell each element is, or -1."""
    tdim = contents.tdim
    if tdim == 0:
        hint = "".join(f" ({remark})" for remark in [*contents.notices, *contents.warnings][:1])
        raise InputError(f"it holds no cells{hint}; mesh the model before exporting it")
    blocks = [block for block in contents.blocks if block.layout.dim == tdim]
    orders = {block.layout.order: block.numbers[0] for block in blocks}
    if len(orders) > 1:
        examples = " and ".join(f"element {n} has order {o}" for o, n in orders.items())
        raise InputError(f"{examples}; give all cells the same order in the mesher")
    found, start = [], 0
    cell_of = np.full(contents.element_count, -1)
    for shape in sorted({block.layout.shape for block in blocks}):
        alike = [block for block in blocks if block.layout.shape == shape]
        nodes = np.concatenate([block.layout.arrange(block.nodes) for block in alike])
        numbers = np.concatenate([block.numbers for block in alike])
        elements = np.concatenate([block.start + np.arange(len(block.nodes)) for block in alike])
        same, first = number_rows(np.sort(nodes[:, : corner_count(shape)], axis=1))
        original = first[same]
        kept = original == np.arange(len(nodes))
        cell_of[elements] = start + (np.cumsum(kept) - 1)[original]
        if not kept.all():
            if not contents.repeats_cells:
                contents.notices.append(
                    f"{len(nodes) - len(first)} cells repeat others and count once, such as "
                    f"elements {numbers[original[~kept][0]]} and {numbers[~kept][0]}"
                )
            nodes, numbers = nodes[kept], numbers[kept]
        found.append(Cells(shape, alike[0].layout.order, nodes, numbers, start))
        start += len(nodes)
    return found, cell_of
