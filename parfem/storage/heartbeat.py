"""Usage: heartbeat.py LOCK SECONDS ID

The program that touches a lock file for its parent, until its own input ends. It is a process,
since a solver can keep a thread from running for hours.
"""

import json
import os
import select
import signal
import sys
from contextlib import suppress


def beat(lock: str, seconds: float, own: str) -> None:
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
        signal.signal(number, signal.SIG_IGN)
    run = os.getppid()
    while not select.select([0], [], [], seconds)[0]:
        # A file server may fail for a moment, and that must not be the last beat.
        with suppress(OSError, ValueError, LookupError), open(lock, "rb") as file:
            os.utime(lock)
            holder = json.load(file)
            if holder["id"] != own and os.getppid() == run:
                with suppress(OSError):
                    print(
                        f"error: process {holder['pid']} on {holder['host']} took over "
                        f"{os.path.dirname(lock)} while this run was suspended or cut off, so this "
                        "one is ended",
                        file=sys.stderr,
                        flush=True,
                    )
                os.kill(run, signal.SIGKILL)  # any gentler end would write a checkpoint there
                return


if __name__ == "__main__":
    beat(sys.argv[1], float(sys.argv[2]), sys.argv[3])
