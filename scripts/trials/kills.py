"""Kill a rank or the launcher at seeded moments of writing, and resume on 1 to 3 ranks.

The kills fall into rounds, each with a folder, a time method and a format of its own. After each
kill everything stored must open, and a round must end with the results of an unbroken run.
"""

import argparse
import json
import os
import random
import select
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import traceback
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from launch import mpi_environment
from naps import napping

ENVIRONMENT = mpi_environment(3)  # as it is before this process starts its own MPI

from stored import Failure, Stored, require  # noqa: E402

HERE = Path(__file__).parent
KILLS_A_ROUND = 25
METHODS = ("bdf2", "backward-euler", "crank-nicolson")
PATIENCE_SECONDS = 150
# What to aim at: how its paths begin, how many operations on them to choose from, and how often.
TARGETS = {
    "checkpoints": ("checkpoint", 36, 8),
    "frames": ("solution_", 24, 6),
    "the list of frames": ("solution.", 10, 2),
    "the monitors": ("monitors", 4, 1),
    "the summary": (".summary", 8, 1),
    "any file, from the start": ("", 60, 2),
}
MOST_CALLS = 12
# Rank 0 does most of the writing, and only its death ends that at the very moment.
VICTIMS = ("rank 0", "another rank", "rank 0", "launcher", "rank 0")
checking = threading.Lock()  # this process's MPI is for one thread at a time
leaving = threading.Event()


class Round:
    def __init__(self, scratch: Path, mpiexec: str, seed: int, number: int) -> None:
        self.name, self.mpiexec, self.door = f"round {number}", mpiexec, scratch / "door"
        self.folder, self.seed = scratch / str(number), f"{seed} {number}"
        self.choice = random.Random(self.seed)
        self.folder.mkdir()
        self.tally: Counter[str] = Counter()
        method, format = METHODS[number % len(METHODS)], ("xdmf", "pvd")[number % 2]
        with checking:
            self.stored = Stored(self.folder / "run.out", 4, method, format)

    def play(self, kills: int) -> float:
        """The largest difference from the unbroken run."""
        for kill in range(kills):
            self.kill(random.Random(f"{self.seed} {kill}"), VICTIMS[kill % len(VICTIMS)])
        reached = self.stored.steps
        self.start(self.choice.randint(1, 3), 2, None)
        with checking:
            difference = self.stored.compare_with_unbroken()
        require(self.stored.steps == reached + 2, "the last start did not go on from the newest")
        return difference

    def kill(self, choice: random.Random, victim: str) -> None:
        ranks = choice.randint(2 if victim == "another rank" else 1, 3)
        (target,) = choice.choices([*TARGETS], [often for *_, often in TARGETS.values()])
        prefix, operations, _ = TARGETS[target]
        ambush = {"prefix": os.path.join(self.stored.output, prefix), "victim": victim}
        if victim == "another rank":
            ambush["victim"] = f"rank {choice.randrange(1, ranks)}"
        while operations and not leaving.is_set():
            ambush["operations"] = operations = choice.randint(1, operations)
            ambush["calls"] = choice.randint(0, MOST_CALLS)
            # Some moments fall into an orderly stop, and some after it: those do not count.
            struck = self.start(ranks, choice.choice((2, 3, 3)), ambush)
            with checking:
                self.stored.check_whole()
            if struck:
                self.tally.update([f"kills of {victim}", f"aimed at {target}", f"ranks: {ranks}"])
                return
            operations -= 1
        raise Failure(f"no moment was found in the writing of {target}")

    def start(self, ranks: int, steps: int, ambush: dict[str, Any] | None) -> bool:
        """Resume until all ranks have ended, and say whether the ambush struck."""
        notes = self.folder / "notes"
        shutil.rmtree(notes, ignore_errors=True)
        notes.mkdir()
        words = [str(self.stored.case), f"--output={self.stored.output}", "--resume", "--quiet"]
        orders = {"words": [*words, f"--max-steps={steps}"], "notes": str(notes), "ambush": ambush}
        orders["as_if_large"] = self.choice.random() < 0.5  # all ranks write, through MPI-IO
        (self.folder / "last start").write_text(f"{ranks} ranks: {orders}\n")
        environment = ENVIRONMENT | {
            "TRIAL_ORDERS": json.dumps(orders),
            # What a killed Open MPI leaves behind goes with the notes.
            "TMPDIR": str(notes),
            "OMPI_MCA_btl_vader_backing_directory": str(notes),
        }
        command = [sys.executable, "-IS", str(HERE / "stand_in.py"), str(self.door)]
        if ranks > 1 or (ambush and ambush["victim"] == "launcher"):
            command = [self.mpiexec, "-n", str(ranks), *command]
        streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE}
        with subprocess.Popen(command, env=environment, stderr=subprocess.STDOUT, **streams) as job:
            (notes / "launcher").write_text(str(job.pid))
            try:
                said = job.communicate(timeout=PATIENCE_SECONDS)[0].decode()
            except subprocess.TimeoutExpired:
                job.kill()
                raise Failure("the launcher hangs") from None
        for note in notes.glob("rank *"):
            _wait_for_end(note)
        complaints = [
            line
            for line in said.splitlines()
            if line.startswith(("notice:", "warning:", "error:"))
            and not any(harmless in line for harmless in ("no checkpoint yet", "h5py has no MPI"))
        ]
        require(not complaints, said)
        struck = (notes / "struck").exists()
        require(struck or job.returncode == 75, f"exit status {job.returncode}: {said}")
        return struck


def _wait_for_end(note: Path) -> None:
    """Ranks outlive a killed launcher."""
    try:
        handle = os.pidfd_open(int(note.read_text()))
    except ProcessLookupError:
        return
    ended = select.select([handle], [], [], PATIENCE_SECONDS)[0]
    os.close(handle)
    require(ended, f"{note.name} hangs")


def play_all(scratch: Path, arguments: argparse.Namespace) -> int:
    tally: Counter[str] = Counter()
    differences: list[float] = []

    def play(number: int) -> bool:
        kills = min(KILLS_A_ROUND, arguments.kills - number * KILLS_A_ROUND)
        round_ = Round(scratch, arguments.mpiexec, arguments.seed, number)
        try:
            differences.append(round_.play(kills))
        except Exception as error:
            if leaving.is_set():
                return False
            kept = shutil.move(round_.folder, tempfile.mkdtemp(prefix="parfem-failed-"))
            cause = error if isinstance(error, Failure) else traceback.format_exc()
            print(f"{round_.name} FAILED, and is kept in {kept}: {cause}", flush=True)
            return False
        shutil.rmtree(round_.folder)
        with checking:
            tally.update(round_.tally)
            print(f"{round_.name}: {kills} kills in {round_.stored.steps} steps", flush=True)
        return True

    pool = ThreadPoolExecutor(arguments.jobs)
    try:
        passed = list(pool.map(play, range(-(-arguments.kills // KILLS_A_ROUND))))
    finally:
        leaving.set()
        pool.shutdown(cancel_futures=True)
    for what, count in sorted(tally.items()):
        print(f"{count:6} {what}")
    if not all(passed):
        print(f"{passed.count(False)} of {len(passed)} rounds failed")
        return 1
    print(f"{arguments.kills} kills lost nothing; the largest difference is {max(differences):.1e}")
    return 0


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError("give a whole number, 1 or more")
    return int(text)


def main() -> int:
    parser = argparse.ArgumentParser("scripts/test-kills", description=__doc__)
    parser.add_argument("--kills", type=_count, default=1000, help="how many (default: 1000)")
    parser.add_argument("--seed", type=int, default=1, help="chooses the moments (default: 1)")
    parser.add_argument("--jobs", type=_count, default=1, help="rounds at a time (default: 1)")
    parser.add_argument("--mpiexec", default="mpiexec", help="the launcher")
    arguments = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory(prefix="parfem-kills-", ignore_cleanup_errors=True) as name:
        scratch = Path(name)
        ENVIRONMENT.update(napping(scratch))
        command = [sys.executable, str(HERE / "nursery.py"), str(scratch / "door")]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(command, env=ENVIRONMENT, **pipes) as nursery:
            require(nursery.stdout.readline(), "the nursery did not start")
            return play_all(scratch, arguments)


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
