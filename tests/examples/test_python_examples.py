"""The bundled programs against analysis. The time loop is in test_reaction.py."""

import runpy
from math import factorial
from pathlib import Path

import numpy as np
import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.parallel
def test_thermostat(shared_path, monkeypatch):
    monkeypatch.chdir(shared_path)
    found = runpy.run_path(str(EXAMPLES / "thermostat.py"))
    switches = np.array(found["switches"])

    # The cosine series of the heater, which is switched on at 0 and then off and on in turn.
    k = np.pi * np.arange(200)
    weights = np.where(k > 0, 0.5, 0.25) * np.sinc(k / (4 * np.pi)) * np.cos(k / 2)
    modes, rates = 16 * np.outer(weights, weights), 1 + 0.5 * np.add.outer(k**2, k**2)
    times, expected = [0.0], []
    for t in 0.01 * np.arange(1, 301):
        rises = sum((-1) ** n * -np.expm1(-rates * (t - s)) for n, s in enumerate(times)) / rates
        reading = np.sum(modes * rises)
        if reading > 0.55 if len(times) % 2 else reading < 0.45:
            times.append(t)
        expected.append(rises[0, 0])
    assert switches == pytest.approx(times[1:])
    assert found["mean"] == pytest.approx(expected[-1], rel=1e-5)


def bessel_i(order, x):
    terms = ((x / 2) ** (2 * n + order) / factorial(n) / factorial(n + order) for n in range(60))
    return sum(terms)


@pytest.mark.parallel
def test_sweep(comm):
    """Thiele's effectiveness of a cylinder. Three ranks make groups of two and of one."""
    found = runpy.run_path(str(EXAMPLES / "sweep.py"))
    expected = {m: 2 * bessel_i(1, m) / (m * bessel_i(0, m)) for m in found["MODULI"]}
    assert found["effectiveness"] == pytest.approx(expected, rel=5e-4)
    assert len(found["found"]) == (3 if comm.size == 3 else 6)
