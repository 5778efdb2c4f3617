"""Show how far a run is: a bar on a terminal, and plain lines in a log."""

import logging
import os
import sys
import time
from datetime import timedelta
from typing import Any

_REDRAW_SECONDS = 0.1
_LINE_SECONDS, _LINE_SHARE = 60.0, 0.1


def _terminal_width() -> int | None:
    """Under mpirun a rank's streams are no terminals, so scripts/parfem says if the user's is."""
    if os.environ.get("TERM") == "dumb":
        return None
    told = os.environ.get("PARFEM_TERMINAL", "")
    if told.isdecimal():
        return int(told)
    return (
        (os.get_terminal_size(sys.stderr.fileno()).columns or 80) if sys.stderr.isatty() else None
    )


class ProgressDisplay(logging.Filter):
    """Call it after each step. Only the rank that is `active` shows anything."""

    def __init__(self, active: bool, quiet: bool) -> None:
        super().__init__()
        self._active = active
        self._width = _terminal_width() if active and not quiet else None
        self._bar: Any = None
        self._first: tuple[float, float] | None = None
        self._drawn = 0.0
        self._logged = (time.monotonic(), 0)
        self._log = logging.getLogger("parfem")
        self._screens = list(self._log.handlers)

    def __enter__(self) -> "ProgressDisplay":
        for handler in self._screens:
            handler.addFilter(self)
        return self

    def __exit__(self, *_: object) -> None:
        self._hide()
        for handler in self._screens:
            handler.removeFilter(self)

    def filter(self, record: logging.LogRecord) -> bool:
        """On a terminal the bar stands for the plain lines, and makes way for other messages."""
        if self._width and hasattr(record, "is_progress"):
            return False
        self._hide()
        return True

    def _hide(self) -> None:
        if self._bar:
            self._bar.stop()
            self._bar = None

    def __call__(self, share: float, reached: float, step: float, steps: int) -> None:
        if not self._active:
            return
        now = time.monotonic()
        began, first_share = self._first = self._first or (now, share)
        text = f"t = {reached:<10.6g} step {steps} of size {step:.3g}"
        if share > first_share:
            left = (now - began) * (1 - share) / (share - first_share)
            text += f", {timedelta(seconds=round(min(left, 1e9)))} left"
        tenth = int(share / _LINE_SHARE + 1e-9)
        if tenth > self._logged[1] or now - self._logged[0] > _LINE_SECONDS:
            self._logged = now, tenth
            self._log.info("%4.0f%%  %s", 100 * share, text, extra={"is_progress": True})
        if self._width and now - self._drawn > _REDRAW_SECONDS:
            self._drawn = now
            self._draw(share, text)

    def _draw(self, share: float, text: str) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

        if self._bar is None:
            self._bar = Progress(
                BarColumn(bar_width=None),
                TaskProgressColumn(),
                TextColumn("{task.description}", markup=False),
                console=Console(stderr=True, force_terminal=True, width=self._width),
                auto_refresh=False,
                transient=True,
                redirect_stdout=False,
                redirect_stderr=False,
            )
            self._bar.add_task(text, total=1)
            self._bar.start()
            self._bar.console.show_cursor()  # a killed run could not bring it back
        self._bar.update(self._bar.task_ids[0], completed=share, description=text, refresh=True)
