"""An integrand on the reference cell, as scalar steps and the factors of its arguments."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import ufl
from ufl import classes

from parfem.kernels.rewriting import rewritten
from parfem.kernels.sweeping.bases import Derivative

Expr = Any  # UFL attaches its operators at run time, unseen by type checkers
_PRIME = 2**61 - 1


class Leaf(NamedTuple):
    """A derivative of a component of an argument, a function, a constant or the coordinates."""

    terminal: Expr
    component: int
    derivative: Derivative


@dataclass(frozen=True)
class Step:
    """Step k is called `s{k}` in C. It has a `leaf`, or `code` on earlier steps."""

    node: Expr
    operands: tuple[int, ...]
    leaf: Leaf | None
    code: str


@dataclass(frozen=True)
class Integrand:
    """The sum over `terms` of a step's value times a leaf of each argument."""

    steps: list[Step]
    terms: list[tuple[int, tuple[Leaf, ...]]]
    functions: frozenset[tuple[str, int]]

    def needed_for(self, results: set[int]) -> list[int]:
        needed = set(results)
        for number in reversed(range(len(self.steps))):
            if number in needed:
                needed.update(self.steps[number].operands)
        return sorted(needed)

    def fingerprints(self) -> list[int]:
        """Each step's value at arbitrary leaves, modulo a prime: alike where algebra says so."""
        values: list[int] = []
        for number, step in enumerate(self.steps):
            operands = [values[k] for k in step.operands]
            if isinstance(step.node, classes.Sum):
                value = sum(operands)
            elif isinstance(step.node, classes.Product):
                value = operands[0] * operands[1]
            elif isinstance(step.node, classes.Division) and operands[1]:
                value = operands[0] * pow(operands[1], -1, _PRIME)
            elif isinstance(step.node, classes.RealValue) and abs(float(step.node)) < 1e300:
                ratio = Fraction(float(step.node))
                value = ratio.numerator * pow(ratio.denominator, -1, _PRIME)
            else:
                value = pow(number + 0x9E3779B97F4A7C15, 65537, _PRIME)
            values.append(value % _PRIME)
        return values


def on_reference_cell(integral: ufl.Integral) -> Expr:
    """The integrand with the cell's measure, in reference derivatives, x and the Jacobian."""
    mesh = integral.ufl_domain()
    scaled = integral.integrand() * classes.Abs(ufl.JacobianDeterminant(mesh))
    data = ufl.algorithms.compute_form_data(
        ufl.Form([integral.reconstruct(integrand=scaled, subdomain_id="everywhere", metadata={})]),
        do_apply_function_pullbacks=True,
        do_apply_geometry_lowering=True,
        preserve_geometry_types=(classes.Jacobian,),
        do_append_everywhere_integrals=False,
    )
    integrand = sum(
        (i.integrand() for part in data.integral_data for i in part.integrals), ufl.zero()
    )
    if mesh.is_affine:
        integrand = rewritten(integrand, _without_curvature)
    return rewritten(integrand, _diagonal_jacobian) if mesh.is_aligned else integrand


def _without_curvature(node: Expr, *operands: Expr) -> Expr | None:
    if isinstance(node, classes.ReferenceGrad) and isinstance(
        operands[0], classes.Jacobian | classes.Zero
    ):
        return ufl.zero(*node.ufl_shape)
    return None


def _diagonal_jacobian(node: Expr, *_: Expr) -> Expr | None:
    if not isinstance(node, classes.Jacobian):
        return None
    axes = range(node.ufl_shape[0])
    return ufl.as_matrix([[node[i, j] if i == j else 0 for j in axes] for i in axes])
