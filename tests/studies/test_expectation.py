"""The orders that a coupled system allows, against the textbooks' error estimates."""

import pytest

from case_models import INTERVAL, TRANSIENT, case_of, model_of
from parfem.studies.expectation import expected_orders
from parfem.studies.report import report_lines
from parfem.studies.verify import verify

MOMENTUM = "-div(grad(u) - p*I) = 0"
PENALISED = "(div(u)*test(p) + 0.1*h^2*dot(grad(p), grad(test(p))))*dx"
# Each field has its equation, its degree, and its orders in L2 and H1.
SYSTEMS = {
    "Taylor-Hood": {"u": (MOMENTUM, 2, 3, 2), "p": ("div(u) = 0", 1, 2, 1)},
    "a pressure two degrees lower": {"u": (MOMENTUM, 3, 3, 2), "p": ("div(u) = 0", 1, 2, 1)},
    "nearly incompressible": {"u": (MOMENTUM, 2, 3, 2), "p": ("div(u) + p/1e4 = 0", 1, 2, 1)},
    "Brezzi-Pitkaranta": {"u": (MOMENTUM, 1, 2, 1), "p": (PENALISED, 1, 1, 0)},
    "Biot": {"u": (MOMENTUM, 2, 2, 2), "p": ("dt(div(u)) = laplace(p)", 1, 2, 1)},
    "thermal stress": {"u": (MOMENTUM, 3, 4, 3), "p": ("laplace(p) = 1", 2, 3, 2)},
    "a chain": {
        "a": ("dt(a) = laplace(a) + b^2", 3, 2, 2),
        "b": ("(dt(b)*test(b) + dot(grad(b), grad(test(b))) - c*test(b))*dx", 2, 2, 2),
        "c": ("dt(c) = laplace(c) - c*d", 1, 2, 1),
        "d": ("dt(d) = laplace(d)", 2, 3, 2),
    },
    "a slope": {"a": ("laplace(a) = 1", 2, 3, 2), "b": ("b = grad(a)[0]", 2, 2, 1)},
    "fourth order": {"a": ("dt(a) = laplace(b)", 2, 3, 2), "b": ("b = -laplace(a)", 2, 3, 2)},
}


@pytest.mark.parametrize("system", SYSTEMS)
def test_the_orders_of_a_system(system):
    fields = {
        name: {
            "equation" if "=" in text else "weak": text,
            "degree": degree,
            "shape": "vector" if name == "u" else "scalar",
        }
        for name, (text, degree, *_) in SYSTEMS[system].items()
    }
    found = expected_orders(model_of(TRANSIENT if "dt(" in str(fields) else {}, {"fields": fields}))
    orders = {name: [norms["L2"].order, norms["H1"].order] for name, norms in found.items()}
    assert orders == {name: orders for name, (_, _, *orders) in SYSTEMS[system].items()}


@pytest.mark.parametrize(("stabilize", "least"), [("none", 2), ("supg", 2.5)])
def test_transport_is_sure_of_less(stabilize, least):
    field = {"equation": "grad(u) = 1", "degree": 2, "stabilize": stabilize}
    found = expected_orders(model_of(INTERVAL, {"fields.u": field}))["u"]["L2"]
    assert (found.order, found.least) == (3, least)


def test_a_consolidating_column_passes_at_second_order(comm):
    column = {
        "fields": {
            "u": {"equation": "div(grad(u) - p) = 0", "degree": 2},
            "p": {"equation": "dt(0.1*p + div(u)) = laplace(p)", "initial": "cos(pi*x/2)"},
        },
        "boundary": [
            {"on": "xmin", "field": "u", "value": 0},
            {"on": "xmax", "field": "p", "value": 0},
        ],
        "time.end": 0.1,
    }
    result = verify(case_of(INTERVAL, column), 3, "space", comm)
    assert result.as_json()["space"]["u"]["rate_L2"] == pytest.approx(2, abs=0.1)
    assert not list(result.shortfalls())
    assert "the error of p passes into this field" in "\n".join(report_lines(result))
