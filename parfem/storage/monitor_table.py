"""Tables of numbers against time, as CSV: monitors.csv and steps.csv."""

import csv
import io
import math
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from parfem.parallel.agreement import agreed
from parfem.parallel.errors import InputError
from parfem.storage.files import make_durable, remove_drafts, replace_file, write_at, writing
from parfem.storage.times import is_after

# A spreadsheet would take a name that begins so for a formula. An apostrophe marks it as text.
_FORMULA = ("=", "+", "-", "@", "\t", "\r", "'")

Row = tuple[float, dict[str, float]]


class MonitorTable:
    """A CSV file with the columns `t` and `names`, which rank 0 writes. Collective.

    With `resume_after`, the rows up to and including that time are kept. So are their columns that
    `names` lacks, at the end; a value that was not recorded is left empty.
    """

    def __init__(
        self,
        path: str | os.PathLike,
        names: Sequence[str],
        comm: MPI.Comm,
        resume_after: float | None = None,
    ) -> None:
        self.path, self._comm, self._names = Path(path), comm, list(names)
        self._file: io.FileIO | None = None
        self._kept_until = -math.inf
        with agreed(comm), writing(self.path):
            if comm.rank == 0:
                self._open(resume_after)

    def _open(self, resume_after: float | None) -> None:
        rows: list[Row] = []
        if resume_after is not None and self.path.exists():
            names, rows = read_table(self.path, whole_until=resume_after)
            rows = [row for row in rows if not is_after(row[0], resume_after)]
            recorded = {name for _, values in rows for name in values} - set(self._names)
            self._names += [name for name in names if name in recorded]
            self._kept_until = rows[-1][0] if rows else -math.inf
        header = io.StringIO()
        marked = [f"'{name}" if name.startswith(_FORMULA) else name for name in self._names]
        csv.writer(header).writerow(["t", *marked])
        lines = [header.getvalue()[:-2].encode() + b"\n", *(self._line(*row) for row in rows)]
        remove_drafts(self.path)
        replace_file(self.path, b"".join(lines))
        self._file, self._size = io.FileIO(self.path, "r+"), sum(map(len, lines))

    def _line(self, t: float, values: Mapping[str, float]) -> bytes:
        cells = [repr(float(values[name])) if name in values else "" for name in self._names]
        return (",".join([repr(float(t)), *cells]) + "\n").encode()

    def __enter__(self) -> "MonitorTable":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def write(self, t: float, values: Mapping[str, float]) -> None:
        """Add a row, unless a resumed table has kept that time. Collective."""
        with agreed(self._comm), writing(self.path):
            if self._file and is_after(t, self._kept_until):
                line = self._line(t, values)
                try:
                    write_at(self._file.fileno(), line, self._size)
                except OSError:
                    with suppress(OSError):
                        self._file.truncate(self._size)
                    raise
                self._size += len(line)

    def sync(self) -> None:
        """Wait until the rows would outlast a power cut; call before a checkpoint. Collective."""
        with agreed(self._comm), writing(self.path):
            if self._comm.rank == 0:
                make_durable(self.path)

    def close(self) -> None:
        """No rank waits for another here."""
        if self._file:
            self._file.close()


def read_table(path: Path, whole_until: float | None = None) -> tuple[list[str], list[Row]]:
    """The names after `t`, and the rows, but for a last one that a kill has torn.

    A power cut can spoil all rows since the last sync. Damage before `whole_until` is an error.
    """
    text = path.read_bytes().decode("utf-8-sig", errors="replace").partition("\0")[0]
    reader = csv.reader(io.StringIO(text[: text.rfind("\n") + 1], newline=""))
    names = [name.removeprefix("'") for name in next(reader, ["t"])[1:]]
    rows: list[Row] = []
    for cells in filter(None, reader):
        try:
            pairs = zip(names, cells[1:], strict=True)
            rows.append((float(cells[0]), {name: float(cell) for name, cell in pairs if cell}))
        except ValueError:
            if whole_until is None or (rows and not is_after(whole_until, rows[-1][0])):
                break
            raise InputError(
                f"{path}, line {reader.line_num}: this is no row of {len(names) + 1} numbers; "
                "mend or remove the line, and resume again"
            ) from None
    return names, rows
