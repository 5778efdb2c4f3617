"""Let ranks meet over keys, with results that do not depend on the number of ranks."""

from collections.abc import Callable, Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from parfem.parallel.agreement import anywhere
from parfem.parallel.exchange import Route
from parfem.parallel.numbering import holders, rank_starts, slab_route, slab_starts


class Directory:
    """Rows of non-negative integers, any of which several ranks may hold. All is collective.

    `numbers` counts the `total` distinct rows in sorted order.
    """

    def __init__(self, comm: MPI.Comm, rows: NDArray) -> None:
        self._comm = comm
        self._route = slab_route(comm, rows[:, 0])
        arrived = self._route.send(rows)
        self._order = np.lexsort(arrived.T[::-1])
        arrived = arrived[self._order]
        differs = np.ones(len(arrived), dtype=bool)
        differs[1:] = (arrived[1:] != arrived[:-1]).any(axis=1)
        self._firsts = np.flatnonzero(differs)
        starts = rank_starts(comm, len(self._firsts))
        self.total = int(starts[-1])
        self.numbers = self._answer(np.arange(starts[comm.rank], starts[comm.rank + 1]))

    def maximum(self, values: NDArray) -> NDArray:
        """For each row, the largest value that any copy of it has."""
        return self._answer(self._largest(values))

    def count(self, marks: NDArray[np.bool_]) -> int:
        """How many distinct rows are marked."""
        return self._comm.allreduce(int(self._largest(marks).sum()))

    def offsets(self, sizes: NDArray) -> NDArray[np.int64]:
        """For each row, the sum of the sizes of the distinct rows before it."""
        distinct = self._largest(sizes).astype(np.int64)
        start = rank_starts(self._comm, distinct.sum())[self._comm.rank]
        return self._answer(start + np.cumsum(distinct) - distinct)

    def _largest(self, values: NDArray) -> NDArray:
        return np.maximum.reduceat(self._route.send(values)[self._order], self._firsts)

    def _answer(self, distinct: NDArray) -> NDArray:
        answers = np.empty(len(self._order), dtype=distinct.dtype)
        answers[self._order] = np.repeat(distinct, np.diff(self._firsts, append=len(answers)))
        return self._route.reply(answers)


def look_up(
    comm: MPI.Comm, ids: NDArray, wanted: NDArray, tables: Sequence[Callable[[NDArray], NDArray]]
) -> list[NDArray]:
    """The rows of the `wanted` items, where each rank holds some `ids` of 0 to N - 1. Collective.

    A table gives the rows for indices into this rank's `ids`. Only rows that another rank holds
    travel.
    """
    order = np.argsort(ids, kind="stable")
    places = np.searchsorted(ids[order], wanted)
    here = places < len(ids)
    here[here] = ids[order[places[here]]] == wanted[here]
    if not anywhere(comm, not here.all()):
        return [table(order[places]) for table in tables]

    slabs = slab_starts(comm.allreduce(int(ids.max(initial=0)), op=MPI.MAX) + 1, comm.size)
    posting = Route(comm, holders(slabs, ids))
    addresses = np.empty((slabs[comm.rank + 1] - slabs[comm.rank], 2), dtype=np.int64)
    posted = posting.send(ids) - slabs[comm.rank]
    addresses[posted, 0], addresses[posted, 1] = posting.sources, posting.send(np.arange(len(ids)))
    asking = Route(comm, holders(slabs, wanted[~here]))
    ranks, indices = asking.reply(addresses[asking.send(wanted[~here]) - slabs[comm.rank]]).T
    fetching = Route(comm, ranks)
    asked = fetching.send(indices)

    found = []
    for table in tables:
        fetched = fetching.reply(table(asked))
        rows = np.empty((len(wanted), *fetched.shape[1:]), dtype=fetched.dtype)
        rows[here], rows[~here] = table(order[places[here]]), fetched
        found.append(rows)
    return found
