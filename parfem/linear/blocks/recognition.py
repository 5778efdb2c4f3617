"""Find the pairs of fields that need each other, from the orders of the terms that join them."""

from dataclasses import dataclass
from itertools import combinations, permutations

from parfem.linear.blocks.terms import Expr, Slot, Terms, at_rest, is_zero

MASS, STIFFNESS = (0, 0), (1, 1)


@dataclass(frozen=True)
class Saddle:
    """A vector, and the scalar that its divergence drives and whose gradient drives it."""

    vector: int
    scalar: int

    @property
    def fields(self) -> tuple[int, int]:
        return self.vector, self.scalar


@dataclass(frozen=True)
class FourthOrder:
    """Equation `rows[k]` has a mass on `fields[k]`, and a stiffness on the other field.

    The second may lack its mass.
    """

    rows: tuple[int, int]
    fields: tuple[int, int]


@dataclass(frozen=True)
class Structure:
    saddles: list[Saddle]
    fourth_orders: list[FourthOrder]
    riders: list[int]
    name: str


def recognise(terms: Terms) -> Structure | None:
    """None if some field has no term of its own, and belongs to no pair."""
    left = list(range(len(terms.fields)))
    saddles, fourth_orders = [], []
    candidates = [Saddle(*pair) for pair in permutations(left, 2)]
    # Where several scalars load a vector, its pressure is the one with the fewest terms.
    for saddle in sorted(candidates, key=lambda s: len(terms.between(s.scalar, s.scalar, MASS))):
        if {*saddle.fields} <= {*left} and _is_saddle(terms, saddle):
            saddles.append(saddle)
            left = [k for k in left if k not in saddle.fields]
    for fields in combinations(left, 2):
        if {*fields} <= {*left} and (pair := _fourth_order(terms, *fields)):
            fourth_orders.append(pair)
            left = [k for k in left if k not in fields]
    if not all(terms.between(k, k, MASS, STIFFNESS) for k in left):
        return None
    names = terms.fields.names
    parts = [(_kind(terms, saddle), saddle.fields) for saddle in saddles]
    parts += [
        ("a fourth-order equation", (min(pair.fields), max(pair.fields))) for pair in fourth_orders
    ]
    texts = [f"{kind} in {names[a]} and {names[b]}" for kind, (a, b) in parts]
    return Structure(saddles, fourth_orders, left, "; ".join(texts + [names[k] for k in left]))


def coupling(terms: Terms, saddle: Saddle) -> Expr:
    """The c in S = c div A^-1 (-grad), where A is the vector's own operator."""
    value, there, back, axes = Slot(saddle.scalar), 0, 0, range(terms.mesh.gdim)
    for axis in axes:
        component, slope = Slot(saddle.vector, axis), value._replace(axes=(axis,))
        stretch = component._replace(axes=(axis,))
        there += at_rest(terms.factor(stretch, value) - terms.factor(component, slope))
        # Beside a divergence, the same term by parts can only be PSPG's.
        plain = terms.factor(value, stretch)
        back += at_rest(-terms.factor(slope, component) if is_zero(plain) else plain)
    return -there * back / len(axes) ** 2


def has_inertia(terms: Terms, saddle: Saddle) -> bool:
    return not (is_zero(terms.reaction(saddle.vector)) and is_zero(terms.velocity(saddle.vector)))


def _is_saddle(terms: Terms, saddle: Saddle) -> bool:
    vector, scalar = (terms.fields.spaces[k] for k in saddle.fields)
    if vector.shape != (terms.mesh.gdim,) or len(scalar.scalars) > 1:
        return False
    if scalar.ufl_element().discontinuous and has_inertia(terms, saddle):
        return False  # its Laplacian would need terms between the cells
    is_resisted = terms.between(saddle.vector, saddle.vector, MASS, STIFFNESS)
    return bool(is_resisted) and not is_zero(coupling(terms, saddle))


def _kind(terms: Terms, saddle: Saddle) -> str:
    vector, scalar = saddle.fields
    if not is_zero(terms.velocity(vector)):
        return "steady flow" if is_zero(terms.reaction(vector)) else "unsteady flow"
    if terms.between(scalar, scalar, STIFFNESS):
        return "poroelasticity or stabilised Stokes flow"
    return "nearly incompressible material" if terms.between(scalar, scalar) else "Stokes flow"


def _fourth_order(terms: Terms, first: int, second: int) -> FourthOrder | None:
    spaces = terms.fields.spaces
    if spaces[first].ufl_element() != spaces[second].ufl_element() or spaces[first].shape:
        return None
    for r, s in permutations((first, second)):
        for x, y in ((r, s), (s, r)):
            needed = (r, x, MASS), (r, y, STIFFNESS), (s, x, STIFFNESS)
            fits = all(terms.between(*block) for block in needed) and not terms.between(
                r, x, STIFFNESS
            )
            # Species that diffuse and react have a mass beside each stiffness.
            if fits and not (x != r and terms.between(r, y, MASS) and terms.between(s, x, MASS)):
                return FourthOrder((r, s), (x, y))
    return None
