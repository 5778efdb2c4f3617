"""Keep a second run out of a folder, but not the successor of a dead one.

The kernel frees a lock when its holder dies. But on a shared file system a lock may reach only one
machine, with nothing to show it, as flock does on GPFS. So unless the file system is known to be
local, the holder also shows that it lives by a heartbeat on the lock file.
"""

import errno
import fcntl
import json
import os
import re
import struct
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from parfem.parallel.errors import InputError
from parfem.storage import heartbeat
from parfem.storage.files import write_at

NAME = ".parfem-lock"
_DYING_SECONDS = 1.5  # the ranks of a killed job outlive its launcher a little
_BEAT_SECONDS, _SILENT_SECONDS = 1.0, 15.0
_SETTLING_SECONDS = 0.5
_LOCAL_FILE_SYSTEMS = {
    *("ext2", "ext3", "ext4", "xfs", "btrfs", "bcachefs", "zfs", "f2fs", "jfs"),
    *("tmpfs", "ramfs", "overlay", "vfat", "exfat", "ntfs3"),
}


class FolderLock:
    """Held from now until `release` or the end of this process. Serial."""

    def __init__(self, folder: Path) -> None:
        self._path = folder.absolute() / NAME
        self._folder = folder
        self._heart: subprocess.Popen | None = None
        self._descriptor, locked = self._open_locked()
        try:
            self._claim(beating=not locked or not _is_local(self._descriptor))
        except BaseException:
            os.close(self._descriptor)
            raise

    def _open_locked(self) -> tuple[int, bool]:
        deadline = time.monotonic() + _DYING_SECONDS
        while True:
            descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
            try:
                locked = _lock(descriptor)
            except BlockingIOError:
                pass
            else:
                with suppress(OSError):  # the last holder removes the file
                    if os.path.samestat(os.fstat(descriptor), self._path.stat()):
                        return descriptor, locked
            os.close(descriptor)
            if time.monotonic() > deadline:
                raise self._refusal()
            time.sleep(0.05)

    def _claim(self, beating: bool) -> None:
        holder = self._holder()
        if holder.get("heartbeat") and (self._lives(holder) or self._holder() not in (holder, {})):
            raise self._refusal()
        own = {"version": 1, "host": os.uname().nodename, "pid": os.getpid(), "heartbeat": beating}
        own |= {"machine": _machine(), "started": _started(os.getpid()), "id": os.urandom(8).hex()}
        self._own = own
        with suppress(OSError):  # a flock holds on a full disk too, which --overwrite may clear
            write_at(self._descriptor, json.dumps(own).encode().ljust(512), 0)
            if beating:
                os.fsync(self._descriptor)
        if beating:
            time.sleep(_SETTLING_SECONDS)  # of runs that start together, the last to write wins
            if self._holder() not in (own, {}) or not self._path.exists():
                raise self._refusal()
            words = [heartbeat.__file__, str(self._path), str(_BEAT_SECONDS), str(own["id"])]
            self._heart = subprocess.Popen(
                [sys.executable, "-IS", *words],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                process_group=0,  # Ctrl-Z stops the run, which still holds the folder
            )

    def _holder(self) -> dict[str, Any]:
        with suppress(OSError, ValueError, TypeError):
            return dict(json.loads(self._path.read_bytes()))
        return {}

    def _lives(self, holder: dict[str, Any]) -> bool:
        if holder.get("machine") and holder["machine"] == _machine():
            return _started(holder["pid"]) == holder["started"]
        # Watching for a change needs no agreement between the machines' clocks.
        first, deadline = self._last_beat(), time.monotonic() + _SILENT_SECONDS
        while time.monotonic() < deadline:
            time.sleep(_BEAT_SECONDS / 4)
            if self._last_beat() != first:
                return True
        return False

    def _last_beat(self) -> int | None:
        with suppress(OSError), open(self._path, "rb") as file:  # opening renews NFS's cache
            return os.fstat(file.fileno()).st_mtime_ns
        return None

    def _refusal(self) -> InputError:
        holder = self._holder()
        who = f" (process {holder.get('pid')} on {holder.get('host')})" if holder else ""
        return InputError(
            f"another run{who} is writing into {self._folder}; "
            "wait for it, stop it, or choose another folder with --output"
        )

    def release(self) -> None:
        if self._heart:
            self._heart.kill()
            self._heart.communicate()
        with suppress(OSError):
            if self._holder() in (self._own, {}):
                self._path.unlink()
        with suppress(OSError):  # NFS reports a failed write, or a stale handle, only now
            os.close(self._descriptor)


def _lock(descriptor: int) -> bool:
    """Whether the file system has flock. Raises BlockingIOError if another holds the file.

    A record lock is taken as well. On GPFS that one reaches all nodes, and it is the kind that an
    NFS server shares with its clients. Where the two kinds are one, the second may be refused.
    """
    if _record_lock(descriptor, "F_OFD_GETLK") not in (None, fcntl.F_UNLCK):
        raise BlockingIOError
    locked = True
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise BlockingIOError from error
        locked = False
    _record_lock(descriptor, "F_OFD_SETLK")
    return locked


def _record_lock(descriptor: int, command: str) -> int | None:
    """The type of lock that the command answers with, for the whole file; None if it fails."""
    layout = struct.Struct("hhqqi0q")  # struct flock
    with suppress(OSError, AttributeError):
        request = layout.pack(fcntl.F_WRLCK, os.SEEK_SET, 0, 0, 0)
        return layout.unpack(fcntl.fcntl(descriptor, getattr(fcntl, command), request))[0]
    return None


def _machine() -> str | None:
    """What two processes share if they can see each other's ids."""
    with suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {os.readlink('/proc/self/ns/pid')}"
    return None


def _started(pid: int) -> str | None:
    """When a living process started, which tells it from a later one with its id."""
    with suppress(OSError):
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
        return None if fields[0] == "Z" else fields[19]
    return None


def _is_local(descriptor: int) -> bool:
    """Whether the open file is known to lie on a file system that no other machine mounts."""
    with suppress(OSError):
        mount = re.search(r"mnt_id:\s*(\d+)", Path(f"/proc/self/fdinfo/{descriptor}").read_text())
        for line in Path("/proc/self/mountinfo").read_text(errors="replace").splitlines():
            if mount and line.startswith(f"{mount[1]} "):
                return line.partition(" - ")[2].split()[0] in _LOCAL_FILE_SYSTEMS
    return False
