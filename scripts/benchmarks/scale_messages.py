"""Usage: python scripts/benchmarks/scale_messages.py SIDE CELLS

Counts the messages of scale_heat.toml on SIDE^3 ranks, each with CELLS^3 bricks, by Open MPI's
monitoring and PETSc's log. Runs that differ only in their steps or frames give the cost of
one by subtraction. Open MPI does not see PETSc's persistent messages, and the whole run's
collectives include some thousands that print PETSc's log.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

CASE = Path(__file__).resolve().with_name("scale_heat.toml")
FEW, MANY = 2, 6  # steps
PETSC_COUNTS = {
    "PETSc's messages": "MPI (?:Messages|Msg Count)",
    "PETSc's bytes": "MPI (?:Message Lengths|Msg Len)",
    "PETSc's reductions": "MPI Reductions",
}


def count(side: int, cells: int, steps: int, frames: bool) -> list[Counter]:
    """What each rank sent to single ranks, and its collective calls."""
    step = 0.016 / side**2  # the same stiffness for every number of ranks
    settings = {
        "mesh.cells": side * cells,
        "time.end": steps * step,
        "time.steps": steps,
        "output.every": step if frames else steps * step,
    }
    with tempfile.TemporaryDirectory() as folder:
        monitoring = {
            "OMPI_MCA_pml": "ob1,monitoring",
            "OMPI_MCA_pml_monitoring_enable": "2",  # keeps the collectives' own messages apart
            "OMPI_MCA_pml_monitoring_enable_output": "3",
            "OMPI_MCA_pml_monitoring_filename": f"{folder}/sent",
        }
        command = ["mpirun", "-n", str(side**3), sys.executable, "-m", "parfem", str(CASE)]
        command += ["-log_view", ":petsc.txt", "--quiet"]
        command += [*(f"--set={key}={value}" for key, value in settings.items())]
        subprocess.run(command, cwd=folder, env=os.environ | monitoring, check=True)
        summary = json.loads(Path(folder, "scale_heat.out", "summary.json").read_text())
        counts = [read_counts(Path(folder, f"sent.{rank}.prof")) for rank in range(side**3)]
        petsc = Path(folder, "petsc.txt").read_text()
    for counted in counts:
        for name, label in PETSC_COUNTS.items():
            counted[name] = float(re.findall(rf"{label}[^:]*: +(\S+)", petsc)[0])
        counted["Krylov iterations"] = summary["solver"]["linear_iterations"]
    return counts


def read_counts(path: Path) -> Counter:
    counted: Counter = Counter()
    for line in path.read_text().splitlines():
        kind, *cells = line.split("\t")
        if kind == "E":
            counted[int(cells[1])] += int(cells[3].split()[0])
            counted["messages"] += int(cells[3].split()[0])
            counted["bytes"] += int(cells[2].split()[0])
        elif kind == "C":  # a collective call counts once for each rank that it addresses
            counted["collectives"] = max(counted["collectives"], int(cells[3].split()[0]))
    return counted


def report(title: str, counts: list[Counter], less: list[Counter], times: int) -> None:
    """The largest figure of any rank."""
    extra = [mine - other for mine, other in zip(counts, less, strict=True)]
    names = sorted({name for counted in extra for name in counted if isinstance(name, str)})
    print(title)
    print(f"  partners: {max(sum(isinstance(key, int) for key in own) for own in extra)}")
    for name in names:
        print(f"  {name}: {max(own[name] for own in extra) / times:,.1f}")


def main(side: int, cells: int) -> None:
    few, many = (count(side, cells, steps, frames=False) for steps in (FEW, MANY))
    report(f"a run of {FEW} steps, 2 frames and a checkpoint", few, [Counter()] * side**3, 1)
    report("a step", many, few, MANY - FEW)
    report("a frame", count(side, cells, MANY, frames=True), many, MANY - 1)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
