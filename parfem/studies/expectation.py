"""The orders in space that a coupled system allows each of its fields.

Let a field have degree k, and its own operator order 2m. Alone, its error in the norm of s
derivatives falls at order min(k + 1 - s, 2 (k + 1 - m)): the second is the order of its smooth
part, by duality. A term of order d that holds another field passes on that field's error in the
norm of s + d - 2m derivatives. So each field has a rough and a smooth order, lowered along every
chain of dependence.
"""

import itertools
from dataclasses import dataclass

from parfem.case.model.build import Model
from parfem.studies.couplings import Couplings, couplings

_DERIVATIVES = {"L2": 0, "H1": 1}


@dataclass(frozen=True)
class Expectation:
    order: float
    least: float  # the lowest order that theory allows
    held_by: str | None  # the field whose degree lowers the order, if another's does


def expected_orders(model: Model) -> dict[str, dict[str, Expectation]]:
    """By field and norm."""
    terms, fields = couplings(model), model.case.fields
    operators = operator_orders(terms, list(fields))
    best = {name: section.degree + 1.0 for name, section in fields.items()}
    sure = {name: best[name] - _slack(model, terms, name, operators[name]) for name in fields}
    expected, least = (_passed_on(model, terms, operators, own) for own in (best, sure))
    return {
        name: {
            norm: Expectation(order, least[name][norm][0], None if source == name else source)
            for norm, (order, source) in norms.items()
        }
        for name, norms in expected.items()
    }


def operator_orders(terms: Couplings, names: list[str]) -> dict[str, float]:
    """The order of the operator that determines each field.

    That is its own terms', unless two fields determine each other by terms of higher order, as the
    halves of a fourth-order equation do. A multiplier, such as a pressure, is left with order 0.
    """
    own = {name: max(terms.in_cells.get((name, name), 0), 0) for name in names}
    orders = dict(own)
    for f, g in itertools.permutations(names, 2):
        if (f, g) in terms.in_cells and (g, f) in terms.in_cells:
            lack = terms.in_cells[f, g] + terms.in_cells[g, f] - own[f] - own[g]
            orders[f] = max(orders[f], min(own[f] + lack / 2, 2))
    return orders


def _slack(model: Model, terms: Couplings, name: str, operator: float) -> float:
    """Transport is sure of half an order less if it is upwinded, and of a whole one less if not."""
    section = model.case.fields[name]
    if section.family == "discontinuous":
        return 0.5 * (operator > 0 or (name, name) in terms.on_facets)
    if section.stabilize != "none":
        return 0.5
    return float(0 < operator < 2)


def _passed_on(
    model: Model, terms: Couplings, operators: dict[str, float], own: dict[str, float]
) -> dict[str, dict[str, tuple[float, str]]]:
    """By field and norm, the order and the field that sets it, given the fields' own in L2."""
    rough, smooth = {f: (own[f], f) for f in own}, {}
    for name, section in model.case.fields.items():
        order = 2 * (section.degree + 1) - 2 * (operators[name] > 0)
        if model.time_orders[name]:  # it starts from an interpolant, whose mean is less exact
            order = min(order, section.degree + 2 - section.degree % 2)
        smooth[name] = (float(max(order, 1)), name)
    for _, (f, g) in itertools.product(own, itertools.permutations(own, 2)):
        if (term := terms.order(f, g)) is not None:
            rough[f] = _lower(rough[f], (rough[g][0] - term + operators[f], rough[g][1]))
            smooth[f] = _lower(smooth[f], smooth[g])
    return {
        f: {
            norm: _lower((max(rough[f][0] - s, 0), rough[f][1]), smooth[f])
            for norm, s in _DERIVATIVES.items()
        }
        for f in own
    }


def _lower(first: tuple[float, str], second: tuple[float, str]) -> tuple[float, str]:
    return second if second[0] < first[0] else first
