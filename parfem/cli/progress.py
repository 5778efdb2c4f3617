"""Show how far a run is: a bar on a terminal, and plain lines in a log."""

import logging
import os
import time
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from typing import Any

from parfem.startup.environment import launcher

_REDRAW_SECONDS = 0.1
_LINE_SECONDS, _LINE_SHARE = 60.0, 0.1
_LAUNCHERS = ("mpirun", "mpiexec", "orterun", "prterun")


def _launcher_folder() -> Path | None:
    """Where Linux shows the mpirun that started this rank, if that runs on this machine."""
    pid = os.getppid()
    with suppress(OSError):
        for _ in range(2):  # MPICH has a proxy in between
            name, _, rest = Path(f"/proc/{pid}/stat").read_text().partition("(")[2].rpartition(")")
            if name.startswith(_LAUNCHERS):
                return Path(f"/proc/{pid}")
            pid = int(rest.split()[1])
    return None


def _columns(stream: int) -> int | None:
    """The width of the terminal where a stream ends, which under mpirun is where mpirun's does."""
    with suppress(OSError):
        if not launcher()[0]:
            return os.get_terminal_size(stream).columns or 80
        folder = _launcher_folder()
        name = os.readlink(folder / "fd" / str(stream)) if folder else ""
        if name.startswith(("/dev/pts/", "/dev/tty")):
            with open(os.open(name, os.O_WRONLY | os.O_NOCTTY), "wb") as terminal:
                return os.get_terminal_size(terminal.fileno()).columns or 80
    return None


def _terminal_width() -> int | None:
    """scripts/parfem filters standard error, and so says itself if that is a terminal."""
    if os.environ.get("TERM") == "dumb":
        return None
    told = os.environ.get("PARFEM_TERMINAL", "")
    return int(told) if told.isdecimal() else _columns(2)


class ProgressDisplay(logging.Filter):
    """Call it after each step. Only the rank that is `active` shows anything."""

    def __init__(self, active: bool, may_draw: bool) -> None:
        super().__init__()
        self._active = active
        self._width = _terminal_width() if active and may_draw else None
        self._replaces_lines = bool(self._width and _columns(1))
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
        if hasattr(record, "is_progress"):
            return not self._replaces_lines
        self._hide()
        return True

    def _hide(self) -> None:
        if self._bar:
            with suppress(OSError):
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
            with suppress(OSError):  # the terminal may be gone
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
