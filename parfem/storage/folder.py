"""The output folder of a run: who may write into it, and what in it is parfem's."""

import hashlib
import json
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from parfem.parallel.agreement import notice, on_root
from parfem.parallel.errors import InputError
from parfem.storage import summary
from parfem.storage.files import (
    remove_drafts,
    remove_if_empty,
    remove_matching,
    replace_file,
    writing,
)
from parfem.storage.lock import FolderLock
from parfem.storage.series.formats import SUFFIXES
from parfem.storage.series.index import is_series, remove_series

CHECKPOINTS, CHECKPOINT_FILE = "checkpoint", r"state-(\d+)\.h5"
MONITORS, STEPS, SERIES = "monitors.csv", "steps.csv", "solution"
PICTURES, PICTURE_LIST = "plots", ".parfem-plots"
_RECORD, _RECORD_VERSION = ".parfem", 1
_RESULTS = (summary.NAME, MONITORS, STEPS)


class OutputFolder:
    """A folder that this run alone writes into, until `close`. All but `close` is collective.

    One that holds results is refused, unless `resume` keeps them or `overwrite` removes them.
    `had_results` says whether results were kept. `monitors`, `steps`, `log` and `checkpoints`
    are paths in it.
    """

    def __init__(
        self, path: str | os.PathLike, comm: MPI.Comm, resume: bool = False, overwrite: bool = False
    ) -> None:
        if resume and overwrite:
            raise InputError("--resume keeps results and --overwrite removes them; give only one")
        self.path, self._comm = Path(path), comm
        self.monitors, self.steps = self.path / MONITORS, self.path / STEPS
        self.checkpoints = self.path / CHECKPOINTS
        self._lock: FolderLock | None = None
        self.had_results, log = on_root(comm, lambda: self._open(resume, overwrite))
        self.log: Path = self.path / log

    def __fspath__(self) -> str:
        return str(self.path)

    def __enter__(self) -> "OutputFolder":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Let other runs in. No rank waits for another here."""
        if self._lock:
            self._lock.release()
            self._lock = None

    def series(self, format: str = "xdmf") -> Path:
        """The path for the run's TimeSeries."""
        return self.path / f"{SERIES}.{format}"

    def _open(self, resume: bool, overwrite: bool) -> tuple[bool, str]:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = FolderLock(self.path)
            return self._take_over(resume, overwrite)
        except BaseException as error:
            self.close()
            if not isinstance(error, OSError):
                raise
            cause = "it is a file" if self.path.is_file() else error.strerror
            raise InputError(
                f"cannot use {self.path} as the output folder: {cause}; "
                "choose another with --output"
            ) from error

    def _take_over(self, resume: bool, overwrite: bool) -> tuple[bool, str]:
        record = self._read_record()
        present = [name for name in _RESULTS if os.path.lexists(self.path / name)]
        # A folder that was copied without its hidden files is known by what parfem signs.
        signed = self._holds_checkpoint() or summary.read_summary(self.path) is not None
        if present and not (record or signed):
            raise InputError(
                f"{self.path / present[0]} was not written by parfem, and a run would replace it; "
                "move it, or choose another folder with --output"
            )
        series = [self.series(suffix[1:]) for suffix in SUFFIXES]
        results = bool(present) or signed or any(map(is_series, series))
        if results and not (resume or overwrite):
            raise InputError(
                f"{self.path} holds results already; add --resume to go on with them or "
                "--overwrite to replace them, or choose another folder with --output"
            )
        self._record = record or {"version": _RECORD_VERSION, "cases": {}}
        if "log" not in self._record:
            self._record["log"] = next(n for n in _names("run", ".log") if self._is_free(n))
        for name in (_RECORD, *_RESULTS):
            remove_drafts(self.path / name)
        if not resume:
            self._clear()
            (self.path / self._record["log"]).unlink(missing_ok=True)
        if not record:
            self._write_record()
        return results and resume, self._record["log"]

    def _is_free(self, name: str) -> bool:
        return not os.path.lexists(self.path / name)

    def _holds_checkpoint(self) -> bool:
        names = os.listdir(self.checkpoints) if self.checkpoints.is_dir() else []
        return any(re.fullmatch(CHECKPOINT_FILE, name) for name in names)

    def _read_record(self) -> dict[str, Any]:
        with suppress(FileNotFoundError, ValueError, LookupError, TypeError):
            record = json.loads((self.path / _RECORD).read_bytes())
            if record["version"] > _RECORD_VERSION:
                raise InputError(f"a newer parfem wrote {self.path}; upgrade to use that folder")
            if Path(record["log"]).name == record["log"]:
                return record
        return {}

    def _write_record(self) -> None:
        replace_file(self.path / _RECORD, json.dumps(self._record).encode())

    def clear(self) -> None:
        """Remove the results, for a resumed run that has no checkpoint and so starts afresh."""
        on_root(self._comm, self._clear)
        self.had_results = False

    def _clear(self) -> None:
        with writing(self.path):
            # These go first, so that a kill meanwhile leaves nothing to resume from.
            (self.path / summary.NAME).unlink(missing_ok=True)
            remove_matching(self.checkpoints, CHECKPOINT_FILE)
            remove_if_empty(self.checkpoints)
            remove_matching(self.path, "|".join(map(re.escape, _RESULTS)))
            for suffix in SUFFIXES:
                remove_series(self.series(suffix[1:]))
            pictures = [*listed_pictures(self.path / PICTURES), PICTURE_LIST]
            remove_matching(self.path / PICTURES, "|".join(map(re.escape, pictures)))
            remove_if_empty(self.path / PICTURES)

    def write_case(self, text: str) -> Path:
        """Keep the case as it was run in case.toml, or beside it if that is the user's own."""
        return on_root(self._comm, lambda: self._write_case(text.encode()))

    def _write_case(self, content: bytes) -> Path:
        cases = self._record["cases"]
        with writing(self.path):
            for name in _names("case", ".toml"):
                path = self.path / name
                old = _digest(path.read_bytes()) if path.is_file() else None
                if self._is_free(name) or old in cases.get(name, []):
                    break
            if name != "case.toml" and name not in cases:
                notice(self._comm, f"case.toml is your own, so the case as run is kept in {path}")
            cases[name] = [_digest(content), *filter(None, [old])]
            self._write_record()
            remove_drafts(path)
            replace_file(path, content)
        return path

    def write_summary(self, content: Mapping[str, Any]) -> None:
        """Replace summary.json with rank 0's `content`."""
        path = self.path / summary.NAME
        on_root(self._comm, lambda: replace_file(path, summary.summary_text(content).encode()))

    def read_summary(self) -> dict[str, Any] | None:
        """What `write_summary` last wrote, with None for numbers that were not finite."""
        return on_root(self._comm, lambda: summary.read_summary(self.path))


def listed_pictures(folder: Path) -> list[str]:
    """The names of the pictures that `parfem plot` has written into a folder."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        return [str(name) for name in json.loads((folder / PICTURE_LIST).read_bytes())["files"]]
    return []


def _names(stem: str, suffix: str) -> list[str]:
    """The usual name, then those to use when the user has a file of that name."""
    return [
        f"{stem}{extra}{suffix}"
        for extra in ["", ".parfem", *(f".parfem-{n}" for n in range(2, 100))]
    ]


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
