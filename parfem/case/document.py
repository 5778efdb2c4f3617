"""A case as plain TOML data: reading it, overriding its keys, and writing it again."""

import copy
import json
import os
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from parfem.language.spelling import PASTED, read_text
from parfem.parallel.errors import InputError

MAX_BYTES = 2_000_000
_MAX_DEPTH = 10

Document = dict[str, Any]
Key = tuple[str | int, ...]

_PIECE = re.compile(
    r"""(?P<kept>\#[^\n]*|\"\"\"(?:\\.|[^\\])*?"{3,5}|'''.*?'{3,5}|'[^'\n]*')
      | (?P<path>"[^"\n]*\\[^"\n]*\.[A-Za-z]\w{0,5}")
      | (?P<string>"(?:\\.|[^"\\\n])*")
      | (?P<curly>[“„][^“”"\n]*[”“]|‘[^’"\n]*’)
      | (?P<word>[\w\u0300-\u036f-]+)
      | [^\0-\x7f]""",
    re.VERBOSE | re.DOTALL,
)
_GRID_KEYS = ("lower", "upper", "cells", "cell", "periodic")
# An override displaces the keys of the file that it contradicts.
_RIVALS = {
    ("time", "step"): ("steps", "tolerance"),
    ("time", "steps"): ("step", "tolerance"),
    ("time", "tolerance"): ("step", "steps"),
    ("mesh", "file"): ("shape", "radius", "size", *_GRID_KEYS),
    ("mesh", "shape"): ("file",),
    ("boundary", "value"): ("flux",),
    ("boundary", "flux"): ("value",),
    ("fields", "equation"): ("weak",),
    ("fields", "weak"): ("equation",),
}


def read_document(path: Path) -> Document:
    """The data of a TOML file, forgiving what editors and keyboards do to it."""
    text = _PIECE.sub(_repair, read_text(path, MAX_BYTES))
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(_syntax_message(path, text, error)) from None
    return plain(document, str(path))


def _repair(match: re.Match[str]) -> str:
    piece = match.group()
    if match.lastgroup == "path":  # to TOML, the \t of "data\temp.csv" is a tab
        return re.sub(r"\\\\|\\(?!u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})", "/", piece)
    if match.lastgroup == "curly":
        return f'"{piece[1:-1]}"'
    if match.lastgroup == "word":  # TOML wants quotes around a key with a Greek letter
        return piece if piece.isascii() else f'"{piece}"'
    return piece if match.lastgroup else piece.translate(PASTED)


def _syntax_message(path: Path, text: str, error: Exception) -> str:
    found = re.fullmatch(r"(.*) \(at (?:line (\d+), column (\d+)|end.*)\)", str(error), re.DOTALL)
    if not found:
        return f"{path}: not valid TOML: a value is too long or too deeply nested"
    lines = text.split("\n")
    number = int(found[2] or len(text.rstrip().split("\n")))
    line = lines[number - 1]
    column = int(found[3] or len(line) + 1)
    if re.search("overwrite|twice|redefine|immutable", found[1]):
        cure = "give each key and table once, and write [[boundary]] with two brackets"
    elif re.search(r"=\s*[-+]?\d+,\d", line):
        cure = "write decimals with a point"
    elif re.search(r"=\s*[-+]?(\.\d|\d+\.(?!\d))", line):
        cure = "write a digit on both sides of the point, as in 0.5 and 1.0"
    elif re.search(r"=\s*(True|False|TRUE|FALSE)\b", line):
        cure = "write true and false in small letters"
    elif re.search(r"""=\s*[^\s"'\[{]""", line):
        cure = 'put words and expressions in quotation marks, as in end = "2*pi"'
    else:
        cure = "a line is [table], key = value or # remark, with brackets and quotes closed"
    first = max(column - 70, 0)
    shown = "".join(c if c.isprintable() else " " for c in line[first : first + 100])
    return (
        f"{path}, line {number}: not valid TOML ({found[1]}); {cure}\n"
        f"    {shown}\n    {' ' * (column - 1 - first)}^"
    )


def plain(value: Any, where: str, depth: int = 0) -> Any:
    """A copy made of dicts, lists, strings and Python numbers."""
    if depth > _MAX_DEPTH:
        raise InputError(f"{where}: tables and arrays nest deeper than the limit of {_MAX_DEPTH}")
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(entry, where, depth + 1) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry, where, depth + 1) for entry in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def parse_override(setting: str) -> tuple[str, object]:
    """Split KEY=VALUE. The value is TOML or else a bare string; an empty one removes the key."""
    key, equals, text = (part.strip() for part in setting.partition("="))
    if not equals or not key:
        raise InputError(f"--set {setting}: write KEY=VALUE, as in time.end=2")
    if not text:
        return key, None
    try:
        (value,) = tomllib.loads(f"value = {text.translate(PASTED)}").values()
    except (ValueError, RecursionError):
        return key, text
    return key, value if isinstance(value, int | float | str | list | dict) else text


def split_key(key: str) -> list[str]:
    """The parts of a dotted key. A part may be quoted, and a[0] is a.0."""
    part = r""""([^"]+)"|'([^']+)'|([^."'\[\]]+)"""
    dotted = re.sub(r"\[([0-9]+)\]", r".\1", key)
    if not re.fullmatch(rf"(?:{part})(?:\.(?:{part}))*", dotted):
        raise InputError(f"--set {key}: write a dotted key, as in fields.u.degree")
    return ["".join(groups).strip() for groups in re.findall(part, dotted)]


def overridden(document: Document, overrides: Mapping[str, object]) -> Document:
    """A copy with the dotted keys set, or removed where the value is None."""
    document = copy.deepcopy(document)
    given = [split_key(key) for key, value in overrides.items() if value is not None]
    for key, value in overrides.items():
        *parents, last = parts = split_key(key)
        holder: Any = document
        for part in parents:
            empty: Any = [] if holder is document and part == "boundary" else {}
            slot = _slot(holder, part, key, empty, create=value is not None)
            holder = {} if slot is None else holder[slot]
        slot = _slot(holder, last, key, None, create=value is not None)
        if value is None:
            if slot is not None:
                del holder[slot]
            continue
        holder[slot] = plain(value, f"--set {key}", len(parts))
        if isinstance(holder, dict):
            for rival in _RIVALS.get((parts[0], last), ()):
                if [*parents, rival] not in given:
                    holder.pop(rival, None)
    return document


def _slot(holder: Any, part: str, key: str, empty: Any, create: bool) -> Any:
    """The index or key for `part`, made to exist if `create`; else None where it does not."""
    if isinstance(holder, dict):
        if create:
            holder.setdefault(part, empty)
        return part if part in holder else None
    if not isinstance(holder, list):
        raise InputError(f"--set {key}: what stands before {part!r} is a value, not a table")
    if part not in map(str, range(len(holder) + create)):
        raise InputError(
            f"--set {key}: in place of {part!r}, give the entry's number: the list has "
            f"{len(holder)}, counted from 0"
        )
    if int(part) == len(holder):
        holder.append(empty)
    return int(part)


def dotted(key: Sequence[str | int]) -> str:
    """A key as messages show it and as --set takes it."""
    return ".".join(f'"{part}"' if "." in str(part) else str(part) for part in key)


def to_toml(document: Document) -> str:
    """TOML text that reads back as the document."""
    return "\n".join(_table_lines((), document)).lstrip("\n") + "\n"


def _table_lines(path: tuple[str, ...], table: Document, header: str = "[{}]") -> Iterator[str]:
    def is_section(value: Any) -> bool:
        listed = isinstance(value, list) and value and all(isinstance(v, dict) for v in value)
        return path in ((), ("fields",), ("mesh",)) and bool(isinstance(value, dict) or listed)

    values = {key: value for key, value in table.items() if not is_section(value)}
    if path and (values or not table):
        yield "\n" + header.format(".".join(map(_key, path)))
    yield from (f"{_key(key)} = {_value(value)}" for key, value in values.items())
    for key, value in table.items():
        if key not in values and isinstance(value, dict):
            yield from _table_lines((*path, key), value)
        elif key not in values:
            for entry in value:
                yield from _table_lines((*path, key), entry, "[[{}]]")


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _value(key)


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(k)} = {_value(v)}" for k, v in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_value, value)) + "]"
    if isinstance(value, str):
        # Numbered escapes, which the repair of Windows paths leaves alone.
        special = r'[\0-\x1f\x7f"\\]'
        return '"' + re.sub(special, lambda found: f"\\u{ord(found[0]):04x}", value) + '"'
    return json.dumps(value)
