"""The balance in the library."""

from collections.abc import Iterator, Mapping
from typing import Any

from parfem.balance.budget import Budget

Entry = dict[str, Any]


class Balance(Mapping[str, Entry]):
    """Give one to `solve`, `evolve` or `follow`, and it holds each scalar field's balance, by name.

    An entry has `stored`, `boundary` (a total for each part, by name), `source` and `error`.
    """

    def __init__(self) -> None:
        self._entries: dict[str, Entry] = {}

    def __getitem__(self, name: str) -> Entry:
        return self._entries[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __repr__(self) -> str:
        return f"Balance({self._entries})"


def fill(balance: Balance, budget: Budget) -> None:
    balance._entries = budget.entries()
