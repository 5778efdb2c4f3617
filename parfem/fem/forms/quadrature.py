"""Choose the quadrature rule of each integral."""

from collections.abc import Iterable

import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.algorithms.analysis import extract_type
from ufl.corealg.traversal import unique_pre_traversal

from parfem.fem.forms.lowering import lower
from parfem.mesh.mesh import Mesh
from parfem.mesh.reference import is_simplex
from parfem.parallel.errors import InputError

Expr = ufl.core.expr.Expr
DEGREE = "quadrature_degree"
_KINDS = ("cell", "exterior_facet", "interior_facet")
_NOT_POLYNOMIAL = (
    classes.MathFunction,
    classes.BesselFunction,
    classes.Atan2,
    classes.Abs,
    classes.Condition,
    classes.MinValue,
    classes.MaxValue,
)


def with_quadrature(form: ufl.Form, degree: int | None) -> ufl.Form:
    """The form with this degree on every integral that names none."""
    if degree is None:
        return form
    return ufl.Form(
        [i.reconstruct(metadata={DEGREE: degree, **i.metadata()}) for i in form.integrals()]
    )


def settled_integrals(integrals: Iterable[ufl.Integral]) -> list[ufl.Integral]:
    """Lower the integrals, join those on one domain with one rule, and give each its degree."""
    groups: dict[tuple, list[ufl.Integral]] = {}
    for integral in integrals:
        mesh, kind = integral.ufl_domain(), integral.integral_type()
        if not isinstance(mesh, Mesh) or kind not in _KINDS:
            raise InputError("integrals must be over dx, ds or dS of a parfem mesh")
        subdomains = integral.subdomain_id()
        for subdomain in subdomains if isinstance(subdomains, tuple) else (subdomains,):
            key = (mesh, kind, subdomain, repr(sorted(integral.metadata().items())))
            groups.setdefault(key, []).append(integral)
    settled = []
    for (mesh, kind, subdomain, _), members in groups.items():
        integrand = lower(sum((integral.integrand() for integral in members), ufl.zero()), mesh)
        if not isinstance(integrand, classes.Zero):
            metadata = dict(members[0].metadata())
            if metadata.get("quadrature_rule", "default") == "default":
                metadata[DEGREE] = _degree(integrand, mesh, metadata.get(DEGREE))
            settled.append(ufl.Integral(integrand, kind, mesh, subdomain, metadata, None))
    return settled


def _degree(integrand: Expr, mesh: Mesh, asked: int | None) -> int:
    estimate = int(estimate_total_polynomial_degree(integrand))
    polynomial = is_polynomial(integrand)
    affine, simplex = mesh.is_affine, is_simplex(mesh.cell_type)
    if asked is not None:
        # A cheaper rule that is exact too gives the same number.
        return min(asked, estimate) if polynomial and affine else asked
    elements = [f.ufl_element() for f in extract_type(integrand, classes.FormArgument)]
    degree = max([1, *(element.embedded_superdegree for element in elements)])
    if polynomial:
        estimate = min(estimate, max(4 * degree, 12))
    else:
        # The estimate grows with every nested function and quotient; the orders need 2 * degree.
        estimate = min(max(estimate, 2 * degree), 2 * degree + 4)
        is_tested = bool(extract_type(integrand, classes.Argument))
        if is_tested and not simplex and degree >= 4 and estimate == 2 * degree + 2:
            estimate -= 1  # which saves a point along each axis, and keeps the order
    volume_degree = mesh.tdim * (mesh.order - 1) if simplex else mesh.tdim * mesh.order - 1
    volume_degree *= not affine
    curved_measure = mesh.order > 1 or (not affine and mesh.gdim > mesh.tdim)
    return max(estimate + min(volume_degree, 2), volume_degree, 4 if curved_measure else 0)


def is_polynomial(integrand: Expr) -> bool:
    suspect: Expr | None
    for node in unique_pre_traversal(integrand):
        if isinstance(node, classes.Division):
            suspect = node.ufl_operands[1]
        elif isinstance(node, classes.Power):
            exponent = node.ufl_operands[1]
            whole = isinstance(exponent, classes.IntValue) and int(exponent) >= 0
            suspect = None if whole else node
        else:
            suspect = node if isinstance(node, _NOT_POLYNOMIAL) else None
        if suspect is not None and not _is_cellwise_constant(suspect):
            return False
    return True


def _is_cellwise_constant(expression: Expr) -> bool:
    varying = extract_type(expression, (classes.FormArgument, classes.GeometricQuantity))
    return all(terminal.is_cellwise_constant() for terminal in varying)
