"""Floor, ceiling and remainder in forms."""

from typing import Any

import ufl

from parfem.kernels.floor import Floor

Expr = Any  # UFL attaches its operators at run time, unseen by type checkers


def floor(value: Expr) -> Expr:
    """The greatest whole number that is not above a scalar expression."""
    return Floor(value)


def ceil(value: Expr) -> Expr:
    """The least whole number that is not below a scalar expression."""
    return -Floor(-ufl.as_ufl(value))


def mod(value: Expr, period: Expr) -> Expr:
    """What is left of a scalar expression after whole periods; it has the period's sign."""
    return value - period * Floor(ufl.as_ufl(value) / period)
