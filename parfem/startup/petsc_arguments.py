"""Tell PETSc's options from ours. Importing this starts neither MPI nor PETSc."""

import ctypes
import re
import sys
from collections.abc import Sequence

_PETSC_OPTION = re.compile(r"-([A-Za-z]\w*_[\w:]+|info|help)")
_PRINTING = re.compile(r"monitor|converged_reason|(ksp|snes|pc|mat)_view|^-?info$")
_READ_AT_EXIT = ("-log_", "-options_", "-malloc_", "-memory_", "-objects_", "-get_total_")


def split_arguments(
    arguments: Sequence[str], ours: Sequence[str] = ()
) -> tuple[list[str], list[str]]:
    """Our arguments, and PETSc's options with their values.

    A word after an option is its value, unless it is a case file, a flag or one of `ours`.
    """
    own: list[str] = []
    petsc: list[str] = []
    takes_value = False
    for word in arguments:
        if _PETSC_OPTION.fullmatch(word):
            petsc.append(word)
            takes_value = True
            continue
        is_ours = word.startswith("--") or word.lower().endswith(".toml") or word in ours
        (petsc if takes_value and not is_ours else own).append(word)
        takes_value = False
    return own, petsc


def makes_petsc_print(options: Sequence[str]) -> bool:
    """Whether PETSc will write lines during the run, which would tear a progress bar."""
    return any(map(_PRINTING.search, options))


def unused_options(petsc: Sequence[str]) -> list[str]:
    """Those of PETSc's options that this rank's PETSc has not read so far."""
    library = ctypes.CDLL(sys.modules["petsc4py.PETSc"].__file__)
    was_used = getattr(library, "PetscOptionsUsed", None)  # petsc4py 3.18 does not wrap it
    unused = []
    for word in filter(_PETSC_OPTION.fullmatch, petsc):
        used = ctypes.c_int(0)
        if was_used and not word.startswith(_READ_AT_EXIT):
            was_used(None, word[1:].encode(), ctypes.byref(used))
            unused += [] if used.value else [word]
    return unused
