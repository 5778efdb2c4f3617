"""A field's `equation`, and the weak form that it leads to."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import ufl

from parfem.case.model.scope import CaseScope
from parfem.language.by_parts import Splitter
from parfem.language.operators import Expr, Operators, Value, describe, is_zero, shape_of
from parfem.language.survey import Survey
from parfem.language.syntax import Node
from parfem.language.translate import Translator, traced


@dataclass(frozen=True, eq=False)
class Equation:
    """`rest + correction + div(inside) = 0`, turned so that mass or stiffness is positive.

    The user's flux F is `sign * inside`, whose last axis runs along the coordinates. The other
    parts have the field's shape, where a single component is a scalar. `correction` comes from
    the product rule, and `made` is the same equation on the exact solution, if that is to be
    subtracted.
    """

    operators: Operators
    rest: Expr
    correction: Expr
    inside: Expr | None
    sign: int
    bare: frozenset[int]  # components that have no divergence, although others do
    rough: bool  # the flux of the exact solution may jump
    made: "Equation | None" = None

    @property
    def flux(self) -> Expr | None:
        """The F of `flux = g`, which means dot(F, n) = g; None if no term has one."""
        return None if self.inside is None else self.sign * self.inside

    @property
    def normal_flux(self) -> Expr:
        return ufl.dot(self.flux, ufl.FacetNormal(self.operators.mesh))

    @cached_property
    def strong(self) -> Expr:
        """The whole residual within a cell, with the manufactured source."""
        residual = self.rest + self.correction
        if self.inside is not None:
            residual += self.operators.divergence(self.inside)
        return residual if self.made is None else residual - self.made.strong

    def form(self, test: Expr) -> ufl.Form:
        """The weak form where no flux is given."""
        mesh, made = self.operators.mesh, self.made
        integrand = ufl.inner(self.rest + self.correction, test)
        if self.inside is not None:
            integrand -= ufl.inner(self.inside, ufl.grad(test))
        if made is None:
            return integral(integrand, mesh.dx())
        if made.inside is None or not (self.rough or mesh.tdim < mesh.gdim):
            return integral(integrand - ufl.inner(made.strong, test), mesh.dx())
        # The source then has a part on the facets too, which only the weak form holds.
        outflow = integral(ufl.inner(made.sign * made.normal_flux, test), mesh.ds())
        return integral(integrand, mesh.dx()) - made.form(test) - outflow


def integral(integrand: Expr, measure: ufl.Measure) -> ufl.Form:
    """The integrand times the measure, or an empty form if it is zero."""
    return ufl.Form([]) if is_zero(integrand) else integrand * measure


def read_equation(
    name: str, scope: CaseScope, fields: Callable[[Node], Value], made: Equation | None = None
) -> Equation:
    """The equation of a field, with these values for the fields. Collective."""
    translator, operators = Translator(scope, "equation", fields), scope.operators
    node, shape = scope.case.formulas["fields", name, "equation"], scope.field_shape(name)
    with traced(node):
        split = Splitter(translator).split(node)
    found = shape_of(split.rest) if split.inside is None else split.inside.ufl_shape[:-1]
    if found != shape and (found or split.inside is not None or not is_zero(split.rest)):
        raise node.error(
            f"this equation is {describe(found)}, but its field {name} is {describe(shape)}; "
            f"correct it, or fields.{name}.shape"
        )
    if split.inside is not None and scope.case.fields[name].family == "discontinuous":
        raise node.error(
            f"{name} is discontinuous, so integration by parts leaves terms on the facets; "
            "give 'weak' with dS terms, or make the field continuous"
        )
    turn = _orientation(scope.survey, node, name)
    return Equation(
        operators,
        turn * operators.shaped(split.rest, shape),
        turn * operators.shaped(split.correction, shape),
        None if split.inside is None else turn * split.inside,
        turn * split.sign,
        split.bare,
        scope.survey(node).jump_in_space is not None or _has_kinked_solution(scope),
        made,
    )


def _has_kinked_solution(scope: CaseScope) -> bool:
    """Whether the gradient of an exact solution may jump."""
    names, formulas = scope.names, scope.case.formulas
    exact = [node for key, node in formulas.items() if (key[0], key[-1]) == ("fields", "exact")]
    return any(
        scope.survey(node).jump_in_space
        or (node.is_call("min", "max", "abs", *names.tables) and scope.survey(node).varies_in_space)
        for node in names.reach(*exact)
    )


def _orientation(survey: Survey, node: Node, name: str) -> int:
    """The sign that makes the field's leading term positive, as solvers like it."""
    traits = survey(node)
    if order := traits.time_orders.get(name, 0):
        return survey.leading_sign(node, lambda part: part.time_orders.get(name) == order)
    order = traits.space_orders.get(name, 0)
    if order < 2:
        return survey.leading_sign(node, lambda part: part.space_orders.get(name) == order)
    # Down to the divergence, and on through the flux to the gradient in it.
    return -survey.leading_sign(
        node,
        lambda part: part.space_orders.get(name) == 2,
        lambda part: part.space_orders.get(name) == 1,
    )
