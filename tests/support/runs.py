"""Small cases for tests of whole runs, and what their output folders hold."""

import json
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np
from mpi4py import MPI

# Nonlinear, so that a step has Newton iterations to be interrupted in.
HEAT = """
[mesh]
shape = "rectangle"
cells = [6, 6]

[define]
k = 0.1

[fields.u]
equation = "dt(u) - k*laplace(u) = 2*x*sin(5*t) - u^3"
initial = "1 + y"

[[boundary]]
on = "xmin"
value = "(1 + y)*cos(t)"

[time]
end = 1
steps = 20
method = "backward-euler"

[solver]
tolerance = 1e-12

[output]
every = 0.1

[monitors]
total = "integral(u)"
probe = "at(u, [0.7, 0.2])"
"""
WAVE = HEAT.replace("dt(u)", "dtt(u)").replace("backward-euler", "newmark")
ADAPTIVE = HEAT.replace('steps = 20\nmethod = "backward-euler"', "tolerance = 1e-5")
# The solution is 1/(1 - t) everywhere.
BLOW_UP = """
[mesh]
shape = "interval"
cells = 4

[fields.u]
equation = "dt(u) = laplace(u) + u^2"
initial = 1

[time]
end = 2
step = 0.05
method = "backward-euler"

[output]
every = 0.1

[monitors]
mean = "integral(u)"
"""
# The solution is x(1 - x)/2, which P2 holds exactly; its integral is 1/12.
STEADY = """
[mesh]
shape = "rectangle"
cells = [2, 2]

[define]
f = 1

[fields.u]
equation = "-laplace(u) = f"
degree = 2

[[boundary]]
on = ["xmin", "xmax"]
value = 0

[monitors]
total = "integral(u)"
"""


def write_case(folder, text=HEAT, comm=MPI.COMM_SELF):
    path = Path(folder, "case.toml")
    if comm.rank == 0:
        path.write_text(text)
    comm.Barrier()
    return path


def summary_of(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def rows_of(folder, name="monitors.csv"):
    return np.loadtxt(Path(folder, name), delimiter=",", skiprows=1, ndmin=2)


def count_rows(folder):
    path = Path(folder, "monitors.csv")
    return path.read_bytes().count(b"\n") - 1 if path.exists() else 0


def frames_of(folder):
    """Each frame's first field by its time, in an order that no partition changes."""
    frames = []
    for grid in ElementTree.parse(Path(folder, "solution.xdmf")).findall(".//Grid/Grid"):
        arrays = []
        for item in (grid.find("Attribute/DataItem"), grid.find("Geometry/DataItem")):
            name, dataset = item.text.split(":")
            with h5py.File(Path(folder, name)) as file:
                arrays.append(file[dataset][()])
        values, points = arrays
        _, first = np.unique(points.round(9), axis=0, return_index=True)
        frames.append((float(grid.find("Time").get("Value")), values[first]))
    return frames


def assert_same_results(one, other, tolerance=1e-9):
    """The same rows and frames, each once."""
    rows = [rows_of(folder) for folder in (one, other)]
    assert rows[0].shape == rows[1].shape
    np.testing.assert_allclose(*rows, rtol=0, atol=tolerance)
    for (t, values), (s, others) in zip(frames_of(one), frames_of(other), strict=True):
        assert abs(t - s) < 1e-12
        np.testing.assert_allclose(values, others, rtol=0, atol=tolerance)


def contents(folder):
    return {str(p): p.read_bytes() for p in Path(folder).rglob("*") if p.is_file()}
