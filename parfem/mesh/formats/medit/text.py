"""The sections of a .mesh file."""

import re
from collections.abc import Iterator
from functools import partial

from numpy.typing import NDArray

from parfem.mesh.formats.decoding import line_at, parse_numbers
from parfem.mesh.formats.medit.section import Section
from parfem.parallel.errors import InputError

_KEYWORD = re.compile(rb"(?<![\w.])(?!(?:nan|inf)\b)[a-z]{3}\w*", re.IGNORECASE)


def sections(lines: bytes) -> Iterator[Section]:
    data = re.sub(rb'#.*|"[^"\n]*"', b"", lines)
    keywords = list(_KEYWORD.finditer(data))
    ends = [keyword.start() for keyword in keywords[1:]] + [len(data)]
    for keyword, end in zip(keywords, ends, strict=False):
        yield Section(keyword[0].decode(), partial(_table, data, keyword, end))


def _table(data: bytes, keyword: re.Match[bytes], end: int, reals: int, integers: int) -> NDArray:
    line, width = line_at(data, keyword.end()), reals + integers
    values = parse_numbers(data[keyword.end() : end], float if reals else int, line)
    if not width:
        return values[:1]
    if not len(values) or len(values) - 1 != values[0] * width:
        raise InputError(
            f"line {line}: the {keyword[0].decode()} are not as many as their count says, at "
            f"{width} numbers each; copy or export the file again"
        )
    return values[1:].reshape(-1, width)
