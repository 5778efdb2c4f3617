"""Find data that are thinner than a cell, and that a rule on the cells therefore gets wrong."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from ufl import classes
from ufl.algorithms import expand_derivatives

from parfem.fem.forms.constant import Constant, Time, TimeFunction, TimeTable
from parfem.fem.forms.quadrature import is_polynomial
from parfem.fem.function import Function
from parfem.mesh.mesh import Mesh
from parfem.resolution.data import Namer, Place, largest_parts, named
from parfem.resolution.formula import Formula, Variable
from parfem.resolution.patches import STEEP, Integrand, as_patches, integrate, measures
from parfem.resolution.places import place_text

Expr = Any  # UFL attaches its operators at run time, unseen by type checkers
Array = NDArray[np.float64]
Mismatch = tuple[float, float, Array, NDArray]
_MISSED = 0.01  # of the integral of the data's magnitude
_BLURRED = 0.25  # the same for an interpolant that has the data's heights, if not their widths
_MOST_BOXES, _MOST_SAMPLES, _MOST_STUDIED = 4000, 8000, 256


@dataclass(frozen=True)
class CellRule:
    """Points of the reference cell or facet, and weights that sum to 1."""

    points: Array
    weights: Array
    interpolates: bool = False

    @classmethod
    def of_degree(cls, place: Place, degree: int) -> "CellRule":
        points, weights = map(np.asarray, basix.make_quadrature(_shape(place), degree))
        return cls(points, weights / weights.sum())

    @classmethod
    def at_nodes(cls, place: Place, element: Any, nodes: Array) -> "CellRule":
        """The rule that integrates the interpolant."""
        gauss = cls.of_degree(place, element.degree)
        return cls(
            nodes, gauss.weights @ element.basix_element.tabulate(0, gauss.points)[0, :, :, 0], True
        )


@dataclass(frozen=True)
class Thin:
    """Data that a rule misses."""

    warning: str
    cells: NDArray  # of this rank, in which it misses most


def _shape(place: Place) -> basix.CellType:
    return basix.cell.subentity_types(basix.CellType[place.mesh.cell_type])[place.dim][0]


def thin_data(
    term: Expr,
    place: Place,
    rule: Callable[[], CellRule],
    times: Sequence[float],
    namer: Namer | None,
) -> Iterator[Thin]:
    """The data in a term that the rule misses at one of these times. Collective."""
    if not place.dim:
        return
    for part in largest_parts(
        term, _is_data, lambda node: isinstance(node, classes.SpatialCoordinate)
    ):
        part, name = named(part, namer)
        if is_polynomial(lowered := expand_derivatives(part)):
            continue
        formula = Formula([lowered])
        if not all(_is_data(variable.term) for variable in formula.variables):
            continue
        is_timed = any(isinstance(v.term, Time | TimeTable) for v in formula.variables)
        studies = (
            (time, _Study(formula, result, place, time).mismatch(rule))
            for time in (times if is_timed else times[:1])
            for result in dict.fromkeys(formula.results)
        )
        for time, found in studies:
            if found:
                seen, true, point, cells = found
                how = "the nodes do" if rule().interpolates else "the quadrature does"
                warning = (
                    f"{how} not resolve {name} near {place_text(point, place.mesh)}"
                    f"{f' at t = {time:.6g}' if is_timed else ''}: its integral comes out as "
                    f"{seen:.4g}, but is about {true:.3g}. Refine the mesh there, or put a jump on "
                    "the cells' sides; a source in a thin skin is best given as a flux"
                )
                yield Thin(warning, cells)
                break


def _is_data(node: Expr) -> bool:
    if isinstance(node, Function):
        return node.is_cellwise_constant() and not node.ufl_shape and node.root is node
    is_opaque = isinstance(node, TimeFunction) and not isinstance(node, TimeTable)
    return isinstance(node, Constant | classes.SpatialCoordinate) and not is_opaque


class _Study:
    """One scalar of the data, at one time. Its owners are cells, or -1 for any."""

    def __init__(self, formula: Formula, result: int, place: Place, time: float) -> None:
        self._formula, self._result, self._place, self._time = formula, result, place, time
        self._mesh, self._integrand = place.mesh, Integrand(self._at, self._over)

    def _value(self, variable: Variable, points: Array, owners: NDArray) -> Any:
        term = variable.term
        if isinstance(term, Function):
            return term.array[term.space.dofmap[owners, 0]]
        if isinstance(term, Time | TimeTable):
            return term.at(self._time) if isinstance(term, TimeTable) else self._time
        return points[variable.component[0]]

    def _at(self, points: Array, owners: NDArray) -> Array:
        return self._formula.at(lambda v: self._value(v, points, owners))[self._result]

    def _over(self, low: Array, high: Array, owners: NDArray) -> Any:
        def interval_of(variable: Variable) -> tuple:
            return self._value(variable, low, owners), self._value(variable, high, owners)

        return self._formula.over(interval_of)[self._result]

    def mismatch(self, rule: Callable[[], CellRule]) -> Mismatch | None:
        """The rule's total, the true one, and the point and cells where they differ. Collective."""
        comm, place = self._mesh.comm, self._place
        cells, entities = place.entities()
        with np.errstate(all="ignore"):
            some = _spaced(len(cells), _MOST_SAMPLES)
            corners = place.corners(cells[some], entities[some])
            values = np.nan_to_num(
                self._at(corners.mean(axis=1).T, cells[some]) + np.zeros(len(some)),
                posinf=0,
                neginf=0,
            )
            ends = np.array([-values.min(initial=np.inf), values.max(initial=-np.inf)])
            comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
            spread = max(ends.sum(), 1e-7 * abs(ends).max())
            steep = self._steep(cells, entities, spread)
            if not comm.allreduce(len(steep)):
                return None
            sizes = (
                measures(as_patches(corners, place.dim), place.dim) * len(cells) / max(len(some), 1)
            )
            # An initial value counts by how it differs from its usual one.
            usual = float(
                np.median(np.concatenate(comm.allgather(values[_spaced(len(values), 51)])))
            )
            usual *= rule().interpolates
            sizes[np.isin(some, steep)] = 0
            others = np.array([sizes @ values, sizes @ abs(values - usual)])
            return self._compare(rule(), cells[steep], entities[steep], spread, usual, others)

    def _steep(self, cells: NDArray, entities: NDArray, spread: float) -> NDArray:
        """The entities over which the data may vary much, but stay finite. Collective."""
        near = np.arange(len(cells))
        has_functions = any(isinstance(v.term, Function) for v in self._formula.variables)
        if len(cells) > _MOST_SAMPLES and not has_functions:
            piece, (low, high) = self._mesh.piece, self._steep_box(spread)
            is_near = ((piece.nodes >= low) & (piece.nodes <= high)).all(axis=1)
            near = (
                np.flatnonzero(is_near[piece.cell_nodes[cells, 0]]) if is_near.any() else near[:0]
            )
        found = [near[:0]]
        for some in np.array_split(near, 1 + len(near) // _MOST_SAMPLES):
            variation = self._integrand.variation(
                self._place.corners(cells[some], entities[some]), cells[some]
            )
            found.append(some[(variation > STEEP * spread) & np.isfinite(variation)])
        return np.concatenate(found)

    def _steep_box(self, spread: float) -> Array:
        """A box around all cells that may be steep, found without a look at each."""
        reach = _widest_cell(self._mesh)[:, None]
        low, high = self._mesh.bounds[:, :, None]
        while True:
            bottom, top = self._over(low - reach / 2, high + reach / 2, np.zeros(0, int))
            is_steep = np.broadcast_to(~(top - bottom <= STEEP * spread), low.shape[1])
            low, high = low[:, is_steep], high[:, is_steep]
            excess = (high - low).max(axis=1, initial=0) / np.where(reach > 0, reach, np.inf)[:, 0]
            if excess.max() < 1 or low.shape[1] > _MOST_BOXES:
                return np.array(
                    [
                        (low - reach).min(axis=1, initial=np.inf),
                        (high + reach).max(axis=1, initial=-np.inf),
                    ]
                )
            is_cut = (np.arange(len(low)) == excess.argmax())[:, None]
            middles = (low + high) / 2
            low, high = (
                np.hstack([low, np.where(is_cut, middles, low)]),
                np.hstack([np.where(is_cut, middles, high), high]),
            )

    def _compare(
        self,
        rule: CellRule,
        cells: NDArray,
        entities: NDArray,
        spread: float,
        usual: float,
        others: Array,
    ) -> Mismatch | None:
        place, comm = self._place, self._mesh.comm
        some = _spaced(len(cells), _MOST_STUDIED)
        totals, worst, stray = np.zeros(4), (-1.0, np.zeros(0)), 0.0
        gaps = np.zeros(0)
        if len(some):
            corners, owners = place.corners(cells[some], entities[some]), cells[some]
            patches, share = as_patches(corners, place.dim), len(cells) / len(some)
            sizes = measures(patches, place.dim)
            # What jumps on a cell's side belongs to the neighbour, whatever the round-off.
            patches = patches + 1e-9 * (patches.mean(axis=1, keepdims=True) - patches)
            linear = basix.create_element(basix.ElementFamily.P, _shape(place), 1)
            points = (
                corners.transpose(2, 0, 1)
                @ np.asarray(linear.tabulate(0, rule.points))[0, :, :, 0].T
            )
            values = np.nan_to_num(self._at(points, owners[:, None]) + np.zeros(points.shape[1:]))
            seen = sizes * (values @ rule.weights)
            true, least, greatest = integrate(self._integrand, patches, owners, place.dim, spread)
            doubt = share * (share - 1) * len(some) * np.var(seen - true)
            totals[:] = (
                share * seen.sum(),
                share * true.sum(),
                share * abs(true - usual * sizes).sum(),
                doubt,
            )
            gaps = abs(seen - true)
            worst = gaps.max(), corners[gaps.argmax()].mean(axis=0)
            beyond = np.maximum(greatest - values.max(axis=1), values.min(axis=1) - least)
            stray = beyond.max() / max(spread, greatest.max() - least.min(), 1e-300)
        totals[:3] += others[[0, 0, 1]]
        seen, true, magnitude, doubt = comm.allreduce(totals)
        is_blurred = rule.interpolates and comm.allreduce(stray, op=MPI.MAX) < 0.5
        if (
            not abs(seen - true)
            > (_BLURRED if is_blurred else _MISSED) * magnitude + 2 * doubt**0.5
        ):
            return None
        gap, point = max(comm.allgather(worst), key=lambda found: found[0])
        return seen, true, point, cells[some][gaps > _MISSED * gap]


def _spaced(count: int, most: int) -> NDArray:
    """Up to so many indices, spread so that they follow no pattern of a grid."""
    if count <= most:
        return np.arange(count)
    return ((np.arange(most) + (np.arange(most) * 0.6180339887) % 1) * count / most).astype(int)


def _widest_cell(mesh: Mesh) -> Array:
    """Along each axis, the greatest extent of a cell on this rank."""
    if "widest cell" not in mesh.cache:
        corners, widths = mesh.piece.corner_nodes[: mesh.owned_cells], np.zeros(mesh.gdim)
        axes = np.ascontiguousarray(mesh.piece.nodes.T)
        for some in np.array_split(corners, 1 + len(corners) // _MOST_SAMPLES):  # to stay in cache
            places = axes.take(some.T, axis=1)
            widths = np.maximum(widths, np.ptp(places, axis=1).max(axis=1, initial=0))
        mesh.cache["widest cell"] = widths
    return mesh.cache["widest cell"]
