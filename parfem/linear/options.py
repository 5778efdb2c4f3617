"""PETSc's options: the command line's come first, then the caller's, then our defaults."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

Options = Mapping[str, Any]


def has_package(name: str) -> bool:
    return bool(PETSc.Sys.hasExternalPackage(name))


def given(name: str, options: Options) -> str | None:
    """The value that the command line or the caller gave an option, as text."""
    database = PETSc.Options()
    with in_force(options):
        return database.getString(name, "") if database.hasName(name) else None


@contextmanager
def in_force(options: Options, prefix: str = "") -> Iterator[None]:
    """Add the options that are not set already, and take them away again afterwards.

    PETSc reads some only when a solve first needs them, and must not show them to other solvers.
    """
    database = PETSc.Options()
    added = []
    for key, value in options.items():
        name = prefix + key.lstrip("-")
        if not database.hasName(name):
            database[name] = value
            added.append(name)
    try:
        yield
    finally:
        for name in added:
            del database[name]
