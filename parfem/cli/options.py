"""Tell PETSc's options from ours. Importing this starts neither MPI nor PETSc."""

import re
from collections.abc import Sequence

_PETSC_OPTION = re.compile(r"-([A-Za-z]\w*_[\w:]+|info|help)")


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
