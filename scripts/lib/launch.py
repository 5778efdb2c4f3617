"""Usage: launch.py MPIEXEC RANKS COMMAND...

Run a command on some ranks. A launcher kills its ranks soon after a SIGTERM or SIGINT, but passes
SIGUSR1 on. So it is kept out of the reach of those signals, and is sent SIGUSR1 in their place.
"""

import contextlib
import ctypes
import os
import re
import select
import signal
import subprocess
import sys
import time

# After SIGTERM nobody may be there to ask again, so ranks that hang are ended after this long.
GRACE_SECONDS = 60
# What Open MPI adds to a failure that the program has already explained.
NOISE = re.compile(
    rb"-{60,}\n(?:Primary job |\S+ detected that one or more processes exited with non-zero"
    rb"|MPI_ABORT was invoked|\S+ noticed that process rank [^(]* signal %d )(?:.*\n)*?-{60,}\n"
    rb"|\S+: Forwarding signal \d+ to job\n"
    rb"|\[\S+\] .*ORTE_ERROR_LOG: .*show_help\.c.*\n" % signal.SIGUSR1
)


def is_crowded(ranks: int) -> bool:
    """Whether the ranks will share cores. One that spins while it waits then slows all tenfold."""
    cores = os.cpu_count() or 1
    if sys.platform != "linux":
        return ranks > cores
    others = 0
    with contextlib.suppress(OSError), open("/proc/loadavg") as load:
        others = int(load.read().split()[3].partition("/")[0]) - 1
    return ranks > min(len(os.sched_getaffinity(0)), cores - others)


def mpi_environment(ranks: int) -> dict[str, str]:
    """The caller's environment, over defaults that let any user start any number of ranks."""
    defaults = {
        "OMP_NUM_THREADS": "1",
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        # Otherwise every exit status but 0 costs two seconds of sleep.
        "OMPI_MCA_odls_base_sigkill_timeout": "0",
        # SIGUSR1 is for the ranks, and would kill a compiler that one of them is running.
        "OMPI_MCA_odls_base_signal_direct_children_only": "1",
    }
    if not {"SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID", "PE_HOSTFILE"} & os.environ.keys():
        # With binding, two runs side by side would both sit on the first cores.
        defaults["OMPI_MCA_hwloc_base_binding_policy"] = "none"
        defaults["PRTE_MCA_hwloc_default_binding_policy"] = "none"
        defaults["OMPI_MCA_mpi_yield_when_idle"] = str(int(is_crowded(ranks)))
    if os.isatty(2):
        defaults["PARFEM_TERMINAL"] = str(os.get_terminal_size(2).columns or 80)
    return {**defaults, **os.environ}


def end_with_parent() -> None:
    """Have Linux end this process even if its parent is killed outright. Its ranks follow it."""
    if sys.platform == "linux":
        set_parent_death_signal = 1
        ctypes.CDLL(None).prctl(set_parent_death_signal, signal.SIGKILL)


def tell(text: bytes) -> None:
    with contextlib.suppress(OSError):  # the terminal may be gone
        while text:
            text = text[os.write(2, text) :]


def descendants(ancestor: int) -> list[int]:
    """The process and all below it. A launcher gives each rank a process group of its own."""
    parents = {}
    for name in os.listdir("/proc") if os.path.isdir("/proc") else []:
        with contextlib.suppress(OSError, ValueError, IndexError), open(f"/proc/{name}/stat") as f:
            parents[int(name)] = int(f.read().rpartition(")")[2].split()[1])
    family = [ancestor]
    for member in family:
        family.extend(pid for pid, parent in parents.items() if parent == member)
    return family


class Run:
    def __init__(self, command: list[str], environment: dict[str, str]) -> None:
        self.stopped_by = 0
        self.interrupted_at: float | None = None
        self.deadline = float("inf")
        self.process = subprocess.Popen(
            command,
            env=environment,
            stdin=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            start_new_session=True,
            preexec_fn=end_with_parent,
        )
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGHUP):
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
                signal.signal(number, self.stop)
        signal.signal(signal.SIGTSTP, self.suspend)

    def stop(self, number: int, _frame: object) -> None:
        now = time.monotonic()
        if not self.stopped_by:
            self.stopped_by = number
            self.process.send_signal(signal.SIGUSR1)
        if number in (signal.SIGTERM, signal.SIGHUP):
            self.deadline = min(self.deadline, now + GRACE_SECONDS)
        elif number == signal.SIGINT and self.interrupted_at is None:
            self.interrupted_at = now
            tell(b"\nparfem: stopping after this step; Ctrl-C again ends at once\n")
        elif number == signal.SIGINT and now > self.interrupted_at + 0.1:  # not one sent twice
            self.deadline = now

    def suspend(self, _number: int, _frame: object) -> None:
        self.signal_all(signal.SIGSTOP)
        os.kill(os.getpid(), signal.SIGSTOP)
        self.signal_all(signal.SIGCONT)

    def signal_all(self, number: int) -> None:
        for pid in descendants(self.process.pid):
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, number)

    def finish(self) -> int:
        """Pass standard error on until the run ends, and give its exit status."""
        errors = self.process.stderr.fileno()
        while True:
            if time.monotonic() >= self.deadline:
                self.signal_all(signal.SIGKILL)
                self.process.wait()
                return 128 + self.stopped_by
            if select.select([errors], [], [], 0.05)[0]:
                # A banner is written in one piece, so a read of the whole pipe never splits it.
                if not (text := os.read(errors, 1 << 20)):
                    break
                tell(NOISE.sub(b"", text))
            elif self.process.poll() is not None:
                break
        status = self.process.wait()
        if self.stopped_by and status in (-signal.SIGUSR1, 128 + signal.SIGUSR1):
            return 128 + self.stopped_by  # it came before there was anything to save
        if status < 0:
            tell(f"parfem: the run was ended by a signal: {signal.strsignal(-status)}\n".encode())
        return status if status >= 0 else 128 - status


def main(launcher: str, ranks: str, *command: str) -> int:
    prefix = [launcher, "-n", ranks] if int(ranks) > 1 else []
    try:
        run = Run([*prefix, *command], mpi_environment(int(ranks)))
    except OSError as error:
        tell(f"parfem: {error}. Name your MPI's launcher in PARFEM_MPIEXEC.\n".encode())
        return 2
    return run.finish()


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
