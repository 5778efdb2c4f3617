"""Put users' forms and expressions into the shape that kernels are made from."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from numpy.typing import NDArray
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_coefficients, extract_constants, extract_type
from ufl.corealg.traversal import unique_pre_traversal
from ufl.domain import extract_domains

from parfem.fem.forms.constant import Constant
from parfem.fem.space import FunctionSpace
from parfem.mesh.mesh import Mesh
from parfem.parallel.errors import InputError

Expr = ufl.core.expr.Expr

_COMPOUND = ufl.classes.Derivative, ufl.classes.CompoundTensorOperator, ufl.classes.Variable


def as_expression(value: Any) -> Expr:
    """A UFL expression from one, from a number, or from nested lists of them."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return ufl.as_tensor([as_expression(entry) for entry in value])
    return ufl.as_ufl(value)


def components_of(expression: Expr) -> list[Expr]:
    shape = expression.ufl_shape
    return [expression[index] for index in np.ndindex(shape)] if shape else [expression]


def with_shape(components: list[Expr], shape: tuple[int, ...]) -> Expr:
    """The inverse of `components_of`."""
    if not shape:
        return components[0]
    size = len(components) // shape[0]
    rows = [components[k * size : (k + 1) * size] for k in range(shape[0])]
    return ufl.as_tensor([with_shape(row, shape[1:]) for row in rows])


def mesh_of(expression: Expr) -> Mesh | None:
    """The one mesh that the expression's functions and coordinates belong to, if any."""
    meshes = extract_domains(expression)
    if len(meshes) > 1:
        raise InputError("an expression mixes functions or coordinates of different meshes")
    return meshes[0] if meshes else None


def lower(expression: Expr, mesh: Mesh) -> Expr:
    """Expand derivatives and tensor algebra, and check that all that is left has a value."""
    if mesh_of(expression) not in (None, mesh):
        raise InputError("an expression holds functions or coordinates of another mesh")
    for item in (*extract_coefficients(expression), *extract_constants(expression)):
        if not isinstance(item, NodalCoefficient | Constant):
            kind = type(item).__name__
            if hasattr(item, "integrals"):
                raise InputError(
                    "a delta has no value; it is a factor of a term that is integrated"
                )
            raise InputError(f"a plain ufl.{kind} has no value: use parfem.Function or Constant")
    expression = with_diameters(expression, mesh) if mesh.order > 1 else expression
    is_lowered = all(map(_is_elementary, unique_pre_traversal(expression)))
    return expression if is_lowered else expand_derivatives(expression)


def _is_elementary(node: Expr) -> bool:
    if isinstance(node, ufl.classes.Grad):
        return isinstance(node.ufl_operands[0], ufl.classes.FormArgument)
    return not isinstance(node, _COMPOUND)


def with_diameters(expression: Expr, mesh: Mesh) -> Expr:
    """With a function in place of the cell's diameter."""
    if not extract_type(expression, ufl.classes.CellDiameter):
        return expression
    return ufl.replace(expression, {ufl.CellDiameter(mesh): _diameters(mesh)})


class NodalCoefficient(ufl.Coefficient):
    """A UFL coefficient with a value in `array` for each local unknown of its `space`."""

    def __init__(self, space: FunctionSpace, array: NDArray[np.float64]) -> None:
        super().__init__(space)
        self.space = space
        self._array = array

    @property
    def array(self) -> NDArray[np.float64]:
        """This rank's values: those it owns, then its ghosts'. Write into it with `[:] =`."""
        return self._array

    def update_ghosts(self) -> None:
        """Copy the owners' values to the ghosts. Collective."""
        self.space.halo.update(self._array)


def _diameters(mesh: Mesh) -> NodalCoefficient:
    """UFL knows the diameter of straight cells only; use the distances between corners."""
    if "diameters" not in mesh.cache:
        space = FunctionSpace(mesh, "DG", 0)
        corners = mesh.piece.nodes[mesh.piece.corner_nodes]
        values = np.zeros(space.halo.size)
        for corner in range(corners.shape[1]):
            farthest = np.linalg.norm(corners - corners[:, corner, None], axis=2).max(axis=1)
            values[space.dofmap[:, 0]] = np.maximum(values[space.dofmap[:, 0]], farthest)
        mesh.cache["diameters"] = NodalCoefficient(space, values)
    return mesh.cache["diameters"]


def kernel_inputs(coefficients: list[NodalCoefficient]) -> list[tuple[NDArray, NDArray]]:
    return [(coefficient.array, coefficient.space.dofmap) for coefficient in coefficients]


def refresh_ghosts(coefficients: Sequence[NodalCoefficient]) -> None:
    """Make good what a user wrote into owned values alone. Collective."""
    for coefficient in {id(c.array): c for c in coefficients}.values():
        coefficient.update_ghosts()
