"""The .xdmf or .pvd file that lists a series' frames. It is well-formed XML at every moment.

Each frame is one line. While the series is open, spare room follows the frames, inside a
processing instruction that readers skip. A frame is written into that room, followed by a new
opening of the instruction, and appears when the old opening is blanked. That takes the same time
for every frame, where replacing the file would take longer and longer.
"""

import hashlib
import os
import re
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

from parfem.parallel.errors import InputError
from parfem.storage.files import (
    remove_drafts,
    remove_if_empty,
    remove_matching,
    replace_file,
    write_at,
    writing,
)
from parfem.storage.series.formats import format_of
from parfem.storage.series.frame import VERSION, SeriesFormat
from parfem.storage.times import is_after

_SIGNATURE = re.compile(rb"<\?xml [^\n]*\n<!-- parfem-series (\d+) -->\n")
_OPENING = b"<?room \n"  # at a multiple of its length, so that it never spans two pages
_LEAST_ROOM, _MOST_ROOM = 1 << 17, 1 << 22  # libxml2 refuses an instruction of 10 MB


@dataclass(frozen=True)
class Entry:
    """A frame's time, and its line of XML."""

    time: float
    line: str

    def files(self, form: type[SeriesFormat]) -> list[str]:
        """The names, in the data folder, of the frame's files."""
        return re.findall(f"/({form.data_file}){form.after_file}", self.line)


def data_folder(path: Path) -> Path:
    """Where the frames lie. XDMF cannot name every path, so odd names are replaced."""
    stem = re.sub(r"[^A-Za-z0-9_.+=-]", "_", path.stem)
    if stem != path.stem:
        stem += "-" + hashlib.sha256(os.fsencode(path.stem)).hexdigest()[:6]
    return path.with_name(f"{stem}_{path.suffix[1:].lower()}")


def is_series(path: Path) -> bool:
    """Whether parfem wrote this file as the index of a series."""
    if not path.is_file():
        return False
    with open(path, "rb") as file:
        return bool(_SIGNATURE.match(file.read(128)))


def read_entries(path: Path) -> list[Entry]:
    """The frames of a series, up to the first that a power cut may have torn."""
    content = path.read_bytes()
    signature = _SIGNATURE.match(content)
    if not signature:
        raise InputError(f"{path} is no series that parfem wrote; choose another name")
    if int(signature[1]) > VERSION:
        raise InputError(f"{path} has format {int(signature[1])}; upgrade parfem to read it")
    entries, form = [], format_of(path)
    for line in filter(bytes.strip, content[signature.end() :].split(b"\n")[1:]):
        try:
            time = form.time_of(ElementTree.fromstring(line))
            entries.append(Entry(time, line.decode().strip()))
        except (ElementTree.ParseError, LookupError, ValueError):
            break
    return entries


def remove_series(path: Path) -> None:
    """Remove a series' index and frames, if parfem wrote them, and nothing else."""
    if is_series(path):
        path.unlink()
    remove_drafts(path)
    remove_matching(data_folder(path), format_of(path).data_file)
    remove_if_empty(data_folder(path))


class Index:
    """The index at `path`, cut back to the frames up to `keep_until`, or to none. Serial."""

    def __init__(self, path: Path, keep_until: float | None) -> None:
        self.path, self.folder = path, data_folder(path)
        self._format = form = format_of(path)
        self.entries: list[Entry] = []
        self._opening = self._room = 0
        with writing(path):
            found = read_entries(path) if path.exists() and path.stat().st_size else []
            self.folder.mkdir(parents=True, exist_ok=True)
            if keep_until is not None:
                present = set(os.listdir(self.folder))
                wanted = [entry for entry in found if not is_after(entry.time, keep_until)]
                self.entries = [entry for entry in wanted if present.issuperset(entry.files(form))]
            self.lost = 0 if keep_until is None else len(wanted) - len(self.entries)
            self.files = {name for entry in self.entries for name in entry.files(form)}
            remove_drafts(path)
            if path.exists():
                self._rewrite(self.entries, 0)
            remove_matching(self.folder, form.data_file, frozenset(self.files))

    def append(self, entry: Entry) -> None:
        content = _padded(f"{entry.line}\n".encode()) + _OPENING
        if len(content) > self._room:
            self._rewrite([*self.entries, entry], _LEAST_ROOM)
        else:
            self._room, room = 0, self._room  # after a failure, the room is no longer blank
            with writing(self.path), open(self.path, "r+b", buffering=0) as file:
                write_at(file.fileno(), content, self._opening + len(_OPENING))
                write_at(file.fileno(), _padded(b"\n"), self._opening)
            self._opening, self._room = self._opening + len(content), room - len(content)
        self.entries.append(entry)

    def trim(self) -> None:
        """Give up the spare room."""
        if self._room:
            self._rewrite(self.entries, 0)

    def _rewrite(self, entries: list[Entry], room: int) -> None:
        head, tail = self._format.head, self._format.tail
        lines = ['<?xml version="1.0" encoding="utf-8"?>', f"<!-- parfem-series {VERSION} -->"]
        content = "\n".join([*lines, head, *(entry.line for entry in entries), ""]).encode()
        spare = b""
        if room:
            content, room = _padded(content), min(max(room, len(content)), _MOST_ROOM)
            spare = _OPENING + b" " * room + b"?>\n"
        self._room = 0
        replace_file(self.path, content + spare + f"{tail}\n".encode())
        self._opening, self._room = len(content), room


def _padded(lines: bytes) -> bytes:
    return lines[:-1] + b" " * (-len(lines) % len(_OPENING)) + b"\n"
