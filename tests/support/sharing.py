"""A pytest plugin by which several pytest runs divide the tests among themselves."""

import hashlib
import itertools
from pathlib import Path

import pytest


class Sharing:
    """Each run, of one rank or more, takes what it is the first to claim in a common folder."""

    def __init__(self, folder, comm):
        self.folder, self.comm = Path(folder), comm

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtestloop(self, session):
        if session.testsfailed:
            return None  # pytest's own loop reports errors of collection
        if any(item.get_closest_marker("parallel") for item in session.items):
            (self.folder / "parallel").touch()  # tells scripts/test to go on to more ranks
        ours = itertools.chain(self._claim_tests(session.items), [None])
        for item, following in itertools.pairwise(ours):
            item.config.hook.pytest_runtest_protocol(item=item, nextitem=following)
            if session.shouldfail or session.shouldstop:
                raise session.Failed(session.shouldfail or session.shouldstop)
        return True

    def _claim_tests(self, items):
        """Whole files, whose tests share kernels and fixtures; then the ends of others' files."""
        for path, tests in itertools.groupby(items, lambda item: item.path):
            if self._claim(str(path)):
                yield from (test for test in tests if self._claim(test.nodeid))
        yield from (test for test in reversed(items) if self._claim(test.nodeid))

    def _claim(self, name):
        """Collective."""
        won = self.comm.rank == 0
        if won:
            try:
                (self.folder / hashlib.sha256(name.encode()).hexdigest()).touch(exist_ok=False)
            except FileExistsError:
                won = False
        return self.comm.bcast(won)
