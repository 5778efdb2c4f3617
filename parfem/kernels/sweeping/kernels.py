"""Compile integrals over the same cells into one kernel that sweeps. All of it is collective."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import ufl
from ufl import classes
from ufl.algorithms.analysis import extract_type

from parfem.kernels.contraction import Body
from parfem.kernels.kernel import Kernel, layout_of
from parfem.kernels.loops import Result, library_source
from parfem.kernels.sweeping.bases import scalar_parts
from parfem.kernels.sweeping.bodies import BodyWriter, Pass
from parfem.kernels.sweeping.integrand import Expr, on_reference_cell
from parfem.mesh.reference import is_simplex

_GEOMETRY = (
    classes.SpatialCoordinate,
    classes.Jacobian,
    classes.JacobianInverse,
    classes.JacobianDeterminant,
)


def can_sweep(integral: ufl.Integral) -> bool:
    mesh = integral.ufl_domain()
    geometry = extract_type(integral.integrand(), classes.GeometricQuantity)
    return (
        integral.integral_type() == "cell"
        and mesh.tdim == mesh.gdim
        and integral.metadata().get("quadrature_rule", "default") == "default"
        and all(isinstance(quantity, _GEOMETRY) for quantity in geometry)
    )


def sweeping_kernel(integrals: Sequence[ufl.Integral]) -> Kernel:
    """For a number, a vector, or the diagonal of a matrix."""
    arguments = ufl.Form(integrals[:1]).arguments()
    if not arguments:
        return _kernel(integrals, "scalar", BodyWriter.total)
    element = arguments[0].ufl_element()
    return _kernel(integrals, "vector", lambda writer, passes: writer.tested(passes, element))


def keeping_kernel(integral: ufl.Integral) -> Kernel:
    """For a bilinear form's factors, at as few points as keep it equivalent to the true one."""
    mesh, parts = (
        integral.ufl_domain(),
        scalar_parts(ufl.Form([integral]).arguments()[0].ufl_element()),
    )

    def write(writer: BodyWriter, passes: list[Pass]) -> Body:
        ((whole, most),) = passes
        by_degree: dict[int, list] = {}
        for term in whole.terms:
            test, trial = (parts[leaf.component][0].degree for leaf in term[1])
            slopes = [any(leaf.derivative) for leaf in term[1]]
            # What a flux gains from the value goes with what it has from the slope.
            lost = sum(slopes) + (slopes == [True, False] and test == trial)
            degree = test + trial - lost if is_simplex(mesh.cell_type) else most
            by_degree.setdefault(min(max(degree, 0), most), []).append(term)
        return writer.kept([Pass(replace(whole, terms=ts), d) for d, ts in by_degree.items()])

    return _kernel([integral], "kept", write)


def _kernel(
    integrals: Sequence[ufl.Integral],
    result: Result,
    write: Callable[[BodyWriter, list[Pass]], Body],
) -> Kernel:
    mesh = integrals[0].ufl_domain()
    form = ufl.Form([integral.reconstruct(subdomain_id="everywhere") for integral in integrals])
    arguments, coefficients = form.arguments(), form.coefficients()

    def source() -> str:
        from parfem.kernels.ffcx_bridge import scalar_steps

        sums: dict[int, Expr] = {}
        for integral in form.integrals():
            degree = integral.metadata()["quadrature_degree"]
            degree |= not is_simplex(mesh.cell_type)  # Gauss's rule for 2n is that for 2n + 1
            sums[degree] = sums.get(degree, 0) + on_reference_cell(integral)
        passes = [
            Pass(scalar_steps(integrand, len(arguments), mesh.tdim), degree)
            for degree, integrand in sums.items()
        ]
        writer = BodyWriter(mesh, coefficients, form.constants())
        body = write(writer, passes)
        test_size = arguments[0].ufl_element().dim if arguments else 0
        layout = layout_of(mesh, result, 1, coefficients, test_size)
        return library_source(layout, writer.inputs(), body)

    signature = f"sweeps {result} {mesh.is_affine} {mesh.is_aligned} {form.signature()}"
    return Kernel(mesh, signature, source, coefficients, form.constants())
