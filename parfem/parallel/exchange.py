"""Send rows of arrays to the ranks concerned, and to no others."""

from collections.abc import Callable
from functools import cache

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

_COUNT_TAG, _ROWS_TAG = 1, 2

Spans = list[tuple[int, slice]]


@cache
def _private_key() -> int:
    return MPI.Comm.Create_keyval(delete_fn=lambda comm, key, private: private.Free())


def private_comm(comm: MPI.Comm) -> MPI.Comm:
    """The one duplicate of `comm` that carries our messages. Collective on the first call.

    One for each mesh would exhaust MPI's communicators; none would mix with the user's messages.
    """
    private = comm.Get_attr(_private_key())
    if not isinstance(private, MPI.Comm):
        private = comm.Dup()
        comm.Set_attr(_private_key(), private)
    return private


class Route:
    """A plan that takes row i of an array to rank `destinations[i]`. All of it is collective.

    Rows arrive ordered by sender, and from each sender in the order they had there.
    """

    def __init__(self, comm: MPI.Comm, destinations: NDArray) -> None:
        self.comm = private_comm(comm)
        self._count, is_sorted = len(destinations), (destinations[1:] >= destinations[:-1]).all()
        self._order = None if is_sorted else np.argsort(destinations, kind="stable")
        counts = np.bincount(destinations, minlength=comm.size)
        outgoing = {int(rank): int(counts[rank]) for rank in np.flatnonzero(counts)}
        incoming = self._announce(outgoing)
        self._outgoing, self._incoming = _spans(outgoing), _spans(incoming)
        self.size = sum(incoming.values())

    def _announce(self, outgoing: dict[int, int]) -> dict[int, int]:
        addressed = np.zeros(self.comm.size, dtype=np.int32)
        addressed[list(outgoing)] = 1
        senders = np.zeros(1, dtype=np.int32)
        self.comm.Reduce_scatter_block(addressed, senders)
        requests = [
            self.comm.isend((self.comm.rank, n), r, _COUNT_TAG) for r, n in outgoing.items()
        ]
        incoming = [self.comm.recv(tag=_COUNT_TAG) for _ in range(senders[0])]
        MPI.Request.waitall(requests)
        return dict(sorted(incoming))

    @property
    def sources(self) -> NDArray[np.int32]:
        """The rank that each arriving row comes from."""
        ranks = np.array([rank for rank, _ in self._incoming], dtype=np.int32)
        return np.repeat(ranks, np.array([s.stop - s.start for _, s in self._incoming], dtype=int))

    def send(self, rows: NDArray) -> NDArray:
        """Deliver the rows; return those that arrive here."""
        rows = rows if self._order is None else rows.take(self._order, axis=0)
        return self._start(rows, self._outgoing, self._incoming, self.size)()

    def reply(self, answers: NDArray) -> NDArray:
        """Answer each row that arrived; return the answers to our rows, in their order."""
        return self.start_reply(answers)()

    def start_reply(self, answers: NDArray) -> Callable[[], NDArray]:
        """As `reply`, whose result comes from a call that waits for it."""
        wait = self._start(answers, self._incoming, self._outgoing, self._count)
        if self._order is None:
            return wait

        def finish() -> NDArray:
            arrived = wait()
            ordered = np.empty_like(arrived)
            ordered[self._order] = arrived
            return ordered

        return finish

    def _start(
        self, rows: NDArray, outgoing: Spans, incoming: Spans, size: int
    ) -> Callable[[], NDArray]:
        rows = np.ascontiguousarray(rows)
        arrived = np.empty((size, *rows.shape[1:]), dtype=rows.dtype)
        requests = [self.comm.Irecv(arrived[span], rank, _ROWS_TAG) for rank, span in incoming]
        requests += [self.comm.Isend(rows[span], rank, _ROWS_TAG) for rank, span in outgoing]

        def wait(_sent: NDArray = rows) -> NDArray:
            MPI.Request.Waitall(requests)
            return arrived

        return wait


def _spans(counts: dict[int, int]) -> Spans:
    ends = np.cumsum(list(counts.values()), dtype=int).tolist()
    return [(r, slice(end - n, end)) for (r, n), end in zip(counts.items(), ends, strict=True)]
