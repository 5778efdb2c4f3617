"""Vectorised kernels give what FFCx's own scalar ones give."""

import tempfile
from dataclasses import replace
from functools import cache

import ffcx.codegeneration.jit
import numpy as np
import pytest
import ufl
from ufl import TestFunction, TrialFunction, avg, dot, dS, ds, dx, grad, inner, jump

import parfem
from parfem import Constant, Function, FunctionSpace
from parfem.fem.entities import integration_entities
from parfem.fem.forms.lowering import kernel_inputs
from parfem.fem.forms.quadrature import settled_integrals
from parfem.kernels.compiler import processor
from parfem.kernels.kernel import integral_kernel
from shuffled import shuffled

pytestmark = pytest.mark.optimized


def rough_mesh(cells, cell_type=None):
    """Odd counts, which are no multiple of any lane count, and uneven cells."""
    piece = shuffled(parfem.grid_mesh(cells, cell_type=cell_type)).owned_piece()
    nodes = piece.nodes + 0.04 * np.sin(7 * piece.nodes[:, ::-1] + piece.nodes)
    return parfem.Mesh(parfem.grid_mesh([1]).comm, replace(piece, nodes=nodes))


def random_function(space):
    u = Function(space)
    u.array[:] = 0.2 + 0.6 * np.random.default_rng(3).random(len(u.array))
    return u


def reaction_forms():
    mesh = rough_mesh([3, 3])
    w = random_function(parfem.MixedSpace(FunctionSpace(mesh), FunctionSpace(mesh, "P", 2)))
    (a, b), (p, q), x = ufl.split(w), ufl.TestFunctions(w.space), ufl.SpatialCoordinate(mesh)
    flow = dot(Constant(mesh, [1.0, -2.0]), grad(a)) * p + dot(grad(b), grad(q))
    residual = (flow + a * b**2 * (p + 2 * q) - ufl.exp(-dot(x, x)) * p) * dx
    return [residual, ufl.derivative(residual, w), a * b * dx]


def function_forms():
    u = random_function(FunctionSpace(rough_mesh([11])))
    names = "exp ln sin cos tan asin acos atan sinh cosh tanh erf sqrt"
    total = sum((k + 1) * getattr(ufl, name)(u) for k, name in enumerate(names.split()))
    total += u**u + u**-3 + u**2.5 + abs(u - 0.5) + ufl.atan2(u, 0.3 - u)
    total += ufl.max_value(u, 0.5) - ufl.min_value(u, 0.4) + ufl.bessel_J(1, u)
    inside = ufl.Or(ufl.And(u > 0.4, ufl.Not(u >= 0.6)), ufl.eq(u, 0))
    return [(total + ufl.conditional(inside, u, 2)) * TestFunction(u.space) * dx]


def solid_forms():
    space = parfem.VectorFunctionSpace(rough_mesh([1, 1, 3]), "P", 2)
    w, v, n = TrialFunction(space), TestFunction(space), ufl.FacetNormal(space.mesh)
    strain = ufl.sym(grad(w))
    return [(inner(strain, grad(v)) + dot(w, v)) * dx, dot(w, n) * dot(v, n) * ds]


def facet_forms():
    space = FunctionSpace(rough_mesh([3, 1, 1], "hexahedron"), "DG", 1)
    u, w, v = random_function(space), TrialFunction(space), TestFunction(space)
    n, h = ufl.FacetNormal(space.mesh), ufl.CellDiameter(space.mesh)
    between = avg(u) * dot(avg(grad(w)), jump(v, n)) + jump(w) * jump(v) / avg(h)
    return [between * dS(degree=2), jump(u) * v("-") * dS, u * dot(grad(w), grad(v)) * dx]


def scalar_tensors(integral, entities, tabulate, ffi):
    mesh, form = integral.ufl_domain(), ufl.Form([integral])
    shape = [entities.sides * argument.ufl_element().dim for argument in form.arguments()]
    tensors = np.zeros((entities.count, *(shape or [1])))
    constants = np.concatenate(
        [[0.0][: not form.constants()], *(c.value.ravel() for c in form.constants())]
    )
    for begin, end, *traits in entities.groups:
        facets, permutations = np.array(traits[:2], np.intc), np.array(traits[2:], np.uint8)
        for entity in range(begin, end):
            cells = [entity] if entities.cells is None else entities.cells[entity]
            nodes = mesh.piece.nodes[mesh.piece.cell_nodes[cells]].reshape(-1, mesh.gdim)
            w = np.concatenate(
                [[], *(f.array[f.space.dofmap[cells]].ravel() for f in form.coefficients())]
            )
            arrays = [tensors[entity], w, constants, np.pad(nodes, [(0, 0), (0, 3 - mesh.gdim)])]
            tabulate(
                *(ffi.cast("double *", array.ctypes.data) for array in arrays),
                ffi.cast("int *", facets.ctypes.data),
                ffi.cast("uint8_t *", permutations.ctypes.data),
                ffi.NULL,
            )
    return tensors


def vector_tensors(integral, entities, shape):
    mesh, kernel = integral.ufl_domain(), integral_kernel(integral)
    assert (
        any((end - first) % kernel.lanes for first, end, *_ in entities.groups) or kernel.lanes == 2
    )
    inputs = (mesh.piece.nodes, mesh.piece.cell_nodes), kernel_inputs(kernel.coefficients)
    arguments = ufl.Form([integral]).arguments()
    if len(arguments) == 2:
        out = np.zeros(shape)
        places = np.arange(out.size, dtype=np.int32).reshape(shape)[:, *kernel.entries.T]
        kernel.bound(entities, *inputs)(np.ascontiguousarray(places), out)
        return out
    space = arguments[0].ufl_function_space() if arguments else None
    out = np.zeros(space.halo.size if space else 2)
    kernel.bound(entities, *inputs)(space.dofmap if space else None, out)
    return out if space else out.sum()


@pytest.fixture(scope="module", autouse=True)
def _forget_results():
    yield
    scalar_results.cache_clear()  # or Basix reports their elements as leaks


@cache
def scalar_results(forms):
    """Each integral of the forms with its entities, and the tensors that FFCx gives there."""
    integrals = [integral for form in forms() for integral in settled_integrals(form.integrals())]
    with tempfile.TemporaryDirectory() as folder:
        compiled, module, _ = ffcx.codegeneration.jit.compile_forms(
            [ufl.Form([integral]) for integral in integrals],
            cache_dir=folder,
            cffi_extra_compile_args=["-O0"],
        )
    results = []
    for integral, theirs in zip(integrals, compiled, strict=True):
        entities = integration_entities(integral, len(ufl.Form([integral]).arguments()))
        tabulate = theirs.form_integrals[0].tabulate_tensor_float64
        results.append(
            (integral, entities, scalar_tensors(integral, entities, tabulate, module.ffi))
        )
    return results


def assert_kernels_agree(forms):
    for integral, entities, expected in scalar_results(forms):
        arguments = ufl.Form([integral]).arguments()
        found = vector_tensors(integral, entities, expected.shape)
        if len(arguments) == 1:
            cells = slice(None) if entities.cells is None else entities.cells
            rows = arguments[0].ufl_function_space().dofmap[cells]
            expected = np.bincount(rows.ravel(), expected.ravel(), len(found))
        elif not arguments:
            expected = expected.sum()
        assert np.max(abs(found - expected)) < 1e-13 * np.max(abs(expected))


@pytest.mark.parametrize("forms", [reaction_forms, function_forms, solid_forms, facet_forms])
def test_kernels_agree(forms):
    assert_kernels_agree(forms)


@pytest.mark.parametrize(
    ("target", "needs", "lanes"), [("-march=haswell", "avx2", 4), ("-march=x86-64", "sse2", 2)]
)
@pytest.mark.parametrize("forms", [reaction_forms, function_forms])
def test_narrower_vectors_agree_too(monkeypatch, forms, target, needs, lanes):
    if needs not in processor().split():
        pytest.skip(f"this processor has no {needs}")
    monkeypatch.setenv("PARFEM_CFLAGS", target)
    assert {integral_kernel(integral).lanes for integral, *_ in scalar_results(forms)} == {lanes}
    assert_kernels_agree(forms)


def test_nan_and_infinity_survive():
    u = Function(FunctionSpace(parfem.grid_mesh([11])))
    u.array[3] = np.nan
    for integrand in (
        ufl.max_value(u, 1),
        ufl.min_value(1, u),
        ufl.exp(u),
        Constant(u.space.mesh, 0.0) * u,
    ):
        assert np.isnan(parfem.assemble(integrand * dx))
    u.assign(0)
    assert parfem.assemble(1 / u * dx) == np.inf
    assert np.isnan(parfem.assemble(ufl.sqrt(u - 1) * dx))
