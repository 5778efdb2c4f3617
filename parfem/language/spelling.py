"""Text as editors and spreadsheets save it, and help with words that are nearly right."""

import codecs
import difflib
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from parfem.parallel.errors import InputError

# The UTF-32 marks come first, since one of them starts with a UTF-16 mark.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_WORDS_LISTED = 30

# What word processors and web pages put in place of a minus sign or a space.
PASTED = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014", "-")
    | dict.fromkeys("\u00a0\u2002\u2003\u2007\u2009\u200b\u202f\u3000\ufeff", " ")
)


def read_text(path: Path, max_bytes: int) -> str:
    """The file's text with plain line ends, from UTF-8, UTF-16, UTF-32 or a Western code page."""
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except FileNotFoundError:
        raise InputError(missing_file(path)) from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot read it: {getattr(error, 'strerror', error)}") from None
    if len(data) > max_bytes:
        raise InputError(
            f"{path}: over the limit of {max_bytes // 10**6} MB; is it the right file?"
        )
    try:
        text = _decode(data)
    except UnicodeDecodeError:
        raise InputError(f"{path}: the text is damaged or cut short; save it as UTF-8") from None
    if "\0" in text or data.startswith(b"PK\3\4"):
        raise InputError(f"{path}: this is not a text file; save or export it as plain text")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    even, odd = data[::2].count(0), data[1::2].count(0)
    if max(even, odd) > len(data) / 4:
        return data.decode("utf-16-be" if even > odd else "utf-16-le")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # A wrong guess of the code page changes letters only, never a number.
        return data.decode("cp1252", errors="replace")


def missing_file(path: Path) -> str:
    """Say that a file is missing, and name a neighbour that may have been meant."""
    try:
        near = nearest(path.name, (entry.name for entry in path.parent.iterdir()))
    except (OSError, ValueError):
        near = None
    return f"there is no file {str(path)!r}" + (f"; did you mean {near!r}?" if near else ".")


def canonical(name: str) -> str:
    """One spelling for names that look alike, such as those with a micro sign or a Greek mu."""
    return unicodedata.normalize("NFKC", name)


def nearest(word: str, known: Iterable[str]) -> str | None:
    """The known word that was most likely meant, if any is close."""
    folded = {name.casefold(): name for name in known}
    close = difflib.get_close_matches(word.casefold(), folded, n=1)
    return folded[close[0]] if close else None


def advise(word: str, known: Iterable[str]) -> str:
    """The end of a message on an unknown word: the nearest known one, or else a list."""
    words = list(known)
    if near := nearest(word, words):
        return f"did you mean {near!r}?"
    if not words:
        return "there are none"
    more = ", ..." if len(words) > _WORDS_LISTED else ""
    return f"choose from {', '.join(words[:_WORDS_LISTED])}{more}"
