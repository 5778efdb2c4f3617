"""Interval arithmetic on UFL expressions holds every value that UFL's own evaluation gives."""

import math

import numpy as np
import pytest
from ufl.algorithms import expand_derivatives

from case_models import model_of, value_at
from parfem.resolution.formula import Formula


@pytest.mark.parametrize(
    "text",
    [
        "sin(5*x)*cos(3*y) - tan(x)",
        "exp(-x^2)/(y - 0.1) + x^-3 + abs(y)^1.5 + 2^x",
        "sqrt(1 + x*x) + log(3 + y) + sinh(x)*cosh(y) + tanh(x - y) + erf(x)",
        "asin(x/3) + acos(y/3) + atan(x) + atan2(y, x)",
        "where(x < y and not (y >= 1 or x == 0), min(x, y^2), max(x, -1)) + sign(x)",
        "floor(3*x) + ceil(y) + mod(x, 0.3)",
        "dot([x, y], [[1, x], [y, 2]]*[y, x]) + norm([x, y]) + det([[x, 1], [2, y]])",
    ],
)
def test_enclosures_hold_the_values(text):
    expression = model_of({"fields.u.initial": text}).initial
    formula, random = Formula([expand_derivatives(expression)]), np.random.default_rng(1)
    low = random.uniform(-2, 1, (2, 60))
    high = low + 10 ** random.uniform(-3, 0, (2, 60))
    points = low + random.random((2, 60)) * (high - low)
    values = formula.at(lambda v: points[v.component])[formula.results[0]]
    assert values == pytest.approx([float(value_at(expression, p)) for p in points.T], abs=2e-7)
    least, most = formula.over(lambda v: (low[v.component], high[v.component]))[formula.results[0]]
    assert (least <= values + 1e-12).all() and (values <= most + 1e-12).all()
    assert np.median(most - least) < math.inf
