"""Warn where the quadrature passes over a system's data, or over the flux of its solution."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import basix
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms.analysis import extract_coefficients
from ufl.corealg.traversal import unique_pre_traversal

from parfem.fem.assemble import Functional
from parfem.fem.forms.lowering import with_shape
from parfem.fem.forms.quadrature import DEGREE
from parfem.fem.nodal import CellValues, in_chunks
from parfem.mesh.reference import corner_points
from parfem.nonlinear.residual.system import System
from parfem.parallel.agreement import warn
from parfem.resolution.data import Namer, Place, terms_of
from parfem.resolution.in_space import CellRule, Thin, thin_data
from parfem.resolution.patches import as_patches, mapped, product_rule
from parfem.resolution.places import place_text

Expr = Any  # UFL attaches its operators at run time, unseen by type checkers
_KINKS = (
    classes.MinValue,
    classes.MaxValue,
    classes.Abs,
    classes.LT,
    classes.LE,
    classes.GT,
    classes.GE,
)
_RIM_DEGREES = {1: 45, 2: 15, 3: 7}  # of the Gauss-Lobatto rule, by dimension
_MISSED = 0.25  # of the integral of a flux's magnitude
_LOOKS, _DOUBTS = 10, 3  # in a run, and how many of them must agree: a front passes any one cell


@dataclass
class _Flux:
    """The magnitude of a component's flux, and its integral by two rules."""

    name: str
    magnitude: Expr
    usual: Functional
    with_rims: Functional


class Scrutiny:
    """All of it is collective. It warns of each thing once."""

    def __init__(self, system: System, namer: Namer | None = None) -> None:
        self._system, self._namer, self._mesh = system, namer, system.space.mesh
        self._fluxes: list[_Flux] | None = None
        self._looks = 0
        self._doubts: Counter[str] = Counter()  # of each field's flux

    def moved_to(self, system: System, namer: Namer | None = None) -> "Scrutiny":
        """One that goes on with the same equations on another mesh."""
        other = Scrutiny(system, namer)
        other._looks, other._doubts = self._looks, self._doubts
        return other

    def look_at_data(self, times: Sequence[float]) -> None:
        self.warn_of(self.thin_in_data(times))

    def thin_in_data(self, times: Sequence[float]) -> list[Thin]:
        degrees = {
            (integral.integral_type(), integral.subdomain_id()): integral.metadata()[DEGREE]
            for _, integral in self._system.terms
            if DEGREE in integral.metadata()
        }
        form, found = self._system.form, list[Thin]()
        for integral, (term, place) in zip(form.integrals(), terms_of(form), strict=True):
            key = integral.integral_type(), integral.subdomain_id()
            if (degree := integral.metadata().get(DEGREE, degrees.get(key))) is not None:
                rule = partial(CellRule.of_degree, place, degree)
                found += thin_data(term, place, rule, times, self._namer)
        return found

    def thin_in_initial(self, value: Expr, field: int, is_projected: bool) -> list[Thin]:
        """An initial value that a field has taken, at the time that the system has."""
        nodes = self._system.fields.spaces[field].scalars[0].nodes
        if not nodes.is_in_cells:
            return []
        place = Place(self._mesh, "cell", nodes.support.on if nodes.support else ())

        def rule() -> CellRule:
            if is_projected:
                return CellRule.of_degree(place, 2 * nodes.degree + 4)
            return CellRule.at_nodes(place, nodes.element, nodes.points)

        return list(thin_data(value, place, rule, [float(self._system.time)], self._namer))

    def warn_of(self, found: Iterable[Thin]) -> None:
        for message in dict.fromkeys(thin.warning for thin in found):
            warn(self._mesh.comm, message)

    def follow_solution(self, share: float) -> None:
        """Look at the solution that is loaded, if this share of a run is due a look."""
        if (due := math.floor(share * _LOOKS + 1e-9)) > self._looks:
            looks, self._looks = due - self._looks, due
            self._look(looks)

    def look_at_steady(self) -> None:
        """The data, and the solution that is loaded."""
        self.look_at_data([float(self._system.time)])
        self._look(_DOUBTS)

    def _look(self, weight: int) -> None:
        if self._fluxes is None:
            self._fluxes = self._kinked_fluxes()
        for flux in (flux for flux in self._fluxes if self._doubts[flux.name] < _DOUBTS):
            seen, true = flux.usual(), flux.with_rims()
            self._doubts[flux.name] += weight * (abs(seen - true) > _MISSED * true > 0)
            if self._doubts[flux.name] >= _DOUBTS:
                warn(
                    self._mesh.comm,
                    f"the quadrature does not resolve the flux of {flux.name} near "
                    f"{self._steepest(flux.magnitude)}, where it switches within a cell: the "
                    f"integral of its size comes out as {seen:.4g}, but is about {true:.3g}. "
                    "Refine the mesh, raise solver.quadrature, or take as the field what the "
                    "flux is smooth in, as T in dt(H(T)) = div(k*grad(T))",
                )

    def _kinked_fluxes(self) -> list[_Flux]:
        system, mesh, u = self._system, self._mesh, self._system.unknowns[0]
        terms = [
            (kind, integral)
            for kind, integral in system.terms
            if kind.has_gradient and not kind.has_rate and integral.integral_type() == "cell"
        ]
        if not any(_has_kink(integral.integrand(), u) for _, integral in terms):
            return []
        test, fluxes = ufl.TestFunction(system.space), []
        slope, rim = ufl.grad(test), _rule_with_rims(mesh.cell_type, mesh.tdim)
        for name, field in zip(system.fields.names, system.fields.spaces, strict=True):
            by_place: dict[Any, tuple[ufl.Integral, list[Expr]]] = {}
            axes = [k * mesh.gdim + j for k in field.component_indices for j in range(mesh.gdim)]
            for kind, integral in terms:
                entries = by_place.setdefault(integral.subdomain_id(), (integral, [0] * len(axes)))[
                    1
                ]
                for k, axis in enumerate(axes):
                    unit = [ufl.as_ufl(int(j == axis)) for j in range(math.prod(slope.ufl_shape))]
                    given = {
                        slope: with_shape(unit, slope.ufl_shape),
                        test: ufl.zero(*test.ufl_shape),
                    }
                    entry = ufl.replace(integral.integrand(), given)
                    entries[k] += entry if kind.factor is None else kind.factor * entry
            sizes = [
                i.reconstruct(integrand=ufl.as_ufl(ufl.sqrt(sum(e * e for e in es))))
                for i, es in by_place.values()
            ]
            if any(_has_kink(size.integrand(), u) for size in sizes):
                closed = [size.reconstruct(metadata=rim) for size in sizes]
                whole = sum(size.integrand() for size in sizes)
                fluxes.append(
                    _Flux(name, whole, Functional(ufl.Form(sizes)), Functional(ufl.Form(closed)))
                )
        return fluxes

    def _steepest(self, magnitude: Expr) -> str:
        mesh = self._mesh
        values, best = (
            CellValues(magnitude, mesh, corner_points(mesh.cell_type)),
            (-1.0, np.zeros(0)),
        )
        for chunk in in_chunks(mesh.owned_cells):
            cells = np.arange(chunk.start, chunk.stop)
            variation = np.nan_to_num(np.ptp(values.on(cells)[..., 0], axis=1))
            if variation.max() > best[0]:
                middle = mesh.midpoints(mesh.tdim, cells[[variation.argmax()]], np.zeros(1, int))
                best = variation.max(), middle[0]
        return place_text(max(mesh.comm.allgather(best), key=lambda found: found[0])[1], mesh)


def _has_kink(expression: Expr, u: Expr) -> bool:
    kinks = (node for node in unique_pre_traversal(expression) if isinstance(node, _KINKS))
    return any(u in extract_coefficients(node) for node in kinks)


def _rule_with_rims(cell_type: str, dim: int) -> dict:
    """A fine rule that has points on the cell's boundary too."""
    points, weights = basix.make_quadrature(
        basix.CellType.interval, _RIM_DEGREES[dim], rule=basix.QuadratureType.gll
    )
    points, weights = product_rule(np.asarray(points)[:, 0], np.asarray(weights), dim)
    images, sizes = mapped(as_patches(corner_points(cell_type)[None], dim), points)
    return {
        "quadrature_rule": "custom",
        "quadrature_points": np.ascontiguousarray(images[:, 0].T),
        "quadrature_weights": weights * sizes[0],
    }
