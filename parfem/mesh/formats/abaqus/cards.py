"""The keyword cards of an Abaqus or CalculiX input file."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from parfem.mesh.formats.abaqus import keywords
from parfem.mesh.formats.decoding import decode_name, included_file, parse_numbers, read_lines
from parfem.parallel.errors import InputError

# After a comma, a keyword's line goes on with a parameter that has a value, or with a flag.
_CONTINUED = rb"(?<=,)[ \t]*\n[ \t]*(?:[a-z][^\n,]*=|(?:generate|internal|unsorted)(?= *[,\n])).*"
_STARRED = re.compile(rb"\n[ \t]*\*(\*.*|.*(?:%s)*)" % _CONTINUED, re.IGNORECASE)
FLATTEN = "is not supported; write the input file from Abaqus/CAE, which lists every node"
_FIELD = re.compile(r'(?:"[^"]*"|[^,])+')


@dataclass
class Card:
    keyword: str  # in full and in capitals, without spaces, as are the keys of `options`
    options: dict[str, str]
    where: str
    data: list[tuple[bytes, int, str]] = field(default_factory=list)  # text, first line, file

    def error(self, message: str) -> InputError:
        return InputError(f"{self.where}: *{self.keyword} {message}")

    def required(self, option: str) -> str:
        if not self.options.get(option):
            raise self.error(f"needs {option}=")
        return self.options[option]

    def choice(self, option: str, *values: str) -> str:
        """An option's value, spelled out if it begins one of `values`. The first is the default."""
        given = _plain(self.options.get(option, values[0]))
        found = keywords.completions(given, values)
        return found[0] if len(found) == 1 else given

    def entries_by_line(self) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
        """For each line with entries, how many it has and whether a comma ends it."""
        text = np.frombuffer(b"\n".join([b"", *(t for t, *_ in self.data), b""]), dtype=np.uint8)
        filled = (text > ord(" ")) & (text != ord(","))
        breaks, commas = np.flatnonzero(text == ord("\n")), np.flatnonzero(text == ord(","))
        ends = np.flatnonzero(filled[:-1] & ~filled[1:])
        before = np.searchsorted(ends, breaks)
        lines = np.flatnonzero(np.diff(before)) + 1
        last, line_ends = ends[before[lines] - 1], breaks[lines]
        open_ended = np.searchsorted(commas, line_ends) > np.searchsorted(commas, last)
        return before[lines] - before[lines - 1], open_ended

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
        if any(len(entry.split()) > 1 for row in padded for entry in row):
            raise self.error("has numbers with only blanks between them; put commas there")
        reals = [[float(f.lower().replace(b"d", b"e").strip() or 0) for f in row] for row in padded]
        return np.array(reals).reshape(-1, width)


def _fields(line: str) -> list[str]:
    return [field.strip().replace('"', "") for field in _FIELD.findall(line) if field.strip()]


class Deck:
    """The cards in order, with included files in place and without comments."""

    def __init__(self, path: Path) -> None:
        self.cards = [Card("", {}, "line 1")]
        self.warnings: dict[str, str] = {}  # one for each cause
        self._in_step = False
        self._scan((path,))

    def _scan(self, chain: tuple[Path, ...]) -> None:
        """Read the last of the files, each of which includes the next."""
        data, cards = b"\n" + read_lines(chain[-1]), self.cards
        file = f"{chain[-1].name}, " if chain[1:] else ""
        position, line = 0, 0
        for starred in _STARRED.finditer(data):
            cards[-1].data.append((data[position : starred.start()], line, file))
            line += data.count(b"\n", position, starred.start())
            where = f"{file}line {line + 1}"
            position, line = starred.end(), line + starred[0].count(b"\n")
            if starred[1].startswith(b"*"):
                continue
            card = self._card(_fields(decode_name(starred[1])) or [""], where)
            if card.keyword != "INCLUDE":
                cards.append(card)
            if card.keyword == "INCLUDE" or "INPUT" in card.options:
                included = included_file(card.required("INPUT"), chain, where, main_wins=True)
                self._scan((*chain, included))
        cards[-1].data.append((data[position:], line, file))

    def _card(self, fields: list[str], where: str) -> Card:
        """A card whose words are spelled out. Those that are not read keep no options."""
        word = _plain(fields[0])
        meanings = keywords.keyword_meanings(word)
        card = Card(meanings[0] if meanings and len(meanings) == 1 else "", {}, where)
        # A step cannot change the mesh, and its keywords are many.
        if word and meanings != [] and not (card.keyword or self._in_step):
            self._warn(word, f"{where}: it has an unknown *{fields[0]}", meanings or [])
        if card.keyword in (keywords.STEP, keywords.END_STEP):
            self._in_step = card.keyword == keywords.STEP
        elif card.keyword in keywords.GENERATORS:
            raise card.error(FLATTEN)
        elif remark := keywords.IGNORED.get(card.keyword):
            self.warnings.setdefault(remark, f"{where}: *{card.keyword} {remark}")
        elif card.keyword:
            for setting in fields[1:]:
                self._add_option(card, *setting.partition("=")[::2])
        return card

    def _add_option(self, card: Card, name: str, value: str) -> None:
        known = keywords.PARAMETERS[card.keyword]
        found = keywords.completions(_plain(name), known)
        if len(found) > 1:
            raise card.error(f"has {name}, which may be {' or '.join(found)}; spell it out")
        if found:
            card.options[found[0]] = value.strip()
        else:
            self._warn(name, f"{card.where}: *{card.keyword} has an unknown {name.strip()}", known)

    def _warn(self, word: str, unknown: str, known: Collection[str]) -> None:
        cure = f"write one of {', '.join(known)}" if known else "correct it"
        self.warnings.setdefault(
            word, f"{unknown}, which is skipped; if it bears on the mesh or a set, {cure}"
        )


def _plain(word: str) -> str:
    return "".join(word.split()).upper()
