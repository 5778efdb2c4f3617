"""Diagonal mass matrices: row sums where those are positive, else the scaled diagonal."""

from functools import cache

import basix
import numpy as np
import ufl
from numpy.typing import NDArray

from parfem.fem.assemble import MatrixAssembler
from parfem.fem.space import FunctionSpace
from parfem.fem.sparsity import Matrix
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


def lumped_matrix(integrals: list[ufl.Integral], space: FunctionSpace) -> tuple[Matrix, NDArray]:
    """The lumped matrix of a mass term over cells, and its element entries. Collective."""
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

    assembler = MatrixAssembler(integrals, space, space, redirect)
    matrix = assembler()
    matrix.scale(np.ones(space.halo.owned), space.spread([factor or 1.0 for factor in factors]))
    return matrix, assembler.entries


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
