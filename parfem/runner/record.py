"""What a run writes as it goes: frames, monitors and the entries of its summary."""

import math
import platform
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import basix
import numpy as np
import ufl
from mpi4py import MPI
from petsc4py import PETSc

from parfem import __version__
from parfem.case.model.build import Model
from parfem.parallel.agreement import warn
from parfem.parallel.memory import release_freed_memory
from parfem.stepping.integrator import Moment
from parfem.storage.folder import OutputFolder
from parfem.storage.monitor_table import MonitorTable
from parfem.storage.series.writer import TimeSeries


class Phases:
    """Seconds of wall time by phase. A phase inside another is not counted twice."""

    def __init__(self, began: float) -> None:
        self.began, self._since, self._current = began, began, "start"
        self._seconds: dict[str, float] = defaultdict(float)

    def switch(self, name: str) -> str:
        now, previous = time.monotonic(), self._current
        self._seconds[previous] += now - self._since
        self._since, self._current = now, name
        return previous

    @contextmanager
    def within(self, name: str) -> Iterator[None]:
        outer = self.switch(name)
        try:
            yield
        finally:
            self.switch(outer)

    def seconds(self) -> dict[str, float]:
        self.switch(self._current)
        return {**self._seconds, "total": self._since - self.began}


def check_outputs(model: Model) -> None:
    """Refuse fields that cannot be written, before any file is touched. Collective."""
    if model.outputs:
        with TimeSeries(f"unused.{model.case.output.format}") as series:
            series.prepare(model.outputs)


class Recorder:
    """Writes the moments of a run into its folder, after `resume_after` if given. Collective."""

    def __init__(
        self, model: Model, folder: OutputFolder, files: ExitStack, resume_after: float | None
    ) -> None:
        self.model, self.comm, case = model, model.mesh.comm, model.case
        self.monitors: dict[str, float] = {}
        self._series = files.enter_context(
            TimeSeries(folder.series(case.output.format), resume_after)
        )
        if model.outputs or resume_after is not None:
            self._series.open(self.comm)
        self._rows = files.enter_context(
            MonitorTable(folder.monitors, model.monitors.names, self.comm, resume_after)
        )
        self._steps = None
        if case.time and case.time.adaptive:
            self._steps = files.enter_context(
                MonitorTable(folder.steps, ["step"], self.comm, resume_after)
            )
        self._undefined: set[str] = set()
        self._has_frames = False
        self._evaluated_at: float | None = None

    def move_to(self, model: Model) -> None:
        self.model, self._evaluated_at = model, None

    def evaluate(self, time: float, residual: Callable) -> None:
        """Make `monitors` those of the solution at `time`, which the model holds."""
        if time == self._evaluated_at:
            return
        self.monitors, self._evaluated_at = self.model.monitors.evaluate(residual), time
        for name, value in self.monitors.items():
            if not math.isfinite(value) and name not in self._undefined:
                self._undefined.add(name)
                warn(self.comm, f"the monitor {name} is {value} at t = {time:.6g}")

    def record(self, moment: Moment, residual: Callable, **further: Any) -> None:
        """Write what is due of the solution that the model holds."""
        by_step = self.model.case.output.monitors == "step"
        if moment.is_frame or (by_step and moment.step is not None):
            self.evaluate(moment.time, residual)
            self._rows.write(moment.time, self.monitors)
        if moment.is_frame and self.model.outputs:
            if not self._has_frames:
                release_freed_memory()  # the first frame brings the mesh
            self._has_frames = True
            self._series.write(moment.time, {**further, **self.model.outputs})
        if self._steps and moment.step is not None:
            self._steps.write(moment.time, {"step": moment.step})

    def sync(self) -> None:
        for file in (self._series, self._rows, self._steps):
            if file:
                file.sync()


def description(model: Model) -> dict[str, Any]:
    """The entries of the summary that do not change as the run goes on."""
    mesh = model.mesh
    swinging = [name for name, order in model.time_orders.items() if order == 2]
    return {
        "ranks": mesh.comm.size,
        "cells": mesh.total_cells,
        "unknowns": model.u.space.dim(),
        "displacements": [
            name
            for name, field in model.fields.items()
            if field.ufl_shape == (mesh.gdim,)
            and (name in swinging or len(model.fields) == 1)
            and not field.space.global_components
        ],
        "versions": {
            "parfem": __version__,
            "python": platform.python_version(),
            "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
            "mpi": MPI.Get_library_version().splitlines()[0].split(",")[0].strip("\0 "),
            "numpy": np.__version__,
            "ufl": ufl.__version__,
            "basix": basix.__version__,
        },
    }
