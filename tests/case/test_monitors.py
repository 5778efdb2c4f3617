import math

import pytest

from case_models import HALVES, INTERVAL, TRANSIENT, VECTOR, equation, model_of, residual_of
from parfem.parallel.errors import InputError


def monitored(*overrides):
    model = model_of(*overrides)
    model.u.interpolate(model.initial)
    return model.monitors.evaluate(lambda: residual_of(model))


@pytest.mark.parallel
def test_integrals_points_extremes_and_arithmetic():
    expected = {
        "spread": ("integral((u - mean)^2)", 5 / 12),
        "mean": ("integral(u)", 1.5),
        "part": ("integral(u, 'region:left')", 0.625),
        "sides": ("integral(u, 'boundary:left', 2)", 3),
        "around": ("integral(u, 'all')", 6),
        "slope": ("norm(at(grad(u), [L/4, 0.3]))", math.sqrt(5)),
        "range": ("maximum(u) - minimum(u)", 3),
        "L": ("L*t + where(mean > 1, sqrt(range), 0)", 1 + math.sqrt(3)),
    }
    found = monitored(
        HALVES,
        {"mesh.boundaries.left": "x == 0", "fields.u.initial": "x + 2*y", "define.L": 2},
        {"time": {"start": 0.5, "end": 1}, "monitors": {k: v[0] for k, v in expected.items()}},
    )
    assert list(found) == list(expected)
    assert found == pytest.approx({name: value for name, (_, value) in expected.items()})


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("text", "sign"),
    [("div(3*grad(u)) = 0", 1), ("-div(3*grad(u)) = 0", 1), ("div(-3*grad(u)) = 0", -1)],
)
def test_a_reaction_is_the_flux_also_where_prescribed_sides_meet(text, sign):
    parts = {"xmax": "'xmax'", "two": "'xmin', 'ymin'", "all": "'all'"}
    found = monitored(
        equation(text),
        {"fields.u.exact": "x + 2*y", "boundary": [{"on": "all", "value": "exact"}]},
        {"monitors": {name: f"reaction(u, {part})" for name, part in parts.items()}},
    )
    assert found == pytest.approx({"xmax": 3 * sign, "two": -9 * sign, "all": 0}, abs=1e-12)


@pytest.mark.parallel
def test_a_support_carries_the_load_and_no_flux_that_it_hides():
    found = monitored(
        INTERVAL,
        equation("-laplace(u) = [0, 2]"),
        {"fields.u.shape": 2, "fields.u.initial": "[3*x, 2*x - x^2]"},
        {"boundary": [{"on": "xmin", "value": 0}, {"on": "all", "flux": [3, 0]}]},
        {"monitors": {f"r{k}": f"reaction(u, 'xmin')[{k}]" for k in range(2)}},
    )
    assert found == pytest.approx({"r0": -3, "r1": -2})


def test_until_is_a_signed_distance():
    until = {"time.until": "a > 2*limit and not (b <= 0 or b >= 5)", "define.limit": 0.5}
    monitors = model_of(TRANSIENT, until, {"monitors": {"a": 0, "b": 0}}).monitors
    distances = [monitors.distance({"a": a, "b": b}) for a, b in [(0, 2), (1.5, 2), (9, 7), (9, 4)]]
    assert distances == [-1, 0.5, -2, 1]
    assert -1e-300 < monitors.distance({"a": 1, "b": 2}) < 0


@pytest.mark.parametrize(
    ("text", "overrides", "message"),
    [
        ("u", {}, "put it in integral(e)"),
        ("integral(u, 'xmn')", {}, "no region or boundary 'xmn'; did you mean 'xmin'?"),
        ("integral(u, 'xmin')", {"mesh.regions.xmin": "x < 0.5"}, "write 'region:xmin' or"),
        ("integral(u, 'xmin', 'left')", HALVES, "regions and boundaries"),
        ("integral(u, x)", {}, "name a part"),
        ("integral(n[0])", {}, "the normal n exists only"),
        ("at(u, [1.1, 0.5])", {}, "outside"),
        ("at(u, [0.5])", {}, "2 number(s)"),
        ("at(u, [0.5, 0.5, 1])", {}, "2 number(s)"),
        ("at(u, [t, 0])", TRANSIENT, "not a constant"),
        ("at([1, 2], [0, 0])", {}, "pick one entry"),
        ("maximum(u)", VECTOR, "only a scalar"),
        ("integral(dt(u))", TRANSIENT, "no equation has this time derivative"),
        ("reaction(u, 'xmin')", {}, "no prescribed value"),
        ("reaction(2*u, 'xmin')", {}, "give a field's name"),
        ("1 + b", {"monitors.b": "a"}, "b -> a -> b"),
        ("1", TRANSIENT | {"time.until": "a == 1"}, "needs a crossing"),
        ("1", TRANSIENT | {"time.until": "maximum(u) > 1"}, "give this a name"),
        ("1", TRANSIENT | {"time.until": "u > 1"}, "varies from place to place"),
    ],
)
def test_a_faulty_monitor_is_refused_before_the_run(text, overrides, message):
    with pytest.raises(InputError, match=r"poisson\.toml: (monitors|time)") as caught:
        model_of(overrides, {"monitors.a": text})
    assert message in str(caught.value)
