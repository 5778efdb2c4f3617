"""A small case that writes all the time, and checks of what its output folder holds."""

import json
import re
import tempfile
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from parfem import FunctionSpace, grid_mesh, run
from parfem.storage.checkpoint import Checkpoints
from parfem.storage.monitor_table import read_table
from parfem.storage.series.formats import format_of
from parfem.storage.series.index import Entry, data_folder, read_entries
from parfem.storage.series.reader import StoredFrame

TOLERANCE = 1e-9
# Little diffuses, so a wrong state is never forgotten. Times are whole numbers of steps.
_CASE = """
[mesh]
shape = "rectangle"
cells = [{cells}, {cells}]

[fields.u]
equation = "dt(u) - 1e-4*laplace(u) = x*cos(t/3) + y*sin(t/7)"
initial = "1 + x*y"

[time]
end = 1e4
step = 1
method = "{method}"

[solver]
tolerance = 1e-13

[output]
every = 1
format = "{format}"

[checkpoint]
minutes = 1e-9

[monitors]
square = "integral(u^2)"
"""


class Failure(Exception):
    """parfem did not do what it promises."""


def require(condition: object, otherwise: str) -> None:
    if not condition:
        raise Failure(otherwise)


class Stored:
    """Writes the case beside `output`, and checks what runs of it leave there."""

    def __init__(
        self, output: Path, cells: int, method: str = "bdf2", format: str = "xdmf"
    ) -> None:
        self.output, self.case = output, output.with_suffix(".toml")
        self.case.write_text(_CASE.format(cells=cells, method=method, format=format))
        self._index = output / f"solution.{format}"
        self._space = FunctionSpace(grid_mesh([cells, cells]))
        self._frames: dict[tuple, NDArray] = {}
        self.steps = 0  # of the newest checkpoint

    def check_whole(self) -> None:
        """Everything stored opens, and nothing up to the newest checkpoint is missing."""
        steps = max(map(self._load, self.output.glob("checkpoint/state-*.h5")), default=0)
        require(steps >= self.steps, f"the checkpoint of step {self.steps} is lost")
        self.steps = steps
        if (summary := self.output / "summary.json").exists():
            require(json.loads(summary.read_text())["steps"] <= steps, "the summary is ahead")
        for name, found in zip(("frames", "rows"), self._results(self.output), strict=True):
            require(list(found) == list(range(len(found))), f"the {name} are at {list(found)}")
            require(len(found) > steps or not steps, f"{len(found)} {name} for {steps} steps")

    def compare_with_unbroken(self) -> float:
        """The largest difference from a run that never stopped, once this one has in good order."""
        self.check_whole()
        self._frames.clear()
        unbroken = self.output.with_suffix(".unbroken")
        run(self.case, {"checkpoint.minutes": 60}, output=unbroken, max_steps=self.steps)
        largest = 0.0
        for ours, theirs in zip(self._results(self.output), self._results(unbroken), strict=True):
            require(list(ours) == list(theirs), f"{len(ours)} times, not {len(theirs)}")
            difference = np.abs(np.array([*ours.values()]) - [*theirs.values()]).max()
            require(difference < TOLERANCE, f"the results differ by {difference:.1e}")
            largest = max(largest, difference)
        litter = _kinds_of_files(self.output) - _kinds_of_files(unbroken)
        require(not litter, f"left behind: {sorted(litter)}")
        return largest

    def _load(self, checkpoint: Path) -> int:
        with tempfile.TemporaryDirectory() as alone:  # so that no other can stand in for it
            Path(alone, checkpoint.name).symlink_to(checkpoint)
            _, state = Checkpoints(alone, self._space, {"u": self._space}).load()
        return state["stepping"]["steps"]

    def _results(self, output: Path) -> tuple[dict[float, NDArray], dict[float, float]]:
        """The frames and the monitor, by time."""
        index, table, entries, rows = output / self._index.name, output / "monitors.csv", [], []
        if index.exists():
            entries = read_entries(index)
            document = ElementTree.parse(index)
            seen = document.findall(".//Time") + document.findall(".//DataSet")
            require(
                len(seen) == len(entries), f"a viewer sees {len(seen)} of {len(entries)} frames"
            )
        if table.exists():
            rows = read_table(table)[1]
            require(len(rows) == table.read_bytes().count(b"\n") - 1, "a row is spoilt")
        frames = {entry.time: self._values(index, entry) for entry in entries}
        monitor = {t: values["square"] for t, values in rows}
        require(len(frames) + len(monitor) == len(entries) + len(rows), "a time is doubled")
        return frames, monitor

    def _values(self, index: Path, entry: Entry) -> NDArray:
        """In an order that no partition changes. Files are read again only if they have changed."""
        stats = [(data_folder(index) / name).stat() for name in entry.files(format_of(index))]
        key = entry.line, *((s.st_ino, s.st_ctime_ns, s.st_size) for s in stats)
        if key not in self._frames:
            frame = StoredFrame(index, entry)
            first = np.unique(frame.mesh().points.round(9), axis=0, return_index=True)[1]
            self._frames[key] = frame.field("u")[1][first]
        return self._frames[key]


def _kinds_of_files(folder: Path) -> set[str]:
    names = (str(path.relative_to(folder)) for path in folder.rglob("*"))
    return {re.sub(r"-[0-9a-f]{6,}", "-N", name) for name in names}
