"""Nastran bulk data, in small, large and free fields.

meshio ignores coordinate systems and included files, and so misplaces or loses nodes.
"""

import re
from array import array
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from parfem.mesh.formats.contents import Contents, Numbering, by_value, joined
from parfem.mesh.formats.decoding import decode_name, included_file, read_lines
from parfem.mesh.formats.frames import axes_through
from parfem.mesh.formats.layouts import PATRAN_MIDDLES, Layout, layout_of_size
from parfem.parallel.errors import InputError

# The shape of each element card, and the most nodes that it can have.
_ELEMENTS = {
    **dict.fromkeys(["CBAR", "CBEAM", "CROD", "CTUBE", "CONROD"], ("interval", 2)),
    **dict.fromkeys(["CTRIA3", "CTRIAR", "CPLSTN3", "CPLSTS3", "CTRAX3"], ("triangle", 3)),
    **dict.fromkeys(["CTRIA6", "CPLSTN6", "CPLSTS6", "CTRAX6", "CTRIAX"], ("triangle", 6)),
    **dict.fromkeys(
        ["CQUAD4", "CQUADR", "CSHEAR", "CPLSTN4", "CPLSTS4", "CQUADX4"], ("quadrilateral", 4)
    ),
    **dict.fromkeys(["CQUAD8", "CPLSTN8", "CPLSTS8", "CQUADX8"], ("quadrilateral", 8)),
    **dict.fromkeys(["CQUAD", "CQUAD9", "CQUADX"], ("quadrilateral", 9)),
    **dict.fromkeys(["CPYRAM", "CPYRA"], ("pyramid", 13)),
    "CTETRA": ("tetrahedron", 10),
    "CPENTA": ("prism", 15),
    "CHEXA": ("hexahedron", 20),
}
# These define, move or copy nodes and elements in ways that are not supported.
_REFUSED = (
    *("CTRIA", "CQUAD", "CHEX", "CIHEX", "CTET", "CPENT", "CWEDGE", "CPYR", "CGEN", "=", "GRID "),
    *("GRIDG", "EGRID", "SELOC", "SEMPLN", "RELOC"),
)
# Springs, dampers, masses, joints, surface loads and curved beams make no cells.
_DISCRETE = (
    *("CELAS", "CBUSH", "CDAMP", "CVISC", "CGAP", "CMASS", "CONM", "CWELD", "CFAST", "CSEAM"),
    *("CHBDY", "CAERO", "CJOINT", "CSPR", "GENEL", "RBE", "RBAR", "RROD", "RSPLINE", "RJOINT"),
    *("CBEND", "CBEAM3"),
)
# The names of all other elements begin with C too, unlike most cards but these.
_NO_ELEMENTS = (
    *("CORD", "CEND", "CONV", "CREEP", "CLOAD", "CSET", "CSUP", "CYAX", "CYJOIN", "CYSYM"),
    *("CYSUP", "CONTACT", "CONTRLT", "CONCTL", "CAMPBLL", "COHESIV", "CMSMETH", "CNTNLSUB"),
)
_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[-+])")

Card = tuple[str, list[str], str]  # name, fields, and where it begins


def read(path: Path) -> Contents:
    deck = _Deck()
    for name, fields, where in _cards(path, ()):
        if name == "ENDDATA":
            break
        try:
            deck.add(name, fields + [""] * 12, where)
        except (ValueError, OverflowError) as error:
            raise InputError(f"{where}: {name} cannot be read ({error}); correct it") from None
    return deck.contents()


def _cards(path: Path, within: tuple[Path, ...]) -> Iterator[Card]:
    data = read_lines(path)
    bulk = re.search(rb"^[ \t]*BEGIN[ \t]+BULK.*", data, re.MULTILINE | re.IGNORECASE)
    start = bulk.end() if bulk else 0
    card: Card | None = None
    lines = enumerate(data[start:].split(b"\n"), data.count(b"\n", 0, start) + 1)
    for number, raw in lines:
        line = raw.decode("latin-1").split("$")[0].rstrip()
        if not line:
            continue
        name, fields = _fields(line)
        if card and (not name or name[0] in "+*"):
            card[1].extend(fields)
            continue
        if card:
            yield card
        card = name.rstrip("*"), fields, f"line {number}" + (f" of {path.name}" if within else "")
        if line.lstrip()[:7].upper() == "INCLUDE":
            chain = (*within, path)
            named = decode_name(line.lstrip()[7:].encode("latin-1"))
            while named.count("'") == 1 and (more := next(lines, None)):
                named += decode_name(more[1])  # a long name goes on until its closing quote
            yield from _cards(included_file(named, chain, card[2], main_wins=False), chain)
            card = None
    if card:
        yield card


def _fields(line: str) -> tuple[str, list[str]]:
    """A line's first field, and its eight data fields, or four if they are large."""
    if "," in line:
        name, *fields = (field.strip() for field in line.split(","))
        count = 4 if "*" in name else 8
        if len(fields) == count + 1 and not fields[-1][:1].isdigit():
            fields.pop()
        return name.upper(), fields + [""] * (count - len(fields))
    line = line.expandtabs(8)
    width = 16 if "*" in line[:8] else 8
    return line[:8].strip().upper(), [line[i : i + width].strip() for i in range(8, 72, width)]


def _real(field: str) -> float:
    """Nastran may leave out the letter of an exponent, as in 1.5-3."""
    return float(_BARE_EXPONENT.sub("e", field.upper().replace("D", "E")) or 0)


class _Deck:
    def __init__(self) -> None:
        self.grids, self.coordinates = array("q"), array("d")
        self.default_system = 0
        self.notices: dict[str, str] = {}  # one for each name of a card
        self.warnings: dict[str, str] = {}
        self.systems: dict[int, tuple[str, int, NDArray]] = {}
        self.elements: dict[Layout, array] = defaultdict(lambda: array("q"))

    def add(self, name: str, fields: list[str], where: str) -> None:
        if name == "GRID":
            self.grids.extend([int(fields[0]), int(fields[1] or -1)])
            self.coordinates.extend(map(_real, fields[2:5]))
        elif name in _ELEMENTS:
            shape, most = _ELEMENTS[name]
            if name == "CONROD":
                fields = [fields[0], "0", *fields[1:]]  # it has no property
            nodes = [int(field or 0) for field in fields[2 : 2 + most]]
            while nodes and not nodes[-1]:
                nodes.pop()
            kind = layout_of_size(shape, len(nodes), PATRAN_MIDDLES)
            if kind is None or 0 in nodes:
                raise ValueError("it needs all its corners, and all its midside nodes or none")
            self.elements[kind].extend([int(fields[0]), int(fields[1] or fields[0]), *nodes])
        elif name in ("CORD2R", "CORD2C", "CORD2S"):
            points = np.array([_real(field) for field in fields[2:11]]).reshape(3, 3)
            self.systems[int(fields[0])] = name[-1], int(fields[1] or 0), points
        elif name == "GRDSET":
            self.default_system = int(fields[1] or 0)
        elif name.startswith(_REFUSED):
            raise ValueError("no such card is supported")
        elif name.startswith(_DISCRETE):
            self.notices.setdefault(name, f"{where}: elements of type {name} are left out")
        elif name.startswith("BEGIN"):
            self.warnings.setdefault(
                name, f"{where}: another section begins, whose cards are read as part of one model"
            )
        elif name.startswith("C") and not name.startswith(_NO_ELEMENTS):
            self.warnings.setdefault(
                name, f"{where}: {name} is unknown; if it is an element, the mesh lacks it"
            )

    def contents(self) -> Contents:
        numbers, systems = np.array(self.grids, dtype=np.int64).reshape(-1, 2).T
        points = np.array(self.coordinates).reshape(-1, 3)
        for system, places in by_value(np.where(systems < 0, self.default_system, systems)):
            points[places] = self._to_basic(points[places], system, ())
        notices, warnings = list(self.notices.values()), list(self.warnings.values())
        contents = Contents(points, notices=notices, warnings=warnings, has_beams=True)
        grids, properties = Numbering(numbers, "GRID", points), []
        for kind, values in self.elements.items():
            rows = np.array(values).reshape(-1, 2 + kind.size)
            contents.add(kind, grids.indices(rows[:, 2:]), rows[:, 0])
            properties.append(rows[:, 1])
        contents.add_tags(np.arange(contents.element_count), joined(properties))
        return contents

    def _to_basic(self, points: NDArray, system: int, within: tuple[int, ...]) -> NDArray:
        if system == 0:
            return points
        if system not in self.systems or system in within:
            raise InputError(
                f"no CORD2R, CORD2C or CORD2S card defines coordinate system {system}; "
                "export the nodes in the basic system"
            )
        kind, reference, anchors = self.systems[system]
        origin, on_z, in_xz = self._to_basic(anchors, reference, (*within, system))
        radius, first, second = points[:, 0], np.radians(points[:, 1]), np.radians(points[:, 2])
        if kind == "C":
            points = np.stack([radius * np.cos(first), radius * np.sin(first), points[:, 2]], 1)
        elif kind == "S":
            across = radius * np.sin(first)
            points = np.stack(
                [across * np.cos(second), across * np.sin(second), radius * np.cos(first)], 1
            )
        return origin + points @ axes_through(on_z - origin, in_xz - origin)[[1, 2, 0]]
