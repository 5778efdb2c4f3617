"""Find where a number rises to zero, such as one of the solution inside a step."""

from collections.abc import Callable

from parfem.stepping.state import State

_MOST_ITERATIONS = 60
Point = tuple[float, float]


def rise(
    function: Callable[[float], float], below: Point, above: Point, slack: float, noise: float = 0
) -> float:
    """By the Illinois method: the last place tried at which the function was not below -noise."""
    ends, side = [below, above], None
    for _ in range(_MOST_ITERATIONS):
        (low, under), (high, over) = ends
        if over <= noise or abs(high - low) <= max(1e-9 * abs(high), slack):
            break
        share = under / (under - over) if under < 0 else 0.5
        place = low + min(max(share, 1e-6), 1 - 1e-10) * (high - low)
        met = bool((value := function(place)) >= -noise)
        if met == side:
            ends[not met] = ends[not met][0], ends[not met][1] / 2
        ends[met], side = (place, value), met
    return ends[1][0]


def first_crossing(
    distance: Callable[[State], float],
    after: Callable[[float], State],
    old: State,
    new: State,
    slack: float,
) -> State | None:
    """Among the states `after` steps from `old`; None if `new` falls short. Collective.

    Times as close as `slack` are one.
    """

    def tried(step: float) -> float:
        nonlocal new
        value = distance(trial := after(step))
        new = trial if value >= 0 else new
        return value

    if not (last := distance(new)) >= 0:
        return None
    rise(tried, (0.0, distance(old)), (new.time - old.time, last), slack)
    return new
