"""A pytest plugin by which several pytest processes divide the test files among themselves."""

import itertools
from pathlib import Path
from urllib.parse import quote

import pytest


class Sharing:
    """Each process runs the files that it is the first to claim in a common folder."""

    def __init__(self, folder):
        self.folder = Path(folder)

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtestloop(self, session):
        if session.testsfailed:
            return None  # pytest's own loop reports errors of collection
        if any(item.get_closest_marker("parallel") for item in session.items):
            (self.folder / "parallel").touch()  # tells scripts/test to go on to more ranks
        groups = itertools.groupby(session.items, lambda item: item.nodeid.partition("::")[0])
        for number, (name, group) in enumerate(groups):
            try:
                (self.folder / f"{number}-{quote(name, safe='')}").mkdir()
            except FileExistsError:
                continue
            for item, following in itertools.pairwise([*group, None]):
                item.config.hook.pytest_runtest_protocol(item=item, nextitem=following)
                if session.shouldfail or session.shouldstop:
                    raise session.Failed(session.shouldfail or session.shouldstop)
        return True
