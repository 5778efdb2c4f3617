"""A time series of fields, for ParaView."""

import math
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from parfem.fem.forms.lowering import refresh_ghosts
from parfem.parallel.agreement import agreed, notice, on_root
from parfem.parallel.errors import InputError
from parfem.storage.blocks import sync_files
from parfem.storage.files import OutputError
from parfem.storage.series.formats import SUFFIXES, format_of
from parfem.storage.series.grid import Grid
from parfem.storage.series.index import Entry, Index, data_folder, is_series
from parfem.storage.series.quantities import Field, attribute_names, common_mesh, name_values
from parfem.storage.times import is_after

# What this process has resumed, and from when: a script may write one series in both formats.
_resumed: set[tuple[Path, float]] = set()


class TimeSeries:
    """Frames in `path`, which ends in .xdmf or .pvd, and in a folder beside it.

    An earlier series of that name is replaced. With `resume_after`, its frames up to and including
    that time are kept, and the new ones follow them. No file is touched before the first `write`
    or `open`. All methods are collective over the ranks of the fields' mesh.
    """

    def __init__(self, path: str | os.PathLike, resume_after: float | None = None) -> None:
        self.path = Path(path)
        self._format = format_of(self.path)
        self._path = self.path.absolute()
        self._resume_after = None if resume_after is None else float(resume_after)
        self._comm: MPI.Comm | None = None
        self._index: Index | None = None  # on rank 0
        self._grid: Grid | None = None
        self._fields: dict[str, Field] = {}
        self._unsynced: set[str] = set()
        self._closed = False

    def __enter__(self) -> "TimeSeries":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def prepare(self, *functions: Any, **named: Any) -> None:
        """Check and compile what `write` will be given, without touching any file."""
        self._prepare(name_values(functions, named))

    def _prepare(self, values: dict[str, Any]) -> Grid:
        known = {id(field.value): field for field in self._fields.values()}
        if values and all(id(value) in known for value in values.values()):
            mesh = next(iter(known.values())).mesh
        else:
            mesh = common_mesh(values)
        fields = {}
        for name, value in values.items():
            field = known.get(id(value))
            fields[name] = field if field and field.mesh is mesh else Field(value, mesh)
        degree = max([mesh.order, *(f.degree for f in fields.values() if not f.cellwise)])
        broken, grid = any(field.jumps for field in fields.values()), self._grid
        if not grid or grid.mesh is not mesh or (grid.degree, grid.broken) != (degree, broken):
            grid = Grid(mesh, degree, broken)
        for name, field in fields.items():
            try:
                field.prepare(grid)
            except InputError as error:
                raise InputError(f"cannot write the field {name!r}: {error}") from error
        self._grid, self._fields = grid, fields
        return grid

    def open(self, comm: MPI.Comm) -> None:
        """Drop the frames that are not to be kept now, and not at the first `write`."""
        if self._closed:
            raise InputError(f"the series {self.path} is closed; write inside its `with` block")
        if self._comm is not None:
            if MPI.Comm.Compare(comm, self._comm) not in (MPI.IDENT, MPI.CONGRUENT):
                raise InputError(f"the frames of {self.path} must all come from the same ranks")
            return
        self._kept_until, self._number, files = on_root(comm, lambda: self._open_on_root(comm))
        self._comm, self._last = comm, self._kept_until
        self._frames = self._format(data_folder(self._path), files)

    def _open_on_root(self, comm: MPI.Comm) -> tuple[float, int, set[str]]:
        index = self._index = Index(self._path, self._resume_after)
        last = index.entries[-1].time if index.entries else -math.inf
        if index.lost:
            notice(comm, f"{index.lost} frames of {self.path} are left out: their files are gone")
        if self._resume_after is not None:
            _resumed.add((self._path, self._resume_after))
            if other := self._cut_other_formats(self._resume_after, last):
                notice(comm, f"earlier frames stay in {other.name}; new ones go to {self.path}")
        frames = {name for name in index.files if name.startswith("frame-")}
        numbers = [int(Path(name).stem.removeprefix("frame-")) for name in frames]
        return last, max(numbers, default=-1) + 1, index.files - frames

    def _cut_other_formats(self, until: float, last: float) -> Path | None:
        """Cut this series back in the other formats too. Give one that has frames after `last`."""
        further = None
        for suffix in (suffix for suffix in SUFFIXES if suffix != self._format.suffix):
            other = self._path.with_suffix(suffix)
            if (other, until) not in _resumed and is_series(other):
                earlier = Index(other, until).entries
                if earlier and earlier[-1].time > last:
                    further = other
        return further

    def write(self, t: float, /, *functions: Any, **named: Any) -> None:
        """Add the frame at time `t`: `write(t, u, flux=-k * grad(u))` or `write(t, {"a b": u})`.

        A Function is labelled by its `name`, and a mixed one gives a field for each part. An
        expression is prepared once for as long as the same object is passed. A resumed series
        skips the times that it has kept.
        """
        grid = self._prepare(name_values(functions, named))
        comm = grid.mesh.comm
        t = comm.bcast(float(t))
        if not math.isfinite(t):
            raise InputError(f"a frame of {self.path} cannot have the time {t}")
        self.open(comm)
        if not is_after(t, self._kept_until):
            return
        if t <= self._last:
            raise InputError(
                f"the times of {self.path} must increase, but {t!r} follows {self._last!r}; "
                "give all the fields of one time to a single write"
            )
        refresh_ghosts([c for field in self._fields.values() for c in field.coefficients])
        with agreed(comm):
            attributes = {
                label: attribute
                for name, field in self._fields.items()
                for label, attribute in zip(
                    attribute_names(name, field.shape), field.attributes(), strict=True
                )
            }
        stem = f"frame-{self._number:06}"
        entry = Entry(t, self._frames.write(stem, t, grid, attributes))
        with agreed(comm):
            if self._index:
                self._index.append(entry)
        self._last, self._number = t, self._number + 1
        self._unsynced.update(entry.files(self._format))

    def sync(self) -> None:
        """Wait until the frames so far would outlast a power cut. Call it before a checkpoint.

        A frame outlasts the death of the process as soon as `write` returns.
        """
        if self._comm is not None and self._unsynced:
            folder = data_folder(self._path)
            files = [folder / name for name in sorted(self._unsynced)]
            sync_files(self._comm, [*files, folder, self._path])
            self._unsynced.clear()

    def close(self) -> None:
        """Tidy the index, which is valid without this. No rank waits for another here."""
        if self._index:
            with suppress(OutputError):
                self._index.trim()
        self._closed, self._index, self._grid, self._fields = True, None, None, {}
