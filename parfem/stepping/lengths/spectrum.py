"""Extreme eigenvalues of the linearised system, and the step that explicit methods can take."""

import math
from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from parfem.fem.forms.coordinates import mass_form
from parfem.fem.function import Function
from parfem.linear.krylov import lanczos_values
from parfem.linear.operator import Array, Operator, image
from parfem.nonlinear.jacobian import Jacobian
from parfem.nonlinear.newton import Newton
from parfem.nonlinear.residual.system import System
from parfem.nonlinear.stage import Stage
from parfem.parallel.agreement import anywhere
from parfem.stepping.dynamics import Dynamics
from parfem.stepping.methods.tableaus import Tableau
from parfem.stepping.state import State

_VECTORS = 60
_FEW_VECTORS = 18  # Lanczos's method then finds less than half once in a million, at a size of 1e9
_LARGE = 50_000  # unknowns, beyond which the slowest mode gets only a few rough solves
_GROWTH_OF_WAVES = 2.0  # that a whole run may add; Heun's method adds some at any step


class Spectrum:
    """Ritz values of K + s C + s^2 M at a state, so that solutions go as exp(s t). Collective.

    A Galerkin projection finds them, so real spectra stay real and imaginary ones imaginary.
    """

    def __init__(self, dynamics: Dynamics, state: State, step: float) -> None:
        self.dynamics, self.state, self.step = dynamics, state, step
        system = self.system = dynamics.system
        self.can_be_rough = bool(dynamics.lumped and system.is_matrix_free)
        jacobian = Jacobian(system)
        system.load(dynamics.inside(state.time), state.values)
        self._pencil = _Pencil(system, [jacobian.copy_for(w) for w in np.eye(system.order + 1)])
        orders = system.component_orders
        self._orders = np.array([orders[f.component_indices].max() for f in system.fields.spaces])

    def fastest(self, roughly: bool = False) -> NDArray[np.complex128]:
        """Ritz values that take in those of greatest magnitude, or `roughly` half of them."""
        dynamics, newton = self.dynamics, self.dynamics.rate_solver()
        if self.can_be_rough:
            stiffnesses = self._pencil.by_lanczos(_FEW_VECTORS if roughly else _VECTORS)
            if stiffnesses is not None:
                roots = np.sqrt(-stiffnesses.astype(complex))
                return np.r_[roots, -roots] if dynamics.is_second_order else -stiffnesses + 0j
        dynamics.prepare_rates(self.state, self.step)
        found = []
        # The stiffness and the damping each have their own fastest modes.
        for derivative in range(self.system.order):

            def onward(values: Array, derivative: int = derivative) -> Array:
                moved = values * (dynamics.orders[: len(values)] > derivative)
                return newton.tangent.solve(self._pencil.times(derivative, moved), 1e-6)

            found.append(self._pencil.ritz_values(onward, self._orders))
        return np.concatenate(found)

    def slowest(self, span: float) -> NDArray[np.complex128]:
        """Ritz values that take in those of least magnitude, by steps as long as `span`."""
        dynamics, newton = self.dynamics, self.dynamics.implicit()
        dynamics.prepare_implicit(self.state, span)

        def onward(values: Array) -> Array:
            rates = range(1, self.system.order + 1)
            return newton.tangent.solve(
                np.sum([self._pencil.times(d, values) * span**-d for d in rates], axis=0),
                1e-8,
            )

        return self._pencil.ritz_values(onward, self._orders)


def is_estimated(system: System) -> bool:
    """Whether it is too large for the many solves that find its slowest mode to all digits."""
    return system.space.dim() > _LARGE


class _Pencil:
    """The operators of U, U', ... on the unknowns that are not prescribed."""

    def __init__(self, system: System, operators: list[Operator]) -> None:
        self.system, self._operators = system, operators

    def times(self, derivative: int, values: Array) -> Array:
        result = image(self._operators[derivative], values)
        result[self.system.prescribed] = 0
        return result

    def by_lanczos(self, steps: int) -> Array | None:
        """Ritz values of K over a diagonal M, with no basis kept. K must be alone and symmetric."""
        system, (_, *damping, mass) = self.system, self._operators
        masses, noise = mass.diagonal().copy(), system.fields.noise()
        masses[system.prescribed], noise[system.prescribed] = np.inf, 0
        is_damped = any(image(operator, noise).any() for operator in damping)
        if anywhere(system.comm, is_damped or not (masses > 0).all()):
            return None
        roots = masses**-0.5

        def times(values: Array) -> Array:
            return roots * self.times(0, roots * values)

        other, product = noise**2, times(noise)
        gap, size = _summed(
            system.comm, [other @ product - noise @ times(other), product @ product]
        )
        if not gap**2 <= 1e-16 * size:
            return None
        return lanczos_values(system.comm, times, noise, steps)

    def ritz_values(
        self, onward: Callable[[Array], Array], orders: NDArray, vectors: int = _VECTORS
    ) -> NDArray[np.complex128]:
        """Those in the Krylov space of `onward`; `orders` are the fields' orders in time."""
        system = self.system
        basis, field_of = _field_by_field(system, _krylov_basis(system, onward, vectors))
        if not len(basis):
            return np.zeros(0, dtype=complex)
        projected = [
            _summed(system.comm, np.array([basis @ self.times(d, vector) for vector in basis]).T)
            for d in range(len(self._operators))
        ]
        return system.comm.bcast(_eigenvalues(projected, orders[field_of]))


def _summed(comm: MPI.Comm, partial: ArrayLike) -> NDArray:
    total = np.array(partial, order="C")
    comm.Allreduce(MPI.IN_PLACE, total)
    return total


def _krylov_basis(system: System, onward: Callable[[Array], Array], vectors: int) -> Array:
    """Orthonormal rows. The first is noise that does not depend on the number of ranks."""
    vector = system.fields.noise()
    vector[system.prescribed] = 0
    basis = np.zeros((vectors, system.size))
    for count in range(vectors):
        if count:
            vector = onward(basis[count - 1])
        before = math.sqrt(system.comm.allreduce(vector @ vector))
        for _ in range(2):
            vector = vector - _summed(system.comm, basis[:count] @ vector) @ basis[:count]
        length = math.sqrt(system.comm.allreduce(vector @ vector))
        if not length > 1e-10 * before:
            return basis[:count]
        basis[count] = vector / length
    return basis


def _field_by_field(system: System, basis: Array) -> tuple[Array, NDArray]:
    """A basis whose vectors each lie in one field, which makes the fields' units irrelevant."""
    blocks = []
    for unit in np.eye(len(system.fields)):
        part = basis * system.fields.spread(unit)[: system.size]
        sizes, directions = system.comm.bcast(np.linalg.eigh(_summed(system.comm, part @ part.T)))
        kept = sizes > 1e-12 * sizes.max(initial=0)
        blocks.append((directions[:, kept] / np.sqrt(sizes[kept])).T @ part)
    return np.concatenate(blocks), np.repeat(np.arange(len(blocks)), [len(b) for b in blocks])


def _eigenvalues(matrices: list[NDArray], orders: NDArray) -> NDArray[np.complex128]:
    """Those of the small system, written in first order with its algebraic part eliminated."""
    size, second = len(orders), orders == 2
    highest = np.sum([matrix * (orders == d) for d, matrix in enumerate(matrices)], axis=0)
    lower = [matrices[0][:, orders > 0]] + ([matrices[1][:, second]] if second.any() else [])
    rows = 1 / np.maximum(abs(highest).max(axis=1, keepdims=True), 1e-300)
    top = -np.linalg.lstsq(rows * highest, rows * np.hstack(lower), rcond=None)[0]
    velocities = np.zeros((size, top.shape[1]))
    velocities[second, (orders > 0).sum() :] = np.eye(second.sum())
    slopes = np.vstack([np.where(second[:, None], velocities, top)[orders > 0], top[second]])
    return np.linalg.eigvals(slopes).astype(complex)


def stable_step(tableau: Tableau, eigenvalues: NDArray[np.complex128], span: float) -> float:
    """The longest step of an explicit method that lets no mode grow beyond its true growth."""
    largest = abs(eigenvalues).max(initial=0)
    modes = eigenvalues[(abs(eigenvalues) > 1e-6 * largest)]
    if not len(modes):
        return math.inf
    # A mode that truly grows is judged as if it only swung.
    modes = np.minimum(modes.real, 0) + 1j * modes.imag
    swinging = (abs(modes.imag) / np.maximum(abs(modes), 1e-300)) ** 2

    def is_stable(step: float) -> bool:
        allowed = np.exp(swinging * math.log(_GROWTH_OF_WAVES) * min(step / span, 1))
        return bool((abs(tableau.amplification(step * modes)) <= allowed * (1 + 1e-12)).all())

    low, high = 0.0, 8 / (abs(modes).max() or math.nan)
    if not math.isfinite(high):
        return math.inf
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if is_stable(middle) else (low, middle)
    return low


def steady_extremes(newton: Newton, stage: Stage) -> tuple[complex, complex]:
    """The least and greatest eigenvalue of a steady Jacobian against the mass. Collective.

    `newton` must be prepared for the stage.
    """
    system = newton.system
    u = Function(system.space)
    mass = System(mass_form(u, system.space), u, [bc.zeroed() for bc in system.constraints.given])
    inverse = Newton(mass, 1e-8, {}, stepping=True, prefix="mass_")
    inverse.prepare(Stage(stage.time, [np.zeros(system.size)], [1.0]), np.zeros(system.size))
    system.load(stage.time, stage.base)
    pencil = _Pencil(system, [Jacobian(system).copy_for([1.0]), Jacobian(mass).copy_for([1.0])])
    orders = np.ones(len(system.fields), dtype=int)
    vectors, reduction = (6, 1e-2) if is_estimated(system) else (_VECTORS, 1e-8)
    slow = pencil.ritz_values(
        lambda x: newton.tangent.solve(pencil.times(1, x), reduction), orders, vectors
    )
    fast = pencil.ritz_values(
        lambda x: inverse.tangent.solve(pencil.times(0, x), reduction),
        orders,
        min(4 * vectors, _VECTORS),
    )
    if not len(slow):
        return math.nan, math.nan
    least = 0j if newton.equations.null_space else -slow[abs(slow).argmin()]
    return least, -fast[abs(fast).argmax()]
