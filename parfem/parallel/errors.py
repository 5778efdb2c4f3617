"""The errors that parfem reports to its users. Importing this starts neither MPI nor PETSc."""


class ParfemError(Exception):
    """A failure with a message for the user: what went wrong, where, and what to do."""

    exit_status = 1


class InputError(ParfemError):
    """The case, a mesh, a table, an argument or the installation has to be corrected."""

    exit_status = 2


class SolverError(ParfemError):
    """The problem was well formed, but the solver did not reach an answer."""

    exit_status = 3
