"""Where and when a case's data are not smooth, read from the operations in them."""

import itertools
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.corealg.traversal import unique_pre_traversal

from parfem.case.model.build import Model
from parfem.fem.forms.constant import Time, is_uniform
from parfem.fem.forms.rate import depends_on_time
from parfem.mesh.mesh import Mesh
from parfem.parallel.agreement import anywhere
from parfem.studies.diagnosis.cells import Marks, Samples

Kind = Literal["jump", "kink", "pole"]
_COMPARISONS = (classes.LT, classes.LE, classes.GT, classes.GE)
# These have no value at a point, or belong to the method and not to the data.
_NO_DATA = (
    classes.GeometricCellQuantity,
    classes.GeometricFacetQuantity,
    classes.Restricted,
    classes.Argument,
)
_MOST_SWITCHES, _MOMENTS, _HALVINGS = 48, 32, 24


@dataclass(frozen=True)
class Switch:
    """The data are not smooth where the scalar is zero."""

    kind: Kind
    scalar: Any
    follows_solution: bool


def switches(model: Model, on_boundary: bool) -> list[Switch]:
    """Those in the terms on cells, or else those in the boundary conditions."""
    kind = "exterior_facet" if on_boundary else "cell"
    data = [integral.integrand() for integral in model.residual.integrals_by_type(kind)]
    data += [bc.expression for bc in model.bcs if on_boundary]
    found = []
    for what, scalar in dict.fromkeys(breaking_points(data)):
        geometry = extract_type(scalar, _NO_DATA)
        if not scalar.ufl_free_indices and all(_is_coordinate(part) for part in geometry):
            functions = extract_type(scalar, classes.Coefficient)
            found.append(Switch(what, scalar, any(f.space is model.u.space for f in functions)))
    return found[:_MOST_SWITCHES]


def _is_coordinate(terminal: Any) -> bool:
    return isinstance(terminal, classes.SpatialCoordinate)


def breaking_points(data: Iterable) -> Iterator[tuple[Kind, Any]]:
    """The operations that are not smooth everywhere, each with the scalar that says where."""
    for expression in data:
        for node in unique_pre_traversal(expand_derivatives(expression)):
            operands = node.ufl_operands
            if isinstance(node, _COMPARISONS):
                yield "jump", operands[0] - operands[1]
            elif isinstance(node, classes.MinValue | classes.MaxValue):
                yield "kink", operands[0] - operands[1]
            elif isinstance(node, classes.Abs) and not node.ufl_shape:
                yield "kink", operands[0]
            elif isinstance(node, classes.Division):
                yield "pole", operands[1]
            elif isinstance(node, classes.Sqrt | classes.Ln) or _is_rough_power(node):
                yield "pole", operands[0]


def _is_rough_power(node: Any) -> bool:
    if not isinstance(node, classes.Power):
        return False
    exponent = node.ufl_operands[1]
    return not (isinstance(exponent, classes.IntValue) and int(exponent) >= 0)


def crossings(mesh: Mesh, some: list[Switch]) -> tuple[Marks, Marks]:
    """The cells that a switch lies in, and its sign in each as [cell][switch]. Collective."""
    some = [switch for switch in some if not is_uniform(switch.scalar)]
    if not some:
        return np.zeros(len(mesh.piece), dtype=bool), np.zeros((len(mesh.piece), 0), dtype=bool)
    values = Samples(mesh, [switch.scalar for switch in some])()
    low, high = values.min(axis=1), values.max(axis=1)
    # A pole does harm on a facet too, and its scalar may touch zero without changing sign.
    margin = 0.25 * (high - low) * [switch.kind == "pole" for switch in some]
    return ((low < margin) & (high > -margin)).any(axis=1), values[:, 0] > 0


@contextmanager
def clock_of(mesh: Mesh) -> Iterator[Time]:
    """The mesh's time, which is put back afterwards."""
    clock = Time(mesh)
    before = float(clock)
    try:
        yield clock
    finally:
        clock.assign(before)


def first_switch_in_time(model: Model) -> tuple[Kind, float] | None:
    """The first jump, or else kink, of the data at a time that is no break. Collective."""
    mesh, time = model.mesh, model.case.time
    assert time is not None
    found = switches(model, False) + switches(model, True)
    timed = [s for s in found if depends_on_time(s.scalar) and not s.follows_solution]
    slack = 1e-6 * (time.end - time.start)
    with clock_of(mesh):
        for switch in sorted(timed, key=lambda switch: switch.kind):
            for moment in _sign_changes(Samples(mesh, [switch.scalar]), mesh, time.start, time.end):
                if all(abs(moment - t) > slack for t in (time.start, *model.breaks, time.end)):
                    return switch.kind, moment
    return None


def _sign_changes(samples: Samples, mesh: Mesh, start: float, end: float) -> Iterator[float]:
    def signs(moment: float) -> NDArray[np.bool_]:
        Time(mesh).assign(moment)
        return samples()[: mesh.owned_cells] > 0

    moments = np.linspace(start, end, _MOMENTS + 1)
    for early, late in itertools.pairwise(moments.tolist()):
        first = signs(early)
        if anywhere(mesh.comm, (signs(late) != first).any()):
            for _ in range(_HALVINGS):
                middle = (early + late) / 2
                has_changed = anywhere(mesh.comm, (signs(middle) != first).any())
                early, late = (early, middle) if has_changed else (middle, late)
            yield late
