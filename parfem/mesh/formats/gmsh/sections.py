"""The sections of a Gmsh file, and the numbers in them, whether text or binary."""

import re
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from parfem.mesh.formats.decoding import decode_name, line_at, parse_numbers, whole
from parfem.parallel.errors import InputError

_OPENING = re.compile(rb"\$(\w+)[ \t]*(?:\r\n|\n|\r)")


def sections(data: bytes) -> Iterator[tuple[str, int, int]]:
    """The name of each section, and where its body starts and ends."""
    position = 0
    while opening := _OPENING.search(data, position):
        closing = b"$End" + opening[1]
        end = data.find(closing, opening.end())
        if end < 0:
            raise InputError(
                f"line {line_at(data, opening.start())}: ${opening[1].decode()} has no "
                f"{closing.decode()}; the file is cut short, so copy or export it again"
            )
        yield decode_name(opening[1]), opening.end(), end
        position = end + len(closing)


class Cursor:
    """Reads on through a section. Kinds are "i" (int), "s" (size_t) and "d" (double)."""

    def __init__(self, name: str, body: NDArray, types: dict[str, np.dtype] | None) -> None:
        self._name, self._body, self._types = name, body, types
        self._position = 0

    @classmethod
    def of_text(cls, name: str, data: bytes, start: int, end: int) -> "Cursor":
        kind = int if name == "Elements" else float
        return cls(name, parse_numbers(data[start:end], kind, line_at(data, start)), None)

    def table(self, count: int, *columns: tuple[str, int]) -> list[NDArray]:
        """`count` records, each made of so many values of each kind in turn."""
        sizes = [n * (self._types[kind].itemsize if self._types else 1) for kind, n in columns]
        end = self._position + int(count) * sum(sizes)
        if count < 0 or min(sizes) < 0 or end > len(self._body):
            raise self._miscounted("less")
        records = self._body[self._position : end].reshape(count, sum(sizes))
        self._position, found, start = end, [], 0
        for (kind, _), size in zip(columns, sizes, strict=True):
            values = records[:, start : start + size]
            if self._types:
                values = np.ascontiguousarray(values).view(self._types[kind])
            found.append(values.astype(float) if kind == "d" else whole(values))
            start += size
        return found

    def take(self, kind: str, count: int) -> list:
        return self.table(1, (kind, count))[0][0].tolist()

    def counted(self, kind: str) -> list:
        """A count, and then as many values."""
        return self.take(kind, *self.take("s", 1))

    def rest(self) -> NDArray[np.int64]:
        """All the ints that are left."""
        size = self._types["i"].itemsize if self._types else 1
        return self.table(1, ("i", (len(self._body) - self._position) // size))[0][0]

    def finish(self) -> None:
        left = self._body[self._position :]
        if len(left) and not (self._types and left.tobytes().isspace()):
            raise self._miscounted("more")

    def _miscounted(self, how: str) -> InputError:
        return InputError(
            f"${self._name} holds {how} than its counts say; copy or export the file again"
        )
