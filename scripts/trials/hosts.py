"""Two test hosts on this machine: network namespaces that one veth pair joins, and nothing else.

No namespace has a name, so each ends with its last process, and the veth pair with them.
"""

import os
import shutil
import signal
import subprocess
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from stored import require

ADDRESSES = {"first": "192.0.2.1", "second": "192.0.2.2"}
# A FUSE mount of its own gives a host what GPFS does: its own cache, and locks that stay with it.
_BOOT = """
set -e
hostname "$1"
mount --bind "$2/hosts" /etc/hosts
mount --bind "$2/boot-$1" /proc/sys/kernel/random/boot_id
for folder in /dev/shm "$2/tmp" "$2/kernels"; do mount -t tmpfs tmpfs "$folder"; done
[ "$1" = first ] || mount -t tmpfs tmpfs "$2/local"
[ -z "$3" ] || "$3" "$2/shared" "$2/shared"
echo up
read -r _
"""
# What Open MPI calls in place of ssh.
_AGENT = """#!/bin/sh
host=$(cat "$(dirname "$0")/process-$1")
shift
exec nsenter --target "$host" --net --uts --ipc --mount sh -c "$*"
"""


class Host:
    """In `scratch`, both hosts see shared/ and the first local/; each has tmp/ and kernels/."""

    def __init__(self, name: str, scratch: Path) -> None:
        self.name = name
        (scratch / f"boot-{name}").write_text(f"{uuid.uuid4()}\n")
        unshare = ["unshare", "--net", "--uts", "--ipc", "--mount"]
        self._holder = subprocess.Popen(
            [*unshare, "sh", "-c", _BOOT, "boot", name, scratch, bindfs() or ""],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            process_group=0,  # it outlives a Ctrl-C, so that its namespace can still be emptied
        )
        require(self._holder.stdout.readline(), f"the host {name} did not come up")
        self.pid = self._holder.pid
        self._network = os.readlink(f"/proc/{self.pid}/ns/net")
        require(self._network != os.readlink("/proc/self/ns/net"), "unshare made no namespace")
        self._system = self._all_processes()
        (scratch / f"process-{name}").write_text(str(self.pid))

    def command(self, *words: object) -> list[str]:
        enter = ["nsenter", f"--target={self.pid}", "--net", "--uts", "--ipc", "--mount"]
        return [*enter, *map(str, words)]

    def output_of(self, *words: object) -> str:
        return subprocess.check_output(self.command(*words), text=True)

    def _all_processes(self) -> set[int]:
        found = set()
        for link in Path("/proc").glob("[0-9]*/ns/net"):
            with suppress(OSError):
                if os.readlink(link) == self._network:
                    found.add(int(link.parts[2]))
        return found

    def processes(self) -> set[int]:
        """Those that were started here since it came up."""
        return self._all_processes() - self._system

    def kill(self) -> None:
        """SIGKILL all of them, as a crash of the host would."""
        while pids := self.processes():
            for number in (signal.SIGSTOP, signal.SIGKILL):  # none may see another die
                for pid in pids:
                    with suppress(ProcessLookupError):
                        os.kill(pid, number)
            time.sleep(0.05)

    def remove(self) -> None:
        self.kill()
        self._system = set()
        self.kill()
        self._holder.communicate()


def bindfs() -> str | None:
    return shutil.which("bindfs") if os.path.exists("/dev/fuse") else None


@contextmanager
def two_hosts(scratch: Path) -> Iterator[list[Host]]:
    """The hosts, joined. `scratch`/agent starts a command on one, given its name."""
    for folder in ("shared", "local", "tmp", "kernels"):
        (scratch / folder).mkdir()
    names = "".join(f"{address} {name}\n" for name, address in ADDRESSES.items())
    (scratch / "hosts").write_text(f"127.0.0.1 localhost\n{names}")
    (scratch / "agent").write_text(_AGENT)
    (scratch / "agent").chmod(0o755)
    with ExitStack() as made:
        hosts = []
        for name in ADDRESSES:
            hosts.append(Host(name, scratch))
            made.callback(hosts[-1].remove)
        pair = f"ip link add wire type veth peer name wire netns {hosts[1].pid}"
        hosts[0].output_of(*pair.split())
        for host in hosts:
            host.output_of("ip", "address", "add", f"{ADDRESSES[host.name]}/30", "dev", "wire")
            for link in ("lo", "wire"):
                host.output_of("ip", "link", "set", link, "up")
        yield hosts
