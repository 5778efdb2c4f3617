"""Text and numbers as mesh files hold them, whatever editor or system they came through."""

import codecs
import gzip
import re
import warnings
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from parfem.parallel.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_INTEGER = rb"[-+]?\d+"
_REAL = rb"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
_FORTRAN_EXPONENT = bytes.maketrans(b"dD", b"ee")
_LARGEST_EXACT = 2.0**53


def damaged(contradiction: str) -> InputError:
    """For a file that contradicts itself, and never for one that is merely not understood."""
    return InputError(f"it is damaged: {contradiction}; copy or export it again")


def read_bytes(path: Path) -> bytes:
    """The file, unpacked if it is gzipped, and as plain UTF-8 if it has a byte-order mark."""
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        data = gzip.decompress(data)
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding).encode()
    if re.match(rb"([^\0]\0){4}|(\0[^\0]){4}", data):
        return data.decode("utf-16-le" if data[0] else "utf-16-be").encode()
    return data


def read_lines(path: Path) -> bytes:
    return unix_lines(read_bytes(path))


def unix_lines(text: bytes) -> bytes:
    """The text with each line ended by a line feed alone."""
    return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n").rstrip(b"\x1a") + b"\n"


def decode_name(raw: bytes) -> str:
    """A name in UTF-8, or failing that in Windows' Western code page, less its padding."""
    raw = raw.split(b"\0")[0]
    try:
        return raw.decode().strip()
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace").strip()


def line_at(data: bytes, position: int) -> int:
    return data.count(b"\n", 0, position) + 1


def parse_numbers(text: bytes, kind: type, first_line: int = 1) -> NDArray:
    """All the `int`s or `float`s in a text that holds nothing else but white space."""
    dtype = np.int64 if kind is int else np.float64
    if not text or text.isspace():
        return np.zeros(0, dtype=dtype)
    readable = text.translate(_FORTRAN_EXPONENT) if b"D" in text or b"d" in text else text
    try:
        with warnings.catch_warnings():
            # Before version 2.3 numpy only warns when it stops at something that is no number.
            warnings.simplefilter("error", DeprecationWarning)
            return np.fromstring(readable, dtype=dtype, sep=" ")
    except (ValueError, DeprecationWarning):
        pattern = _INTEGER if kind is int else _REAL
        found = re.search(rb"(?<!\S)(?!%s(?!\S))\S+" % pattern, readable)
        start, end = found.span() if found else (0, 0)
        raise InputError(
            f"line {first_line + line_at(text, start) - 1}: {decode_name(text[start:end][:40])!r} "
            f"is not a {'whole ' if kind is int else ''}number; correct it or export the mesh again"
        ) from None


def whole(values: NDArray) -> NDArray[np.int64]:
    """Numbers that count or name things, which may have been read along with coordinates."""
    if values.dtype.kind == "f":
        wrong = ~(np.abs(values) < _LARGEST_EXACT) | (values != np.rint(values))
        if wrong.any():
            raise ValueError(f"{values[wrong][0]} stands where a whole number should")
    return values.astype(np.int64, copy=False)


def xml_text(data: bytes) -> str:
    """An XML file as text, in the encoding that it has even where it declares another."""
    data = data.lstrip()
    try:
        return data.decode()
    except UnicodeDecodeError:
        declared = re.match(rb"<\?xml[^>]*encoding=.((?!utf)[-\w]+)", data, re.IGNORECASE)
        return data.decode(declared[1].decode() if declared else "cp1252")


def included_file(name: str, within: tuple[Path, ...], where: str, main_wins: bool) -> Path:
    """The file that an include line names. `within` goes from the main file to the one that does.

    A path counts from the main file's folder, or else from that of the file that names it. If
    both have such a file, only `main_wins` can settle it.
    """
    name = name.strip("\"' ").replace("\\", "/")
    places = [within[0].parent / name, within[-1].parent / name]
    if not (found := list(filter(Path.is_file, places))):
        raise InputError(f"{where}: the included file {places[0]} is missing; copy it there")
    unread = [path for path in found if not any(map(path.samefile, within))]
    if not unread:
        raise InputError(f"{where}: {found[0].name} includes itself; remove that line")
    if not (main_wins or unread[0].samefile(unread[-1])):
        raise InputError(f"{where}: {name} may be {unread[0]} or {unread[1]}; rename one of them")
    return unread[0]
