"""Diagonal mass matrices: row sums where those are positive, else the scaled diagonal."""

from functools import cache

import basix
import numpy as np
import ufl
from numpy.typing import NDArray

from parfem.fem.assemble import MatrixAssembler
from parfem.fem.space import FunctionSpace
from parfem.fem.sparsity import Matrix, Pattern
from parfem.linear.matrix_free.operator import FormOperator
from parfem.linear.operator import image
from parfem.parallel.agreement import anywhere
from parfem.parallel.errors import InputError

_CANNOT_LUMP = (
    "lumping needs the fields that share a time-derivative term to have the same element: "
    "give them one degree, or use the consistent mass"
)


@cache
def _reference_lumping(element: basix.ufl._ElementBase) -> tuple[NDArray[np.float64], float | None]:
    """The nodal weights, and the factor on the diagonal if row sums will not do.

    That factor keeps the total mass (Hinton, Rock and Zienkiewicz).
    """
    points, weights = basix.make_quadrature(element.cell_type, 2 * element.degree)
    table = element.basix_element.tabulate(0, points)[0, :, :, 0]
    row_sums, diagonal = weights @ table, weights @ table**2
    if row_sums.min() > 1e-8 * row_sums.max():
        return row_sums, None
    factor = float(row_sums.sum() / diagonal.sum())
    return factor * diagonal, factor


def lumped_matrix(integrals: list[ufl.Integral], space: FunctionSpace, is_large: bool) -> Matrix:
    """The lumped matrix of a mass term over cells. Collective."""
    if is_large and (diagonal := _lumped_diagonal(FormOperator(integrals, space))) is not None:
        matrix = Matrix(Pattern.least(space, space))
        matrix.values[:-1] = diagonal
        return matrix
    width = space.dofmap.shape[1]
    component, node = np.empty((2, width), dtype=np.int32)
    for index, columns in enumerate(space.columns):
        component[columns], node[columns] = index, np.arange(len(component[columns]))
    place = np.zeros((len(space.scalars), width), dtype=np.int32)
    place[component, node] = np.arange(width)
    factors = [_reference_lumping(scalar.nodes.element)[1] for scalar in space.scalars]
    by_diagonal = np.array([factor is not None for factor in factors])
    elements = np.array([id(scalar.nodes) for scalar in space.scalars])

    def redirect(entries: NDArray) -> NDArray:
        i, j = entries.T
        if (elements[component[i]] != elements[component[j]]).any():
            raise InputError(_CANNOT_LUMP)
        dropped = by_diagonal[component[j]] & (node[i] != node[j])
        return np.stack([np.where(dropped, width, i), place[component[j], node[i]]], axis=1)

    matrix = MatrixAssembler(integrals, space, space, redirect)()
    matrix.scale(np.ones(space.halo.owned), space.spread([factor or 1.0 for factor in factors]))
    return matrix


def _lumped_diagonal(mass: FormOperator) -> NDArray | None:
    """With no element matrices; None if the mass couples components. Collective."""
    space = mass.space
    diagonal = np.zeros(space.halo.owned)
    for unit, scalar in zip(np.eye(len(space.scalars)), space.scalars, strict=True):
        own = space.spread(unit)[: len(diagonal)]
        sums, factor = image(mass, own), _reference_lumping(scalar.nodes.element)[1]
        if anywhere(space.mesh.comm, sums[own == 0].any()):
            return None
        diagonal += own * (sums if factor is None else factor * mass.diagonal())
    return diagonal


def nodal_rule(space: FunctionSpace) -> dict:
    """The quadrature that lumps a mass term which changes with the solution or in time."""
    nodes = {scalar.nodes for scalar in space.scalars}
    if len(nodes) > 1:
        raise InputError(_CANNOT_LUMP)
    (only,) = nodes
    weights = _reference_lumping(only.element)[0]
    return {
        "quadrature_rule": "custom",
        "quadrature_points": only.points,
        "quadrature_weights": weights,
    }
