"""Expressions and integration by parts, checked at a point with no kernel."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from case_models import HALVES, INTERVAL, TRANSIENT, VECTOR, case_of, equation, model_of, value_at
from parfem.case.geometry import build_mesh
from parfem.case.model.equation import read_equation
from parfem.case.model.scope import CaseScope
from parfem.case.model.unknowns import Unknowns
from parfem.fem.forms.constant import Time
from parfem.fem.forms.rate import Dt
from parfem.language.translate import Translator
from parfem.parallel.errors import InputError

X, Y, T = 0.3, 0.7, 0.5


def unknowns_of(*overrides):
    case = case_of(TRANSIENT, *overrides)
    scope = CaseScope(case, build_mesh(case))
    scope.time.assign(T)
    return Unknowns(scope)


def evaluated(text, *overrides):
    unknowns = unknowns_of({"monitors.probe": text}, *overrides)
    node = unknowns.scope.case.formulas["monitors", "probe"]
    expression = Translator(unknowns.scope, "weak", unknowns.value).expression(node)
    return value_at(expression, (X, Y, 0.2))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2*x/4/y - -t", X / 2 / Y + T),
        ("x^2.5 + 2^y + x^-2 + x^0", X**2.5 + 2**Y + X**-2 + 1),
        ("log10(x) + erf(y) + atan2(y, x)", math.log10(X) + math.erf(Y) + math.atan2(Y, X)),
        ("min(x, y, 0.5) + max(0, -x) + abs(-y) + sign(-x)", X + Y - 1),
        ("where(0 < x < 0.5 and not y < 0.5, [x, 1], 0)", [X, 1]),
        ("3*(x > 0.5 or 1 < 2) + (x > 0 and 1 > 2)", 3),
        ("where(0 > 0, 1/0, x)", X),
        ("grad([x*y, y^2])", [[Y, X], [0, 2 * Y]]),
        ("div([[x, y], [x*y, 0]])", [2, Y]),
        ("laplace(x^3*y) + curl([-y, x]) + div(grad(2))", 6 * X * Y + 2),
        ("curl(x*y)", [X, -Y]),
        ("dt(x*t^3) + dtt(t^3) + dt(4)", 3 * X * T**2 + 6 * T),
        ("[[1, 2], [3, 4]]*[x, y]", [X + 2 * Y, 3 * X + 4 * Y]),
        ("tr(sym(outer([x, 1], [1, y]))) + det(2*I) + inv([[2, 1], [0, 1]])[0, 1]", X + Y + 3.5),
        ("transpose([[1, x], [0, 1]])[1]", [X, 1]),
        ("cross([x, 0], [0, y]) + cross([1, 0, 0], [0, x, 0])[2]", X * Y + X),
        ("norm([x, y]) + norm([x - x, 0]) + inner(I, I)", math.hypot(X, Y) + 2),
    ],
)
def test_values(text, value):
    assert evaluated(text) == pytest.approx(np.array(value))


def test_in_one_dimension_a_vector_is_a_scalar():
    text = "2*grad(x^2) + dot([3], grad(x)) + grad(x)[0] + div(x^3) + [1] + tr(sym(grad([x]))*I)"
    assert evaluated(text, INTERVAL) == pytest.approx(4 * X + 6 + 3 * X**2)
    assert evaluated("laplace([x^2, x^3])", INTERVAL) == pytest.approx([2, 6 * X])


def test_curl_in_three_dimensions():
    curl = evaluated("curl([y*z, 2*x, x*y^2])", {"mesh.shape": "box", "mesh.cells": 1})
    assert curl == pytest.approx([2 * X * Y, Y - Y**2, 2 - 0.2])


def test_a_definition_hides_a_built_in_name():
    assert evaluated("h*n*I*dx", {"define": {"h": 2, "n": 3, "I": 5, "dx": "x"}}) == 30 * X


@pytest.fixture
def table(tmp_path):
    (tmp_path / "f.csv").write_text("0,0\n0.1,2\n0.1,10\n0.5,6\n2,6.5\n")
    return {"tables.f": tmp_path / "f.csv"}


def test_a_table_of_anything_has_its_slope(table):
    values = evaluated("[f(x), grad(f(x))[0], f(x - 1), f(9*x), f(x/6), f(0.3)]", table)
    assert values == pytest.approx([8, -10, 0, 6.5, 1, 8])


def test_a_table_of_the_time_gives_breaks_and_holds_its_later_row_at_a_jump(table):
    model = model_of(table, TRANSIENT, {"time.breaks": [0.9, 7], "time.steps": 9}, {
        "fields.u.equation": "dt(u) = where(t < 0.05, 1, 0)*g",
        "define.g": "f((t - 0.2)/3)",
        "output.fields": ["g"],
    })  # fmt: skip
    assert model.breaks == pytest.approx([0.2, 0.5, 0.9])
    power = model.outputs["g"]
    Time(model.mesh).assign(model.breaks[1])
    assert (float(power), float(value_at(Dt(power), ()))) == pytest.approx((10, -10 / 3))
    Time(model.mesh).assign(np.nextafter(model.breaks[1], 0))
    assert float(power) == pytest.approx(2)


U = {"fields.u.exact": "t*x^2*y"}  # at t = 1/2, its gradient is G and its Laplacian Y
G = np.array([X * Y, X**2 / 2])
W = VECTOR | {"fields.u.exact": "[x^2*y, y^3]"}
GW, LW = np.array([[2 * X * Y, X**2], [0, 3 * Y**2]]), np.array([2 * Y, 6 * Y])
D = np.array([[X, 1], [2, 3]])


@pytest.mark.parametrize(
    ("field", "text", "flux", "strong"),
    [
        (U, "dt(u) = 3*laplace(u)", 3 * G, X**2 * Y - 3 * Y),
        (U, "3*laplace(u) = dt(u)", 3 * G, X**2 * Y - 3 * Y),
        (U, "-div(3*grad(u)) = 1", 3 * G, -3 * Y - 1),
        (U, "div(3*grad(u)) = 1", 3 * G, 1 - 3 * Y),
        (U, "div(-3*grad(u)) = 1", -3 * G, -3 * Y - 1),
        (U, "-3*laplace(u) = 1", 3 * G, -3 * Y - 1),
        (U, "2*-laplace(u)/-4 = 0", G / 2, -Y / 2),
        (U, "-(u - x*laplace(u)) = 0", X * G, X**2 * Y / 2 - X * Y),
        (U, "-laplace(u)/x + div(2*grad(u)) = 0", G / X - 2 * G, 2 * Y - Y / X),
        (U, "-u*laplace(u) = 0", X**2 * Y / 2 * G, -(X**2) * Y**2 / 2),
        (U, "-laplace(u) + div([u, 0]) = 0", G, X * Y - Y),
        (U, "-div(grad(u) - [u, 0]) = 0", G - [X**2 * Y / 2, 0], X * Y - Y),
        (U, "dt(u - laplace(u)) = 0", 2 * G, X**2 * Y - 2 * Y),
        (U, "2*where(1 > 2, u, -laplace(u)) = 3*where(1 > 2, laplace(u), 1)", 2 * G, -2 * Y - 3),
        (U | {"define.q": "-2*laplace(u)"}, "x*q = 0", 2 * X * G, -2 * X * Y),
        (W, "-laplace(u) = 0", GW, -LW),
        (W, "[-laplace(u[0]), -x*laplace(u)[1]] = 0", GW * [[1], [X]], -LW * [1, X]),
        (W, "-[[x, 1], [2, 3]]*laplace(u) = 0", D @ GW, -D @ LW),
        (W, "-dot(laplace(u), [[x, 1], [2, 3]]) = 0", D.T @ GW, -D.T @ LW),
    ],
)
def test_the_flux_follows_the_users_signs_and_the_equation_is_kept(field, text, flux, strong):
    unknowns = unknowns_of(field, equation(text))
    found = read_equation("u", unknowns.scope, unknowns.exact_value)
    assert value_at(found.flux, (X, Y)) == pytest.approx(flux)
    assert value_at(found.strong, (X, Y)) == pytest.approx(strong)


def test_a_divergence_without_a_gradient_stays_as_written():
    model = model_of(VECTOR, {"fields.p.equation": "div(u) = 0"}, equation("u + grad(p) = 0"))
    assert [found.flux for found in model.equations.values()] == [None, None]


K = HALVES | {"define": {"k": {"left": 1, "right": 2}}}
DG = {"fields.u.family": "discontinuous"}


def weak(text):
    return {"fields.u.weak": text}


def boundary(**keys):
    return {"boundary": [{"on": "xmin"} | keys]}


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (equation("laplace(laplace(u)) = 1"), "second derivative"),
        (equation("sin(laplace(u)) = 1"), "second derivative"),
        (VECTOR | equation("grad(div(u)) = 0"), "second derivative"),
        (VECTOR | equation("curl(curl(u)) = 0"), "second derivative"),
        (equation("norm(grad(u))*laplace(u) = 1"), "as in div(k*grad(u))"),
        (K | equation("k*laplace(u) = 1"), "write it inside"),
        (K | equation("laplace(u)/k = 1"), "write it inside"),
        (equation("where(x < 0.5, 1, 2)*laplace(u) = 1"), "write it inside"),
        (K | equation("laplace(k*u) = 1"), "k may jump"),
        (K | equation("div([k*u, 0]) = 1"), "k may jump"),
        (TRANSIENT | equation("dt(u + where(u > 0, 9, 0)) = 1"), "may jump in time"),
        (TRANSIENT | equation("dt(dtt(u)) = 1"), "highest time derivative"),
        (DG, "u is discontinuous"),
        (DG | equation("u + grad(u)[0] = 1"), "u is discontinuous"),
        (equation("dt(u) = 1"), "steady case"),
        (equation("u = t"), "steady case"),
        (equation("u = z"), "no coordinate z"),
        (equation("u = n[0]"), "the normal n exists only"),
        (equation("u = grad(u)"), "a scalar and a vector of 2"),
        (equation("laplace(u) = [1, 1]"), "a scalar and a vector of 2"),
        (equation("grad(u) = 0"), "this equation is a vector of 2"),
        (equation("u = grad(u)*grad(u)"), "write dot(a, b)"),
        (equation("u = div(u)"), "div takes a vector of 2"),
        (equation("u[0] = 1"), "no components"),
        (equation("u = sqrt(-1)"), "comes to nan"),
        (equation("u = x/(1 - 1)"), "divides by zero"),
        (equation("u = integral(u)"), "[monitors] only"),
        (equation("u*test(u) = 1"), "belongs in a 'weak' form"),
        (equation("0*u = 1"), "no field is left"),
        ({"fields.v.equation": "u = 1"}, "v appears in no equation"),
        ({"fields.u.initial": "u"}, "depends on u itself"),
        (VECTOR | {"fields.u.initial": 1}, "a vector of 2 is needed here"),
        (TRANSIENT | {"fields.u.initial_rate": 1}, "no equation holds dtt(u)"),
        ({"define.q": "n", "output.fields": ["q"]}, "reached from"),
        ({"define.q": "laplace(u)", "output.fields": ["q"]}, "raise the degree"),
        (K | {"define.k.right": None} | equation("k*u = 1"), "give one for 'right'"),
        (K | {"define.k.all": 1} | equation("k*u = 1"), "do not overlap"),
        (K | {"define.k.lefd": 1} | equation("k*u = 1"), "did you mean 'left'?"),
        (weak("u*test(u)"), "ends in one of dx"),
        (weak("u*test(u)*dx - x*dx"), "no test function"),
        (weak("(u*test(u) - x)*dx"), "linear in it"),
        (weak("u*test(u)^2*dx"), "linear in it"),
        (weak("u*test(u)*dx*ds"), "is a measure"),
        (weak("u*test(u)*dx('steel')"), "no region 'steel'"),
        (weak("u*test(u)*dS('xmin')"), "no interior facets; use ds"),
        (weak("jump(u)*test(u)*dx"), "only in an integral over interior facets"),
        (weak("jump(avg(u))*test(u)*dS"), "move it out of jump()"),
        (weak("grad(u)[0]*test(u)*dS"), "two values"),
        (DG | weak("avg(u)*test(u)*dS"), "two values"),
        (DG | weak("u*test(u)*dx") | boundary(value=0), "into its weak form"),
        (boundary(on="xmn", value=0), "did you mean 'xmin'?"),
        (boundary(on="xmn", flux=0), "did you mean 'xmin'?"),
        (boundary(value="u"), "use a flux"),
        (boundary(value="n[0]"), "the normal n exists only"),
        (boundary(value="exact"), "needs fields.u.exact"),
        (boundary(value=0, field="U"), "did you mean 'u'?"),
        (VECTOR | boundary(value=0, field="u[2]"), "2 component(s)"),
        (boundary(value=0) | {"fields.v.equation": "v = u"}, "say which field"),
        (boundary(flux=1) | equation("u = 1"), "no div or laplace term"),
        (VECTOR | equation("[laplace(u[0]), u[1]] = 0") | boundary(flux=[1, 1]), "no div or"),
        (boundary(on="all", flux=1) | {"mesh.periodic": ["x", "y"]}, "no exterior facet"),
        (boundary(on="all", value=1) | {"mesh.periodic": ["x", "y"]}, "holds no point"),
        ({"boundary": [{"on": "xmin", "flux": 1}, {"on": "all", "flux": 2}]}, "give their sum"),
    ],
)
def test_what_would_be_wrong_is_refused_with_its_cure(overrides, message):
    with pytest.raises(InputError, match=r"poisson\.toml: [a-z]+") as caught:
        model_of(overrides)
    assert message in str(caught.value)


def test_the_transposed_advection_of_a_vector_gets_a_warning(caplog):
    model_of(VECTOR, equation("dot(u, grad(u)) = laplace(u)"))
    assert "dot(grad(u), b) is" in caplog.text


def test_long_and_deep_expressions_within_the_limits_build():
    series = " + ".join(f"sin({k}*x)/{k}" for k in range(1, 400))
    chain = {f"a{i}": f"sin(a{i + 1})" for i in range(70)} | {"a70": "u"}
    model = model_of(TRANSIENT, {"define": chain}, equation(f"dt(a0) = laplace(u) + {series}"))
    assert len(model.residual.integrals()) == 1


UNARY = ["-", "grad", "div", "curl", "laplace", "dt", "sym", "inv", "norm", "sqrt", "log", "tr"]
BINARY = ["{} + {}", "{}*{}", "{}/{}", "{}^{}", "[{}, {}]", "dot({}, {})", "outer({}, {})"]
BINARY += ["cross({}, {})", "where({} < 1, {}, 0)", "max({}, {})", "{}[0]*{}", "inner({}, {})"]
EXPRESSIONS = st.recursive(
    st.sampled_from(["u", "x", "t", "0", "2", "I", "h", "[0, 0]", "[1, x]", "laplace(u)"]),
    lambda inner: (
        st.builds("{}({})".format, st.sampled_from(UNARY), inner)
        | st.builds(
            lambda form, a, b: f"({form.format(a, b)})", st.sampled_from(BINARY), inner, inner
        )
    ),
    max_leaves=4,
)


@settings(max_examples=120)
@given(EXPRESSIONS, st.sampled_from([{}, INTERVAL, VECTOR]))
def test_any_equation_gives_a_form_or_a_message(text, kind):
    try:
        model = model_of(TRANSIENT, kind, equation(f"dt(u) = {text}"))
    except InputError as error:
        assert "fields.u.equation" in str(error)
    else:
        assert len(model.residual.arguments()) == 1
