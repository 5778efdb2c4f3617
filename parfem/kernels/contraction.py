"""C code that sums an integrand's factors against its bases into the element tensor `A`.

Only the blocks that the form touches are stored, one after the other. Whatever does not change
from point to point leaves the quadrature loop: its integral is a table made here.
"""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parfem.kernels.literals import c_number, c_table
from parfem.kernels.pointwise import Basis, Pointwise, Span, Term

# Blocks up to this size are written entry by entry, which skips the tables' zeros.
_WRITTEN_OUT = 36
_ROUND_OFF = 1e-15


@dataclass(frozen=True)
class Body:
    """Code that fills `A`, with the use of `scratch` vectors of working memory."""

    code: str
    entries: list[tuple[int, ...]]  # where each entry of A stands in the full element tensor
    scratch: int
    helpers: str = ""  # functions that the code calls
    notes: Any = None  # for whoever uses the result, as JSON


def expression_body(pointwise: Pointwise, components: int) -> Body:
    """`A` is to hold the value of each component at each point."""
    points = len(pointwise.weights)
    factors = {term.component: term.factor for term in pointwise.terms}
    stores = "".join(
        f"A[iq * {components} + {k}] = V({factors.get(k, '0.0')});\n" for k in range(components)
    )
    code = pointwise.per_cell + _loop("iq", points, pointwise.per_point + stores)
    return Body(code, list(itertools.product(range(points), range(components))), 0)


def integral_body(pointwise: Pointwise) -> Body:
    blocks: dict[tuple[Span, ...], list[Term]] = {}
    for term in pointwise.terms:
        blocks.setdefault(tuple(basis.span for basis in term.bases), []).append(term)
    writer = _Contraction(pointwise.weights)
    entries: list[tuple[int, ...]] = []
    after = ""
    for spans, terms in blocks.items():
        after += writer.block(len(entries), [span.count for span in spans], terms)
        entries += itertools.product(*(span.places for span in spans))

    points, kept = len(pointwise.weights), len(writer.kept)
    before = "".join(f"vec {name} = V(0.0);\n" for name in writer.summed.values())
    within = "".join(f"{name} += weights[iq] * {f};\n" for f, name in writer.summed.items())
    within += "".join(f"kept[iq][{k}] = V(weights[iq] * {f});\n" for f, k in writer.kept.items())
    if kept:
        before += f"vec (*restrict kept)[{kept}] = (vec (*)[{kept}])scratch;\n"
    tables = c_table("weights", pointwise.weights) + "".join(writer.declarations)
    loop = _loop("iq", points, pointwise.per_point + within) if within else ""
    return Body(tables + pointwise.per_cell + before + loop + after, entries, points * kept)


def diagonal_of(pointwise: Pointwise) -> Pointwise:
    """The linear form whose vector is the diagonal of a bilinear one's element matrix."""
    terms = [
        replace(term, bases=(replace(test, values=test.values * trial.values),))
        for term in pointwise.terms
        for test, trial in [term.bases]
        if test.span == trial.span
    ]
    return replace(pointwise, terms=terms)


def _loop(index: str, count: int, body: str, unroll: bool = False) -> str:
    head = f"for (int {index} = 0; {index} < {count}; ++{index})"
    return f"{'UNROLL ' if unroll else ''}{head} {{\n{body}}}\n"


class _Contraction:
    def __init__(self, weights: NDArray) -> None:
        self.weights = weights
        self.summed: dict[str, str] = {}  # factors that are only needed integrated
        self.kept: dict[str, int] = {}  # factors that are needed at each point
        self.declarations: list[str] = []
        self._tables: dict[tuple, str] = {}

    def block(self, start: int, shape: list[int], terms: list[Term]) -> str:
        integrated = [self._integrated(term) for term in terms if _leaves_the_loop(term)]
        code = self._from_tables(start, shape, integrated)
        if by_point := [term for term in terms if not _leaves_the_loop(term)]:
            code += self._from_points(start, shape, by_point, "+=" if integrated else "=")
        return code

    def _table(self, values: NDArray) -> str:
        key = (values.shape, values.tobytes())
        if key not in self._tables:
            self._tables[key] = f"T{len(self._tables)}"
            self.declarations.append(c_table(self._tables[key], values))
        return self._tables[key]

    def _integrated(self, term: Term) -> tuple[str, NDArray]:
        """The term as a factor for the whole cell times a table."""
        factor, weights = term.factor, self.weights
        if term.varies:
            factor, weights = self.summed.setdefault(factor, f"sum{len(self.summed)}"), np.ones(1)
        tables = [np.broadcast_to(b.values[0, 0], (len(weights), b.span.count)) for b in term.bases]
        table = np.einsum(("q->", "q,qi->i", "q,qi,qj->ij")[len(tables)], weights, *tables).ravel()
        return factor, np.where(abs(table) < _ROUND_OFF * abs(table).max(), 0.0, table)

    def _from_tables(self, start: int, shape: list[int], terms: list[tuple[str, NDArray]]) -> str:
        if not terms:
            return ""
        size = int(np.prod(shape))
        if size > _WRITTEN_OUT:
            total = " + ".join(f"{factor} * {self._table(table)}[k]" for factor, table in terms)
            return _loop("k", size, f"A[{start} + k] = V({total});\n")
        totals = [
            " + ".join(f"{f} * {c_number(table[k])}" for f, table in terms if table[k]) or "0.0"
            for k in range(size)
        ]
        return "".join(f"A[{start + k}] = V({total});\n" for k, total in enumerate(totals))

    def _at_point(self, basis: Basis) -> str:
        selectors = (f"quadrature_permutation[{basis.side}]", f"entity_local_index[{basis.side}]")
        return self._table(basis.values) + "".join(
            f"[{index if size > 1 else 0}]"
            for index, size in zip((*selectors, "iq"), basis.values.shape, strict=False)
        )

    def _from_points(self, start: int, shape: list[int], terms: list[Term], store: str) -> str:
        """One column at a time, so that its sums stay in registers."""
        by_test: dict[str, list[str]] = {}
        for term in terms:
            factor = f"kept[iq][{self.kept.setdefault(term.factor, len(self.kept))}]"
            trial = "".join(f" * {self._at_point(basis)}[j]" for basis in term.bases[1:])
            by_test.setdefault(self._at_point(term.bases[0]), []).append(factor + trial)
        rows, columns = shape[0], int(np.prod(shape[1:]))
        at_point = "".join(
            f"{{\nconst vec g = {' + '.join(products)};\n"
            + _loop("i", rows, f"column[i] += g * {test}[i];\n", unroll=True)
            + "}\n"
            for test, products in by_test.items()
        )
        column = (
            f"vec column[{rows}];\n"
            + _loop("i", rows, "column[i] = V(0.0);\n", unroll=True)
            + _loop("iq", len(self.weights), at_point)
            + _loop("i", rows, f"A[{start} + i * {columns} + j] {store} column[i];\n", unroll=True)
        )
        return _loop("j", columns, column)


def _leaves_the_loop(term: Term) -> bool:
    if any(basis.values.shape[:2] != (1, 1) for basis in term.bases):
        return False
    return not term.varies or all(basis.values.shape[2] == 1 for basis in term.bases)
