"""Start programs, under MPI or not, from a test, and leave no process behind."""

import contextlib
import ctypes
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]

_DEFAULTS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_orte_execute_quiet": "1",
    "OMPI_MCA_odls_base_sigkill_timeout": "0",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
}
# These tell a process that it is a rank of an existing job.
_JOB_VARIABLES = ("PMI_", "PMIX_", "OMPI_COMM_", "OMPI_MCA_ess", "OMPI_MCA_orte_", "HYDI_")


def mpi_launcher():
    """The mpiexec that belongs to the running Python's MPI."""
    beside = Path(sys.executable).with_name("mpiexec")
    found = str(beside) if beside.exists() else shutil.which("mpiexec")
    return os.environ.get("PARFEM_MPIEXEC") or found


def child_environment(changes=None):
    """The environment for a new MPI job. A value of None in `changes` removes a variable."""
    # os.environ is a copy from start-up, so it lacks what MPI_Init has set since.
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(_JOB_VARIABLES)}
    merged = {**_DEFAULTS, **inherited}
    paths = [str(ROOT), str(ROOT / "tests" / "support"), merged.get("PYTHONPATH")]
    merged["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
    merged.update(changes or {})
    return {name: str(value) for name, value in merged.items() if value is not None}


def _living_processes():
    """The parent, session and name of each process that has not ended, by its id."""
    table = {}
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError, ValueError):
            head, _, tail = stat.read_text().rpartition(")")
            state, parent, _, session = tail.split()[:4]
            if state != "Z":
                table[int(stat.parent.name)] = int(parent), int(session), head.partition("(")[2]
    return table


def _end_with_the_tests(prctl=ctypes.CDLL(None).prctl):  # noqa: B008 - loaded before the fork
    """If the tests are killed, an endless job must not run on."""
    set_parent_death_signal = 1
    prctl(set_parent_death_signal, signal.SIGTERM)


class Job:
    """A running command in a session of its own. Its output goes to files, so it never blocks."""

    def __init__(self, command, cwd=None, env=None):
        self.command = [str(word) for word in command]
        self._folder = tempfile.TemporaryDirectory(prefix="job-")
        self._out, self._err = Path(self._folder.name, "out"), Path(self._folder.name, "err")
        with self._out.open("w") as out, self._err.open("w") as err:
            self.process = subprocess.Popen(
                self.command,
                cwd=cwd,
                env=child_environment(env),
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                start_new_session=True,
                preexec_fn=_end_with_the_tests,
            )

    @property
    def stdout(self):
        return self._out.read_text(errors="replace")

    @property
    def stderr(self):
        return self._err.read_text(errors="replace")

    def processes(self):
        """The names of the job's living processes, by their ids."""
        table = _living_processes()
        ours = {pid for pid, (_, session, _) in table.items() if session == self.process.pid}
        while children := {pid for pid, row in table.items() if row[0] in ours} - ours:
            ours |= children
        return {pid: table[pid][2] for pid in sorted(ours)}

    def rank_pids(self):
        """The ids of the job's Python processes."""
        return [pid for pid, name in self.processes().items() if name.startswith("python")]

    def send_signal(self, number):
        """Signal the command itself, which under MPI is the launcher."""
        self.process.send_signal(number)

    def signal_ranks(self, number):
        """Signal every rank directly, as SLURM does."""
        for pid in self.rank_pids():
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, number)

    def wait_until(self, condition, timeout=60):
        """Wait until `condition()` holds; fail if the job ends or the time runs out first."""
        deadline = time.monotonic() + timeout
        while True:
            over = self.process.poll() is not None or time.monotonic() > deadline
            if condition():
                return
            if over:
                raise AssertionError(self._describe("never met the condition"))
            time.sleep(0.02)

    def wait(self, timeout=60):
        """The CompletedProcess of the job, which is killed if it outlasts `timeout`."""
        try:
            status = self.process.wait(timeout)
        except subprocess.TimeoutExpired:
            self.kill()
            raise AssertionError(self._describe(f"did not end in {timeout} s")) from None
        return subprocess.CompletedProcess(self.command, status, self.stdout, self.stderr)

    def kill(self):
        """SIGKILL the launcher and every rank."""
        deadline = time.monotonic() + 10
        while (pids := self.processes()) and time.monotonic() < deadline:
            for pid in reversed(pids):
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
            time.sleep(0.02)
        self.process.kill()
        self.process.wait()

    def close(self):
        self.kill()
        self._folder.cleanup()

    def _describe(self, problem):
        return f"{self.command} {problem}\n--- stdout\n{self.stdout}\n--- stderr\n{self.stderr}"
