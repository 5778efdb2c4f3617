"""Replace some nodes of a UFL expression, and keep the rest."""

from collections.abc import Callable
from typing import Any

from ufl.corealg.map_dag import map_expr_dag

Expr = Any  # UFL attaches its operators at run time, unseen by type checkers


def with_operands(node: Expr, *operands: Expr) -> Expr:
    is_same = all(a is b for a, b in zip(operands, node.ufl_operands, strict=True))
    return node if is_same else node._ufl_expr_reconstruct_(*operands)


def rewritten(expression: Expr, rule: Callable[..., Expr | None]) -> Expr:
    """`rule(node, *operands)`, with the operands rewritten already, gives a new node or None."""

    def visit(node: Expr, *operands: Expr) -> Expr:
        new = rule(node, *operands)
        return with_operands(node, *operands) if new is None else new

    return map_expr_dag(visit, expression)
