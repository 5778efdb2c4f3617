"""First guesses, extrapolated from the steps before."""

import numpy as np
import pytest
from ufl import SpatialCoordinate

import parfem
from parfem import FunctionSpace
from parfem.linear.field_norms import Fields
from parfem.stepping.guess import Extrapolation

pytestmark = [pytest.mark.parallel, pytest.mark.optimized]


def guesses_for(sequence):
    """The error of each guess against the size of the member, and the guess's own size."""
    fields = Fields(FunctionSpace(parfem.grid_mesh([600])))
    x = parfem.interpolate(SpatialCoordinate(fields.space.mesh)[0], fields.space)
    guess, found = Extrapolation(fields), []
    for count in range(40):
        member = sequence(count, x.array[: fields.space.halo.owned])
        expected = guess.predict()
        expected = 0 * member if expected is None else expected
        found.append(fields.rms(expected - member, expected)[:, 0])
        guess.learn(member, np.array([1.2**count]))
    return np.array(found)


@pytest.mark.parametrize(
    "sequence",
    [lambda n, x: np.sin(0.05 * n + 9 * x), lambda n, x: (-1) ** n * x + np.cos(0.7 * n + x)],
    ids=["smooth", "ringing"],
)
def test_guesses_continue_what_has_a_pattern(sequence):
    assert guesses_for(sequence)[15:, 0].max() < 1e-4


def test_guesses_stay_tame_on_noise_and_zeros():
    heights = np.random.default_rng(0).uniform(-1, 1, 40) * (np.arange(40) % 13 > 2)
    assert guesses_for(lambda n, x: heights[n] * x)[:, 1].max() < 3
