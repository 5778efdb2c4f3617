"""Send SIGKILL at a moment that is counted, not timed, so that no load on the machine moves it."""

import os
import signal
import sys
from pathlib import Path
from types import FrameType

_FILE_OPERATIONS = {"open", "os.rename", "os.remove", "os.mkdir", "os.listdir"}
_STORAGE = os.path.join("parfem", "storage", "")


class Ambush:
    """Kills `victim` once this process has done `operations` on paths that begin with `prefix`, and
    its storage code has then made `calls` more to built-in functions, such as pwrite and fsync.

    The victim's id is in the file of its name in `notes`, and "struck" appears there at the kill.
    """

    def __init__(self, notes: Path, prefix: str, victim: str, operations: int, calls: int) -> None:
        self._notes, self._prefix, self._victim = notes, prefix, victim
        self._operations, self._calls = operations, calls
        sys.addaudithook(self._count_operation)

    def _count_operation(self, event: str, arguments: tuple) -> None:
        if event in _FILE_OPERATIONS and str(arguments[0]).startswith(self._prefix):
            self._operations -= 1
            if self._operations == 0:
                sys.setprofile(self._count_call)

    def _count_call(self, frame: FrameType, event: str, _: object) -> None:
        if event == "c_call" and _STORAGE in frame.f_code.co_filename:
            self._calls -= 1
            if self._calls < 0:
                sys.setprofile(None)
                (self._notes / "struck").touch()
                os.kill(int((self._notes / self._victim).read_text()), signal.SIGKILL)
