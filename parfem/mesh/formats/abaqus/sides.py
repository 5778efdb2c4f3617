"""The faces and edges that an Abaqus surface names."""

import re
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from parfem.mesh.formats.abaqus.cards import Card
from parfem.mesh.formats.contents import Block, Contents, joined
from parfem.mesh.polytopes import corner_sets, padded
from parfem.mesh.rows import number_rows

_SIDES = {
    "interval": "0 1",
    "triangle": "01 12 20",
    "quadrilateral": "01 12 23 30",
    "tetrahedron": "012 031 132 230",
    "hexahedron": "0123 4765 0451 1562 2673 3740",
    "prism": "012 354 0143 1254 2035",
    "pyramid": "0123 041 142 243 340",
}


class Sides:
    """Adds sides to contents that have all their elements. `shells` holds starts of blocks."""

    def __init__(self, contents: Contents, shells: set[int]) -> None:
        self._contents, self._shells = contents, shells
        self._cells = [block for block in contents.blocks if block.layout.dim == contents.tdim]

    def add(self, elements: NDArray, label: str, card: Card) -> NDArray[np.int64]:
        """The elements that a label such as S2 stands for. No label means the free surface."""
        if label in ("SPOS", "SNEG"):
            return elements
        if not label:
            return self._add_free(elements)
        if not (found := re.fullmatch(r"(S|E|END)(\d)", label)):
            raise card.error(f"has the face label {label!r}; use S1 to S6, E1 to E4, SPOS or SNEG")

        def corners_of(block: Block) -> dict[int, str]:
            if found[1] == "S" and block.start in self._shells:
                # CalculiX counts a shell's bottom and top before its edges.
                whole = "0123"[: block.layout.corners]
                return dict(enumerate([whole, whole, *_sides(block).values()], 1))
            return _sides(block)

        return self._contents.add_sides(elements, np.full(len(elements), int(found[2])), corners_of)

    def _add_free(self, elements: NDArray) -> NDArray[np.int64]:
        found = []
        for block, places in list(self._contents.by_block(elements)):
            held = elements[places]
            if block.start in self._free and block.start not in self._shells:
                rows, sides = np.nonzero(self._free[block.start][held - block.start])
                held = self._contents.add_sides(held[rows], sides + 1, _sides)
            found.append(held)
        return joined(found)

    @cached_property
    def _free(self) -> dict[int, NDArray[np.bool_]]:
        """For each block of cells, whether no other cell has [cell][side]."""
        rows = []
        for block in self._cells:
            local = padded([list(map(int, word)) for word in _sides(block).values()])
            sides = block.nodes[:, local].reshape(-1, local.shape[1])
            rows.append(corner_sets(sides, block.layout.dim - 1))
        numbers = number_rows(np.concatenate(rows))[0]
        free = np.split(np.bincount(numbers)[numbers] == 1, np.cumsum(list(map(len, rows)))[:-1])
        pairs = zip(self._cells, free, strict=True)
        return {block.start: flags.reshape(len(block.nodes), -1) for block, flags in pairs}


def _sides(block: Block) -> dict[int, str]:
    return dict(enumerate(_SIDES[block.layout.shape].split(), 1))
