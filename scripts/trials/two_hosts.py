"""Usage: two_hosts.py MPIEXEC

Run, stop, kill and resume a case across two test hosts.
"""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from launch import mpi_environment
from naps import napping

ENVIRONMENT = mpi_environment(3)  # as it is before this process starts its own MPI

from hosts import Host, bindfs, two_hosts  # noqa: E402
from stored import Failure, Stored, require  # noqa: E402

CELLS = 184  # enough for all ranks to write frames and checkpoints, through MPI-IO
PATIENCE_SECONDS = 300
BOTH, BOTH_TURNED = "first:2,second:1", "second:1,first:1"


def wait_until(condition: Callable[[], object], otherwise: str) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        require(time.monotonic() < deadline, otherwise)
        time.sleep(0.05)


class Run:
    """A start of the case on `slots`, from the first host that they name."""

    def __init__(self, hosts: list[Host], stored: Stored, slots: str, *options: str) -> None:
        self.stored, self._rows = stored, self._count_rows(stored)
        home = next(host for host in hosts if slots.startswith(host.name))
        words = [sys.executable, "-m", "parfem", stored.case, f"--output={stored.output}"]
        self._said = tempfile.TemporaryFile("w+")  # noqa: SIM115 - read when the run has ended
        self.launcher = subprocess.Popen(
            home.command(sys.argv[1], "--host", slots, *words, "--resume", "--quiet", *options),
            env=ENVIRONMENT,
            stdin=subprocess.DEVNULL,
            stdout=self._said,
            stderr=self._said,
        )

    @staticmethod
    def _count_rows(stored: Stored) -> int:
        table = stored.output / "monitors.csv"
        return table.read_bytes().count(b"\n") if table.exists() else 0

    def under_way(self) -> "Run":
        def has_ended() -> bool:
            return self.launcher.poll() is not None

        wait_until(lambda: has_ended() or self._count_rows(self.stored) > self._rows + 2, "no step")
        if has_ended():
            raise Failure(f"the run ended by itself: {self.ends(self.launcher.returncode)}")
        return self

    def ends(self, status: int | None) -> str:
        """What it said. None stands for any failure."""
        wait_until(lambda: self.launcher.poll() is not None, "the launcher hangs")
        self._said.seek(0)
        said, found = self._said.read(), self.launcher.returncode
        is_right = found not in (0, 75) if status is None else found == status
        require(is_right, f"exit status {found}: {said}")
        require(status != 75 or not ("warning:" in said or "notice:" in said), said)
        return said


def try_shared_folder(hosts: list[Host], stored: Stored) -> None:
    first, second = hosts
    print("== 3 steps on both hosts, and 2 more with the other in front", flush=True)
    Run(hosts, stored, BOTH, "--max-steps=3").ends(75)
    for host in hosts:
        kernels = host.output_of("ls", ENVIRONMENT["PARFEM_CACHE"]).split()
        require(kernels, f"{host.name} has compiled nothing")
        print(f"{host.output_of('hostname').strip()} has {len(kernels)} kernels in its own cache")
    Run(hosts, stored, BOTH_TURNED, "--max-steps=2").ends(75)
    stored.check_whole()
    require(stored.steps == 5, f"{stored.steps} steps were kept, not 5")

    print("== a second run from the other host, then SIGUSR1", flush=True)
    run = Run(hosts, stored, BOTH).under_way()
    said = Run(hosts, stored, "second:1").ends(2)
    require("another run" in said and "on first" in said, said)
    print(said.splitlines()[0])
    run.launcher.send_signal(signal.SIGUSR1)
    run.ends(75)
    stored.check_whole()

    for dead, survivor in ((second, first), (first, second)):
        print(f"== the {dead.name} host is killed, and the other goes on alone", flush=True)
        run = Run(hosts, stored, BOTH).under_way()
        dead.kill()
        run.ends(None)
        wait_until(lambda host=survivor: not host.processes(), "the other host's ranks hang")
        stored.check_whole()
        reached = stored.steps
        Run(hosts, stored, f"{survivor.name}:2", "--max-steps=1").ends(75)
        stored.check_whole()
        require(stored.steps == reached + 1, "it did not go on from the newest checkpoint")


def try_local_folder(hosts: list[Host], stored: Stored) -> None:
    def contents() -> dict[Path, bytes]:
        return {path: path.read_bytes() for path in stored.output.rglob("*") if path.is_file()}

    print("== a folder that only the first host sees", flush=True)
    Run(hosts, stored, BOTH, "--max-steps=3").ends(75)
    before = contents()
    said = Run(hosts, stored, BOTH, "--max-steps=1").ends(2)
    print(said.splitlines()[0])
    require("rank 2 on second cannot read" in said, said)
    require("damaged" not in said and "--overwrite" not in said, said)
    require(contents() == before, "the refusal changed the folder")
    Run(hosts, stored, "first:2", "--max-steps=2").ends(75)


def main() -> int:
    missing = [name for name in ("ip", "unshare", "nsenter") if not shutil.which(name)]
    version = subprocess.run([sys.argv[1], "--version"], capture_output=True, text=True).stdout
    if os.geteuid() or missing or not ("Open MPI" in version or "OpenRTE" in version):
        sys.exit("scripts/test-hosts needs root, Open MPI, ip, unshare and nsenter")
    if not bindfs():
        print("without bindfs the hosts share one mount, so no heartbeat is tried")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory(prefix="parfem-hosts-") as name:
        scratch = Path(name)
        ENVIRONMENT.update(
            napping(scratch),
            OMPI_MCA_plm_rsh_agent=str(scratch / "agent"),
            PRTE_MCA_plm_ssh_agent=str(scratch / "agent"),
            PARFEM_CACHE=str(scratch / "kernels"),
            TMPDIR=str(scratch / "tmp"),
        )
        with two_hosts(scratch) as hosts:
            for folder, trial in (("shared", try_shared_folder), ("local", try_local_folder)):
                stored = Stored(scratch / folder / "run.out", CELLS)
                trial(hosts, stored)
                difference = stored.compare_with_unbroken()
                print(f"{stored.steps} steps differ from an unbroken run by {difference:.1e}")
    print("runs across two hosts work")
    return 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except Failure as failure:
        sys.exit(f"FAILED: {failure}")
    except KeyboardInterrupt:
        sys.exit(130)
