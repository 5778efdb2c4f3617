"""Store a run's state with the case it belongs to, and judge a case that is to go on from it."""

import hashlib
import json
from typing import Any

from parfem.case.load import Case
from parfem.case.model import Model
from parfem.output.checkpoint import Checkpoints
from parfem.output.folder import OutputFolder
from parfem.parallel.agreement import on_root, warn
from parfem.parallel.errors import InputError
from parfem.solvers.state import State

_FREE_TO_CHANGE = ("mesh", "monitors", "output", "checkpoint", "solver.petsc", "tables")
_STEPPING = (
    "time.end",
    "time.step",
    "time.steps",
    "time.tolerance",
    "time.until",
    "solver.tolerance",
)
_FIXED = ("fields", "time.start", "time.initial")


def _flattened(value: Any, key: str) -> dict[str, str]:
    if isinstance(value, list) and value and isinstance(value[0], dict):
        value = dict(enumerate(value))
    if not isinstance(value, dict):
        return {key: json.dumps(value, ensure_ascii=False, default=str)}
    entries = (_flattened(inner, f"{key}.{name}".lstrip(".")) for name, inner in value.items())
    return {name: text for entry in entries for name, text in entry.items()}


def _under(key: str, tables: tuple[str, ...]) -> bool:
    return any(key == table or key.startswith(f"{table}.") for table in tables)


def _physics(case: Case) -> dict[str, str]:
    """All that decides the solution, but for the mesh, which a checkpoint compares itself."""
    keys = {
        k: v for k, v in _flattened(case.document, "").items() if not _under(k, _FREE_TO_CHANGE)
    }
    for name, path in case.tables.items():
        keys[f"tables.{name}"] = (
            f"a file with checksum {hashlib.sha256(path.read_bytes()).hexdigest()[:8]}"
        )
    return keys


class Resumption:
    """All of it is collective."""

    def __init__(self, model: Model, folder: OutputFolder) -> None:
        self.case, self.comm, self.folder = model.case, model.mesh.comm, folder
        fields = {name: function.space for name, function in model.fields.items()}
        self._checkpoints = Checkpoints(folder, model.u.space, fields)
        self._physics = on_root(self.comm, lambda: _physics(self.case))

    def save(self, state: State | None) -> None:
        """Without a state, this records only which case the folder's results belong to."""
        arrays, scalars = state.to_storage() if state else ({}, None)
        self._checkpoints.save(arrays, {"case": self._physics, "stepping": scalars})

    def load(self) -> tuple[bool, State | None]:
        """Whether there is a checkpoint, and its state. A case that does not fit is refused."""
        found = self._checkpoints.load()
        if found is None:
            return False, None
        arrays, record = found
        state = record["stepping"] and State.from_storage(arrays, record["stepping"])
        old, new, time = record["case"], self._physics, self.case.time
        changed = sorted(key for key in {*old, *new} if old.get(key) != new.get(key))
        steps_on = state and time and time.method != "space-time"
        if steps_on and time.end < state.time - 1e-12 * (time.end - time.start):
            raise self.case.error(
                ("time", "end"),
                f"the run has reached t = {state.time:.9g} already; raise this, or use --overwrite",
            )
        has_time_left = steps_on and time.end > state.time
        refused = [key for key in changed if _under(key, _FIXED) or not has_time_left]
        differences = "; ".join(
            f"{key} was {old.get(key, 'not set')} and is {new.get(key, 'not set')}"
            for key in refused or changed
            if refused or not _under(key, _STEPPING)
        )
        if refused:
            raise InputError(
                f"{self.case.path} is not the case that {self.folder.path} holds: {differences}. "
                "Change it back to resume, or start anew with --overwrite or another --output"
            )
        if differences:
            warn(self.comm, f"the case changes at t = {state.time:.9g}: {differences}")
            state = state.restarted()
        return True, state
