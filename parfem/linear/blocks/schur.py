"""The Schur complement of a pressure. All of it is collective.

A vector with the operator a + w.grad - div(v grad) leaves the pressure its own terms D, plus
c k^2 / (a + i w.k + v k^2) for a wave k. The inverse is taken to be

    X + (D + L c/a)^-1 (1 + N X),  X = (D + M c/v)^-1,

with the mass M, the Laplacian L, and N = w.grad c/(a v). X alone is the fixed-stress split, the sum
is Cahouet and Chabard's, and N makes it the pressure convection-diffusion preconditioner.
"""

import numpy as np
import ufl

from parfem.fem.assemble import Functional
from parfem.fem.forms.constant import Constant
from parfem.fem.forms.lowering import NodalCoefficient, with_diameters
from parfem.linear.blocks.inverse import Inverse, Problem
from parfem.linear.blocks.linearization import Linearization
from parfem.linear.blocks.recognition import MASS, STIFFNESS, Saddle, coupling, has_inertia
from parfem.linear.blocks.terms import Expr, is_zero, over
from parfem.linear.matrix_free.operator import FormOperator
from parfem.linear.matrix_free.quick import by_few_points
from parfem.linear.operator import Array
from parfem.linear.selection import Traits

_LEAST_VISCOSITY = 1e-4  # against the inertia of a cell
_LEAST_MASS = 1e-2  # against the Laplacian of the smoothest wave


class SchurBlock:
    def __init__(self, system: Linearization, saddle: Saddle, traits: Traits, prefix: str) -> None:
        self._system, self._saddle, terms = system, saddle, system.terms
        self.rows = (saddle.scalar,)
        self._mesh = mesh = terms.mesh
        self._space = space = terms.fields.spaces[saddle.scalar].collapse()
        p, q = ufl.TrialFunction(space), ufl.TestFunction(space)
        own = terms.form(terms.between(saddle.scalar, saddle.scalar, MASS, STIFFNESS), space)
        own += terms.on_facets(self.rows, self.rows, space)
        # The inf-sup constant spreads a bare constraint's eigenvalues below one, so centre them.
        self._gain = 1.0 if own else 2.0
        self._shift, self._size = Constant(mesh, 0.0), with_diameters(ufl.CellDiameter(mesh), mesh)
        strength, inertia = coupling(terms, saddle), terms.reaction(saddle.vector) + self._shift
        viscosity = terms.diffusivity(saddle.vector) + _LEAST_VISCOSITY * inertia * self._size**2
        mass = over(strength / viscosity * ufl.inner(p, q), mesh.dx())
        self._viscous = Inverse(Problem(lambda _: own + mass, space), traits, prefix)
        self._inertial: Inverse | None = None
        self._advection: FormOperator | None = None
        if not has_inertia(terms, saddle) and system.shift is None:
            return
        smoothest = Constant(mesh, 1 / (np.ptp(mesh.bounds, axis=0) ** 2).sum())
        mobility = strength / (inertia + smoothest * viscosity)
        laplacian = own + self._laplacian(mobility, smoothest)
        self._inertial = Inverse(Problem(lambda _: laplacian, space, False), traits, prefix)
        if not is_zero(velocity := terms.velocity(saddle.vector) / viscosity):
            inflow = ufl.min_value(ufl.dot(velocity, ufl.FacetNormal(mesh)), 0)
            form = over(mobility * ufl.inner(ufl.dot(ufl.grad(p), velocity), q), mesh.dx())
            form += over(-mobility * inflow * ufl.inner(p, q), mesh.ds())
            self._advection = FormOperator(by_few_points(form, space), space)

    def _laplacian(self, mobility: Expr, smoothest: Constant) -> list[ufl.Integral]:
        """It is held near zero where the vector is free to cross the boundary."""
        mesh, whole = self._mesh, self._system.fields.space
        p, q = ufl.TrialFunction(self._space), ufl.TestFunction(self._space)
        vector = self._system.fields.spaces[self._saddle.vector]
        self._is_free = NodalCoefficient(whole, np.zeros(whole.halo.size))
        free = [self._is_free[k] for k in vector.component_indices]
        openness = sum((f * n) ** 2 for f, n in zip(free, ufl.FacetNormal(mesh), strict=True))
        penalty = (2 * vector.ufl_element().degree + 2) ** 2 / self._size * openness
        inside = ufl.inner(ufl.grad(p), ufl.grad(q)) + _LEAST_MASS * smoothest * ufl.inner(p, q)
        degree = 2 * self._space.ufl_element().degree
        outside = over(mobility * penalty * ufl.inner(p, q), mesh.ds(degree=degree))
        return over(mobility * inside, mesh.dx()) + outside

    def update(self) -> None:
        system, (vector, scalar) = self._system, self._saddle.fields
        self._shift.assign(0)
        if (shift := system.shift_of(vector)) is not None:
            volume = Functional(Constant(self._mesh, 1.0) * self._mesh.dx())()
            self._shift.assign(system.total(shift) / (self._mesh.gdim * volume))
        self._pins = system.pins(scalar)
        self._floats = bool(system.total(self._pins))
        held, shift = system.held(scalar) & ~self._pins, system.shift_of(scalar)
        self._viscous.update(held, shift)
        if self._inertial:
            self._is_free.array[system.unknowns(vector)] = ~system.held(vector) | system.pins(
                vector
            )
            self._is_free.update_ghosts()
            self._inertial.update(held, shift)
        if self._advection:
            self._advection.changed()
            self._advection.matrix()

    def apply(self, right: Array, out: Array) -> None:
        """A pin would leave one tiny eigenvalue, so the floating problem is solved and shifted."""
        right = right.copy()
        if self._floats:
            right[self._pins] -= self._system.total(right)
        self._viscous.apply(right, out)
        if self._inertial:
            if self._advection:
                self._advection.apply(out, right, add=True)
            self._inertial.apply(right, right)
            out += right
        out *= self._gain
        if self._floats:
            out -= self._system.total(out[self._pins])
