"""The keyword cards of an Abaqus or CalculiX input file, and its element types."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from parfem.mesh.formats.decoding import decode_name, included_file, parse_numbers, read_lines
from parfem.mesh.formats.layouts import VTK_MIDDLES, Layout, layout_of_size
from parfem.parallel.errors import InputError

_STARRED = re.compile(rb"\n[ \t]*\*(\*.*|.*(?:(?<=,)[ \t]*\n[ \t]*[A-Za-z][^\n,]*=.*)*)")
_FIELD = re.compile(r'(?:"[^"]*"|[^,])+')
_READ_FROM_INPUT = ("INCLUDE", "NODE", "ELEMENT", "NSET", "ELSET")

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
# These join or load nodes and fill no space.
DISCRETE = ("SPRING", "DASHPOT", "MASS", "ROTARYI", "CONN", "DCOUP", "GAP", "HEATCAP", "JOINT")


@dataclass
class Card:
    keyword: str  # in capitals, without spaces, as are the keys of `options`
    options: dict[str, str]
    where: str
    data: list[tuple[bytes, int, str]] = field(default_factory=list)  # text, first line, file

    def error(self, message: str) -> InputError:
        return InputError(f"{self.where}: *{self.keyword} {message}")

    def required(self, option: str) -> str:
        if not self.options.get(option):
            raise self.error(f"needs {option}=")
        return self.options[option]

    def numbers(self, kind: type) -> NDArray:
        found = [parse_numbers(b"", kind)]
        for text, line, file in self.data:
            try:
                found.append(parse_numbers(text.replace(b",", b" "), kind, line))
            except InputError as error:
                raise InputError(f"{file}{error}") from None
        return np.concatenate(found)

    def lines(self) -> list[bytes]:
        return [line for text, *_ in self.data for line in text.split(b"\n") if line.strip(b", \t")]

    def rows(self) -> list[list[str]]:
        return [_fields(decode_name(line)) for line in self.lines()]

    def table(self, width: int) -> NDArray[np.float64]:
        """The first `width` numbers of each line, where those left out are zero."""
        values, lines = self.numbers(float), self.lines()
        commas = {line.rstrip(b", \t").count(b",") for line in lines}
        if len(commas) == 1 and len(values) == len(lines) * (commas.pop() + 1):
            rows = values.reshape(len(lines), -1)[:, :width]
            return np.pad(rows, [(0, 0), (0, width - rows.shape[1])])
        padded = [(line.split(b",") + [b""] * width)[:width] for line in lines]
        reals = [[float(f.lower().replace(b"d", b"e").strip() or 0) for f in row] for row in padded]
        return np.array(reals).reshape(-1, width)


def _fields(line: str) -> list[str]:
    return [field.strip().replace('"', "") for field in _FIELD.findall(line) if field.strip()]


def read_cards(path: Path) -> list[Card]:
    """The cards in order, with included files in place and without comments."""
    cards = [Card("", {}, "line 1")]
    _scan(path, (), cards)
    return cards


def _scan(path: Path, within: tuple[Path, ...], cards: list[Card]) -> None:
    data, file = b"\n" + read_lines(path), f"{path.name}, " if within else ""
    position, line = 0, 0
    for starred in _STARRED.finditer(data):
        cards[-1].data.append((data[position : starred.start()], line, file))
        line += data.count(b"\n", position, starred.start())
        where = f"{file}line {line + 1}"
        position, line = starred.end(), line + starred[0].count(b"\n")
        if starred[1].startswith(b"*"):
            continue
        keyword, *settings = _fields(decode_name(starred[1])) or [""]
        pairs = [setting.partition("=") for setting in settings]
        card = Card(_plain(keyword), {_plain(k): value.strip() for k, _, value in pairs}, where)
        if card.keyword != "INCLUDE":
            cards.append(card)
        if card.keyword in _READ_FROM_INPUT and "INPUT" in card.options:
            chain = (*within, path)
            _scan(included_file(path, card.options["INPUT"], chain, where), chain, cards)
    cards[-1].data.append((data[position:], line, file))


def _plain(word: str) -> str:
    return "".join(word.split()).upper()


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
