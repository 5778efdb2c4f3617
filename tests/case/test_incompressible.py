"""Stabilised flow, against Kovasznay's solution, and pairs that are refused."""

import math

import pytest

from parfem.parallel.errors import InputError
from typed import typed

FLOW = "[1 - exp(l*x)*cos(2*pi*y), l/(2*pi)*exp(l*x)*sin(2*pi*y)]"
KOVASZNAY = {
    "mesh.shape": "rectangle",
    "mesh.lower": -0.5,
    "mesh.upper": [1, 1.5],
    "define": {"l": "20 - sqrt(400 + 4*pi^2)", "flow": FLOW},
    "fields.u.shape": "vector",
    "fields.u.exact": "flow",
    "fields.p.equation": "div(u) = 0",
    "fields.p.exact": "-exp(2*l*x)/2 + (exp(2*l) - exp(-l))/(6*l)",
}
MOMENTUM = "dot(grad(u), u) = div(0.025*grad(u) - p*I)"
WALLS = [{"on": "all", "field": "u", "value": "flow"}]


def errors(folder, keys, equation=MOMENTUM):
    summary, said = typed(folder, equation, KOVASZNAY, keys, boundary=WALLS)
    assert said == []
    return [summary["errors"][name]["L2"] for name in "up"]


@pytest.mark.parallel
@pytest.mark.parametrize(("degree", "orders"), [(1, (1.8, 1.4)), (2, (2.8, 1.8))])
def test_stabilised_flow_converges(shared_path, degree, orders):
    keys = {"fields.u.degree": degree, "fields.u.stabilize": "supg"}
    coarse, fine = (errors(shared_path, keys | {"mesh.cells": n}) for n in (24, 48))
    for before, after, order in zip(coarse, fine, orders, strict=True):
        assert math.log2(before / after) > order


def test_signs_units_and_the_place_of_the_key_do_not_matter(shared_path):
    plain = errors(shared_path, {"fields.u.stabilize": "supg", "mesh.cells": 12})
    keys = {"fields.p.stabilize": "supg", "fields.p.equation": "0 = 7*div(u)", "mesh.cells": 12}
    other = errors(shared_path, keys, "div(25*grad(u) - 1e3*p*I) = 1e3*dot(grad(u), u)")
    assert other == pytest.approx(plain, rel=1e-5)


def test_stabilised_stokes_flow_holds_a_linear_pressure(shared_path):
    keys = {"define": {"flow": "[y, x]"}, "fields.p.exact": "y - 0.5", "fields.u.stabilize": "supg"}
    assert max(errors(shared_path, keys, "grad(p) - laplace(u) = [0, 1]")) < 1e-9


@pytest.mark.parametrize(
    ("keys", "cure"),
    [
        ({}, r'set degree = 2, or stabilize = "supg", in \[fields.u\]'),
        ({"fields.p.family": "discontinuous", "fields.p.degree": 0}, "or make p continuous"),
    ],
)
def test_an_unstable_pair_is_refused(shared_path, keys, cure):
    with pytest.raises(InputError, match=f"fields.p.degree: .* are an unstable pair .*{cure}"):
        errors(shared_path, keys)
