"""The block of a field's own terms. All of it is collective."""

from functools import partial

import ufl

from parfem.fem.space import FunctionSpace
from parfem.linear.blocks.inverse import Inverse, Problem
from parfem.linear.blocks.linearization import Linearization
from parfem.linear.blocks.recognition import MASS, STIFFNESS
from parfem.linear.blocks.terms import Terms, at_rest, is_zero, over
from parfem.linear.operator import Array
from parfem.linear.selection import Traits


class OwnBlock:
    """Where the field is advected, the block is made tame enough for multigrid."""

    def __init__(self, system: Linearization, field: int, traits: Traits, prefix: str) -> None:
        self._system, self.rows, terms = system, (field,), system.terms
        space = terms.fields.spaces[field].collapse()
        is_advected = not is_zero(terms.velocity(field))
        factors = terms.between(field, field, MASS, STIFFNESS, (0, 1), (1, 0))
        if is_advected:
            factors |= {k: at_rest(f) for k, f in terms.between(field, field, MASS).items()}
        upwinding = partial(_streamline_diffusion, terms, field) if is_advected else None
        has_mass = not is_zero(terms.reaction(field))
        problem = Problem(partial(terms.own_form, factors, field), space, has_mass, upwinding)
        self._inverse = Inverse(problem, traits, prefix)

    def update(self) -> None:
        self._inverse.update(self._system.held(*self.rows), self._system.shift_of(*self.rows))

    def apply(self, right: Array, out: Array) -> None:
        self._inverse.apply(right, out)


def _streamline_diffusion(terms: Terms, field: int, space: FunctionSpace) -> list[ufl.Integral]:
    velocity, diffusivity = terms.velocity(field), terms.diffusivity(field)
    metric = space.ufl_element().degree * ufl.JacobianInverse(terms.mesh)
    crossings, fineness = metric * velocity, ufl.inner(metric, metric)
    resistance = terms.reaction(field) + 2 * diffusivity * fineness
    square = 4 * ufl.inner(crossings, crossings) + resistance**2
    delay = ufl.conditional(ufl.lt(resistance, 0), -1, 1) / ufl.sqrt(square)
    along = [ufl.dot(ufl.grad(f(space)), velocity) for f in (ufl.TrialFunction, ufl.TestFunction)]
    return over(delay * ufl.inner(*along), terms.mesh.dx())
