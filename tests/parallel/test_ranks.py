"""Exchanges and agreed errors."""

import os

import numpy as np
import pytest

from parfem.parallel.agreement import agreed, on_root
from parfem.parallel.exchange import Route


@pytest.mark.parallel
def test_a_route_delivers_in_order_and_brings_answers_back(comm):
    destinations = np.random.default_rng(comm.rank).integers(comm.size, size=20 * (comm.rank != 1))
    rows = np.stack(
        [np.full(len(destinations), comm.rank), destinations, np.arange(len(destinations))], 1
    )
    route = Route(comm, destinations)
    arrived = route.send(rows)
    assert (arrived[:, 0] == route.sources).all()
    assert (arrived[:, 1] == comm.rank).all()
    assert arrived.tolist() == sorted(arrived.tolist())
    assert (route.reply(2 * arrived) == 2 * rows).all()


@pytest.mark.parallel
def test_an_error_on_one_rank_is_raised_on_all(comm):
    with pytest.raises(KeyError, match="the last rank"), agreed(comm):
        if comm.rank == comm.size - 1:
            raise KeyError("the last rank")
    with pytest.raises(FileNotFoundError):
        on_root(comm, lambda: os.stat("no such file"))
