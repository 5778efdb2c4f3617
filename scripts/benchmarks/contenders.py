"""Start parfem and its peers, each in its own environment, and measure the whole process."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
_REQUIREMENTS = {
    "dolfinx": ["dolfinx-solver-real>=0.11,<0.12", "meshio", "setuptools", "h5py"],
    "ngsolve": ["ngsolve>=6.2,<7", "meshio"],
}


@dataclass(frozen=True)
class Measurement:
    seconds: float
    megabytes: float  # the peak of the largest process
    report: dict[str, Any] = field(default_factory=dict)


def measure(command: Sequence[object], environment: Mapping[str, str] = {}) -> Measurement:
    """The report is the last line of the output, if that is JSON."""
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        began = time.perf_counter()
        process = subprocess.Popen(
            list(map(str, command)),
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=errors,
            env={**os.environ, "OMP_NUM_THREADS": "1", **environment},
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
        process.returncode = os.waitstatus_to_exitcode(status)
        for file in (output, errors):
            file.seek(0)
        if process.returncode:
            sys.exit(f"{' '.join(map(str, command))} failed:\n{errors.read()[-2000:]}")
        last = ["", *output.read().splitlines()][-1]
    return Measurement(seconds, usage.ru_maxrss / 1024, json.loads(last) if last[:1] == "{" else {})


def parfem(case: Path, *settings: str, ranks: int = 2, cache: Path | None = None) -> Measurement:
    """The report is the run's summary."""
    with tempfile.TemporaryDirectory() as folder:
        command = [ROOT / "scripts/parfem", "-n", ranks, case, "--output", folder, "--quiet"]
        command += [word for setting in settings for word in ("--set", setting)]
        done = measure(command, {"PARFEM_CACHE": str(cache)} if cache else {})
        summary = json.loads(Path(folder, "summary.json").read_text())
    return Measurement(done.seconds, done.megabytes, summary)


class Peers:
    """Installs each peer into a folder of its own when it is first wanted."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def programs(self, name: str) -> Path:
        home = self.folder / name
        wanted = "dolfinx_solver" if name == "dolfinx" else name
        if not any(home.glob(f"lib/*/site-packages/{wanted}")):
            python = os.environ.get("PEER_PYTHON") or shutil.which("python3.12")
            if not python:
                sys.exit("the peers need Python 3.12: install it, or name one in $PEER_PYTHON")
            print(f"installing {name} into {home}", file=sys.stderr)
            measure([python, "-m", "venv", home])
            measure([home / "bin/python", "-m", "pip", "install", *_REQUIREMENTS[name]])
        return home / "bin"

    def dolfinx(self, workload: str, **arguments: float) -> Measurement:
        programs, script = self.programs("dolfinx"), HERE / "peers/dolfinx_baseline.py"
        command = [programs / "mpiexec", "-n", 2, programs / "python", script, workload]
        return measure(command, {"WORKLOAD_ARGUMENTS": json.dumps(arguments)})

    def dealii(self, workload: str) -> Measurement:
        home = self.folder / "dealii"
        if not (program := home / "dealii_baseline").exists():
            print(f"building against deal.II 9.4 (libdeal.ii-dev) in {home}", file=sys.stderr)
            measure(["cmake", "-S", HERE / "peers", "-B", home])
            measure(["cmake", "--build", home])
        as_root = dict.fromkeys(["OMPI_ALLOW_RUN_AS_ROOT", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM"], "1")
        return measure(["mpirun", "-n", 2, program, workload], as_root)

    def ngsolve(self, workload: str) -> Measurement:
        script = HERE / "peers/ngsolve_baseline.py"
        return measure([self.programs("ngsolve") / "python", script, workload, 2])
