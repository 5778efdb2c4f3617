"""A pytest plugin that keeps the ranks of one pytest run in step, and reports from rank 0."""

import os
import sys
import time

import pytest
from mpi4py import MPI

# How long a rank that has failed waits for the others, which may be stuck in a collective call.
GRACE_SECONDS = 20


class Lockstep:
    def __init__(self):
        self.comm = MPI.COMM_WORLD.Dup()
        self.stderr = os.fdopen(os.dup(sys.__stderr__.fileno()), "w")

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_runtest_makereport(self):
        """Give every rank the worst outcome that any rank had."""
        report = yield
        self._meet(report)
        everyone = self.comm.allgather((report.outcome, report.longreprtext))
        for rank, (outcome, text) in enumerate(everyone):
            if outcome == "failed" and not report.failed:
                report.outcome, report.longrepr = "failed", f"on rank {rank}:\n{text}"
                vars(report).pop("wasxfail", None)
        if report.when == "setup" and report.passed and any(o == "skipped" for o, _ in everyone):
            report.outcome, report.longrepr = "failed", "skipped on some ranks only"
        return report

    def _meet(self, report):
        arrival = self.comm.Ibarrier()
        deadline = time.monotonic() + GRACE_SECONDS
        while not arrival.Test():
            if not report.passed and time.monotonic() > deadline:
                self.stderr.write(
                    f"\n{report.nodeid} {report.outcome} on rank {self.comm.rank} "
                    f"and left the other ranks waiting:\n{report.longreprtext}\n"
                )
                self.stderr.flush()
                time.sleep(0.2)  # lets the launcher pass the message on
                MPI.COMM_WORLD.Abort(1)
            time.sleep(0.0005)

    @pytest.hookimpl(trylast=True)
    def pytest_sessionfinish(self):
        self.stderr.close()
