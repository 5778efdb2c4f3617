"""Run a case that is given by a few keys, and hear what it says."""

import logging
import tempfile
from pathlib import Path

from mpi4py import MPI

import parfem
from case_models import BASE

LINE = {"mesh.shape": "interval", "mesh.cells": 20, "output.fields": []}


class _Ear(logging.Handler):
    def __init__(self):
        super().__init__(logging.WARNING)
        self.lines = []

    def emit(self, record):
        self.lines.append(record.getMessage())


def listening(task):
    """The task's result, and the notices and warnings that it gave. Collective."""
    ear, log = _Ear(), logging.getLogger("parfem")
    log.addHandler(ear)
    try:
        result = task()
    finally:
        log.removeHandler(ear)
    return result, MPI.COMM_WORLD.bcast([line for line in ear.lines if "h5py" not in line])


def warnings_in(lines):
    return [line for line in lines if line.startswith("warning")]


def typed(folder, equation, *groups, boundary=(), **how):
    """The summary and the messages of a run of the field u, by default on an interval."""
    keys = LINE | {"fields.u.equation": equation, "boundary": list(boundary)}
    keys |= {key: value for group in groups for key, value in group.items()}
    comm = MPI.COMM_WORLD
    if "output" not in how:
        how["output"] = Path(comm.bcast(tempfile.mktemp(dir=folder)))
    return listening(lambda: parfem.run(BASE, keys, **how))


def value(on, text):
    return {"on": on, "value": text}


def flux(on, text):
    return {"on": on, "flux": text}
