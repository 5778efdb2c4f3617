"""The element types of Abaqus and CalculiX, and the lines that list elements."""

import re

import numpy as np
from numpy.typing import NDArray

from parfem.mesh.formats.abaqus.cards import Card
from parfem.mesh.formats.layouts import VTK_MIDDLES, Layout, layout_of_size

_SOLID = re.compile(r"(?:(?:D?C|DCC|AC|EMC|EC|FC|F|Q|COH|GK)3D|SC|CSS)(\d+)")
_PLANE = re.compile(r"(?:CPS|CPEG?|CG?AX|(?:DCC?|AC|COH|EMC|WARPF?)(?:2D|AX))(\d)")
_SHELL = re.compile(r"(?:D?S|STRI|(?:M|R|SFM)3D)(\d)")
_LINE = re.compile(r"(?:T[23]D|DCC?1D|AC1D|R2D|RB[23]D|RAX)(\d)")
_BEAM = re.compile(r"(?:(?:B|PIPE)[23]|D?SAX|MG?AX)(\d)")
_SOLIDS = {"tetrahedron": (4, 10), "pyramid": (5, 13), "prism": (6, 15), "hexahedron": (8, 20, 27)}
_MIDDLES = VTK_MIDDLES | {
    "hexahedron": "01 12 23 30 45 56 67 74 04 15 26 37 01234567 0123 4567 0154 1265 2376 3047"
}
_FACES = {"triangle": (3, 6), "quadrilateral": (4, 8, 9)}
# These join or load nodes and fill no space. D is CalculiX's element of a fluid network.
_DISCRETE = re.compile(r"SPRING|DASHPOT|MASS|ROTARYI|CONN|DCOUP|GAP|HEATCAP|JOINT|D$")


def element_layout(name: str) -> Layout | None:
    """The layout of an element type such as C3D10M, if it is one that fills space."""
    for pattern, shapes in ((_SOLID, _SOLIDS), (_PLANE, _FACES), (_SHELL, _FACES)):
        if found := pattern.match(name):
            size = int(found[1])
            shape = next((shape for shape, sizes in shapes.items() if size in sizes), None)
            return layout_of_size(shape, size, _MIDDLES) if shape else None
    if found := _LINE.match(name) or _BEAM.match(name):
        quadratic = found[1] == ("3" if found.re is _LINE else "2")
        return layout_of_size("interval", 3 if quadratic else 2)
    return None


def is_shell(name: str) -> bool:
    return bool(_SHELL.match(name))


def fills_no_space(name: str, card: Card, tdim: int) -> bool:
    """Whether elements without a layout are known to, or have too few nodes for a cell."""
    entries, open_ended = card.entries_by_line()
    few = entries.max(initial=0) <= 1 + tdim and not open_ended[:-1].any()
    return bool(_DISCRETE.match(name) or few)


def element_rows(card: Card, size: int) -> tuple[NDArray[np.int64], bool]:
    """Each element's number and its `size` nodes, and whether further entries follow any.

    An element begins a line, and goes on in the next ones until it has its nodes.
    """
    values, width = card.numbers(int), 1 + size
    entries, open_ended = card.entries_by_line()
    ends = np.cumsum(entries)
    starts = ends - entries
    if (entries < width).any():
        whole_elements = np.arange(0, len(values), width)
        if not len(values) % width and np.isin(whole_elements, starts).all():
            return values.reshape(-1, width), False
        # With a surplus, only a regular pattern shows that no line lacks a node.
        lines = int(np.searchsorted(ends, width)) + 1
        regular = not len(entries) % lines and (entries[lines:] == entries[:-lines]).all()
        if not (regular and open_ended.reshape(-1, lines)[:, :-1].all()):
            short = values[starts[entries < width][0]]
            raise card.error(
                f"needs a number and {size} nodes for each {card.options['TYPE']}; "
                f"check the lines from element {short} on"
            )
        starts = starts[::lines]
    return values[starts[:, None] + np.arange(width)], len(values) > len(starts) * width
