"""Notice adaptive steps that stay too short to reach the end."""

from collections.abc import Callable

from mpi4py import MPI

from parfem.nonlinear.outcome import NoConvergence
from parfem.parallel.agreement import notice

_WINDOW = 200  # attempts
_MANY, _ENDLESS = 1e6, 1e9  # attempts still to come
_OFTEN = 0.05  # the share of attempts in which Newton's method fails


class Crawl:
    """A burst of short steps is no crawl: their pace must have stopped growing."""

    def __init__(self, comm: MPI.Comm, end: float) -> None:
        self._comm, self._end = comm, end
        self._attempts = self._failures = self._slow_windows = 0
        self._began: float | None = None
        self._covered = 0.0
        self._has_told = False

    def count(self, time: float, failed: bool, culprit: Callable[[], str]) -> None:
        """Take note of an attempt from this time. `culprit` says what limits it. Collective."""
        self._began = time if self._began is None else self._began
        self._attempts, self._failures = self._attempts + 1, self._failures + failed
        if self._attempts < _WINDOW:
            return
        covered, failures = max(time - self._began, 1e-300), self._failures
        to_come = _WINDOW * (self._end - time) / covered
        is_slow = to_come > _MANY and covered < 2 * self._covered
        self._slow_windows = (self._slow_windows + 1) * is_slow
        self._began, self._covered, self._attempts, self._failures = time, covered, 0, 0
        if self._slow_windows < 2:
            return
        pace = (
            f"the steps stay near {covered / _WINDOW:.2g}, so the end is {to_come:.0e} steps away"
        )
        if failures > _OFTEN * _WINDOW or (to_come > _ENDLESS and self._slow_windows >= 10):
            raise NoConvergence(f"{pace}: {culprit()}")
        if not self._has_told and to_come > 10 * _MANY:
            self._has_told = True
            notice(self._comm, f"at t = {time:.6g} {pace}: {culprit()}")
