"""What the text and the binary form have in common."""

from collections.abc import Callable
from typing import NamedTuple

from numpy.typing import NDArray


class Section(NamedTuple):
    """`table(reals, integers)` reads its rows; `table(0, 0)` reads a lone number."""

    keyword: str
    table: Callable[[int, int], NDArray]
