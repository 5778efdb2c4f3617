"""Whether products are cheaper from the cells or from a matrix. Times are nanoseconds a cell."""

from typing import Any

from parfem.kernels.sweeping.bases import scalar_parts
from parfem.mesh.reference import DIMENSIONS, is_simplex

LEAST_WORK = (
    1.5e7  # entries of all element matrices, below which compiling costs more than it saves
)
_PER_ENTRY, _PER_ASSEMBLED_ENTRY = 1.0, 5.0
_PER_CELL, _PER_UNKNOWN, _PER_OPERATION = 20.0, 2.0, 0.05
_PRODUCTS_PER_ASSEMBLY = 100
_AMG_OVER_OUR_MULTIGRID = 3  # in products with the finest operator, to the same error


def has_degrees_to_coarsen(element: Any) -> bool:
    return not (element.is_mixed or element.discontinuous) and element.degree > 1


def _has_blocks_to_coarsen(element: Any) -> bool:
    """A vector beside a field of lower degree, where factors of their matrix would be too dear."""
    dimension, fields = DIMENSIONS[element.cell_type.name], element.sub_elements
    if not element.is_mixed or dimension < 3 or any(field.discontinuous for field in fields):
        return False
    least = min(field.degree for field in fields)
    return any(f.reference_value_shape == (dimension,) and f.degree > least for f in fields)


def entries_per_cell(element: Any) -> float:
    """Those of a matrix in which each field couples all its components, and no other field."""
    if element.is_mixed:
        return sum(map(entries_per_cell, element.sub_elements))
    if element.discontinuous:
        return element.dim**2
    cell, degree = element.cell_type.name, element.degree
    if is_simplex(cell):
        return element.dim**2 * (degree / (degree + 1)) ** (DIMENSIONS[cell] - 0.75)
    return element.reference_value_size**2 * (degree * (degree + 2)) ** DIMENSIONS[cell]


def _operations(scalar: Any) -> int:
    """To find a gradient at as many points as there are nodes, and to integrate it."""
    cell = scalar.cell_type.name
    line = scalar.dim if is_simplex(cell) else 2 * (scalar.degree + 1)
    return 2 * DIMENSIONS[cell] * scalar.dim * line


def prefers_no_matrix(element: Any, cells: float, explicit: bool) -> bool:
    """Implicit solves gain only where a preconditioner can do without the matrix too."""
    if cells * element.dim**2 < LEAST_WORK or element.cell_type.name == "interval":
        return False
    if not (explicit or has_degrees_to_coarsen(element) or _has_blocks_to_coarsen(element)):
        return False
    stored = _PER_ENTRY * entries_per_cell(element) * (1 if explicit else _AMG_OVER_OUR_MULTIGRID)
    stored += _PER_ASSEMBLED_ENTRY * element.dim**2 / _PRODUCTS_PER_ASSEMBLY
    operations = sum(_operations(scalar) for scalar, _ in scalar_parts(element))
    return _PER_CELL + _PER_UNKNOWN * element.dim + _PER_OPERATION * operations < stored
