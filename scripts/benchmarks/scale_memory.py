"""Usage: mpirun -n RANKS python scripts/benchmarks/scale_memory.py CELLS

Solves scale_heat.toml on a cube with CELLS cells along each edge, with frames and a checkpoint,
and prints the ranks' peak memory above start-up. Start-up includes a run on a tiny mesh, so that
every library is loaded. Linux only.
"""

import json
import sys
import tempfile
from pathlib import Path

import parfem

CASE = Path(__file__).with_name("scale_heat.toml")


def megabytes(entry: str) -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(entry)) * 1024 / 1e6


def main(cells: int) -> None:
    run = parfem.run  # starts MPI
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    with tempfile.TemporaryDirectory(dir=".") as own:
        folder = Path(comm.bcast(own))
        run(CASE, {"mesh.cells": 6}, output=folder / "tiny")
        at_start = megabytes("VmRSS")
        summary = run(CASE, {"mesh.cells": cells}, output=folder / "large")
        above = comm.gather(megabytes("VmHWM") - at_start)
    if comm.rank == 0:
        report = {key: summary[key] for key in ("ranks", "unknowns", "errors", "solver", "seconds")}
        report["megabytes"] = {"start": at_start, "largest": max(above), "all": sum(above)}
        print(json.dumps(report, indent=2))


if __name__ == "__main__":
    main(int(sys.argv[1]))
