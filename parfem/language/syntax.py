"""The grammar of expressions: text becomes a tree whose nodes know their place in the text."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from parfem.language.spelling import PASTED, canonical
from parfem.parallel.errors import InputError

MAX_LENGTH = 50_000
MAX_NESTING = 60

_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
NAME = re.compile(rf"[^\W\d{_SUPERSCRIPTS}](?:[^\W{_SUPERSCRIPTS}]|[\u0300-\u036f])*")
_TOKEN = re.compile(
    rf"""(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<name>{NAME.pattern})
      | (?P<string>'[^']*'|"[^"]*"|‘[^’]*’|“[^”]*”)
      | (?P<superscript>⁻?[{_SUPERSCRIPTS}]+)
      | (?P<symbol>\*\*|[<>=!]=|[-+*/^()\[\],<>=×·⋅∗÷≤≥≠])
      | (?P<stray>\S)""",
    re.VERBOSE,
)
_SYMBOLS = {"**": "^", "÷": "/", "≤": "<=", "≥": ">=", "≠": "!="} | dict.fromkeys("×·⋅∗", "*")
_SYNONYMS = {
    "π": "pi",
    "ln": "log",
    "laplacian": "laplace",
    "Δ": "laplace",
    "arcsin": "asin",
    "arccos": "acos",
    "arctan": "atan",
    "arctan2": "atan2",
    "trace": "tr",
}
_STRAY_ADVICE = {
    "&": "write 'and'",
    "|": "write 'or', or abs(a) for a magnitude",
    "!": "write 'not'",
    "%": "write mod(a, b)",
    "?": "write where(condition, a, b)",
    ":": "write inner(A, B) for a double contraction",
    ".": "write dot(a, b) for a product, u[0] for a component, and functions with no prefix",
    "@": "write dot(a, b)",
    "{": "use ( ) to group and [ ] for a vector",
    "∇": "write grad(u), div(F) or laplace(u)",
    "∆": "write laplace(u)",
    "∂": "write dt(u), or grad(u)[0] for a derivative along x",
    "√": "write sqrt(a)",
    "'": "close the quotation, or write dt(u) or grad(u) for a derivative",
    '"': "close the quotation",
    "#": "put comments outside the quotation marks",
}
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_OR, _AND, _NOT, _COMPARE, _SUM, _PRODUCT, _SIGN = range(7)
_LEVELS = {"or": _OR, "and": _AND, "+": _SUM, "-": _SUM, "*": _PRODUCT, "/": _PRODUCT}
_LEVELS |= dict.fromkeys(_COMPARISONS, _COMPARE)
_SHOWN_AROUND = 45


@dataclass(frozen=True)
class Source:
    """The text of an expression, and the file and key that it stands at."""

    where: str
    text: str

    def error(self, message: str, start: int, end: int) -> InputError:
        """An error that shows the text with the span underlined."""
        first, last = max(start - _SHOWN_AROUND, 0), min(end, start + 60) + _SHOWN_AROUND
        lead, tail = "..." * (first > 0), "..." * (last < len(self.text))
        shown = "".join(c if c.isprintable() else " " for c in self.text[first:last])
        marks = " " * (len(lead) + start - first) + "^" * max(min(end, last) - start, 1)
        return InputError(f"{self.where}: {message}\n    {lead}{shown}{tail}\n    {marks}")


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """A piece of an expression.

    `kind` is number, string, name or call, with that number or word as `value`; compare, with
    its operator; product, with a "*" or "/" for each factor; or one of sum, neg, power, vector,
    index, and, or, not, equals. Sums and products are flat, so that long ones are not deep.
    """

    kind: str
    value: Any
    args: tuple["Node", ...]
    source: Source
    start: int
    end: int

    @property
    def text(self) -> str:
        return self.source.text[self.start : self.end]

    def error(self, message: str) -> InputError:
        return self.source.error(message, self.start, self.end)

    def is_call(self, *names: str) -> bool:
        return self.kind == "call" and self.value in names

    def walk(self) -> Iterator["Node"]:
        """This node and all below it, in the order of the text."""
        waiting = [self]
        while waiting:
            node = waiting.pop()
            yield node
            waiting.extend(reversed(node.args))


def parse(source: Source, declared: Mapping[str, str], equation: bool = False) -> Node:
    """Parse an expression; with `equation`, it may be two joined by "=".

    `declared` maps the canonical spelling of the user's own names to the declared one.
    """
    if len(source.text) > MAX_LENGTH:
        raise InputError(f"{source.where}: longer than the limit of {MAX_LENGTH} characters")
    parser = _Parser(source, declared)
    node = parser.expression(_OR)
    if equation and parser.accept("=", "=="):
        node = parser.join("equals", None, [node, parser.expression(_OR)])
    elif equation and node.kind == "compare" and node.value == "==":
        node = parser.join("equals", None, list(node.args))
    parser.expect("end")
    return node


class _Token(NamedTuple):
    kind: str  # number, name, string, end, or the symbol itself
    value: Any
    start: int
    end: int


def _tokens(source: Source) -> Iterator[_Token]:
    for match in _TOKEN.finditer(source.text.translate(PASTED)):
        kind, word, (start, end) = match.lastgroup, match.group(), match.span()
        if kind == "stray":
            advice = _STRAY_ADVICE.get(word, "remove it")
            raise source.error(f"{word!r} has no meaning here; {advice}", start, end)
        if kind == "symbol":
            yield _Token(_SYMBOLS.get(word, word), None, start, end)
        elif kind == "string":
            yield _Token(kind, source.text[start + 1 : end - 1], start, end)
        elif kind == "name":
            yield _Token(kind, word, start, end)
        else:
            if kind == "superscript":
                yield _Token("^", None, start, start)
            value = float(canonical(word).translate(PASTED))
            if math.isinf(value):
                raise source.error("this number is too large", start, end)
            yield _Token("number", value, start, end)
    yield _Token("end", None, len(source.text), len(source.text))


class _Parser:
    def __init__(self, source: Source, declared: Mapping[str, str]) -> None:
        self.source, self.declared = source, declared
        self.tokens = list(_tokens(source))
        self.place = 0
        self.depth = 0

    @property
    def next(self) -> _Token:
        return self.tokens[self.place]

    def take(self) -> _Token:
        self.place += 1
        return self.tokens[self.place - 1]

    def accept(self, *kinds: str) -> _Token | None:
        return self.take() if self.next.kind in kinds else None

    def fail(self, message: str, token: _Token) -> InputError:
        return self.source.error(message, token.start, token.end)

    def expect(self, kind: str, opening: _Token | None = None) -> _Token:
        found = self.next
        if found.kind == kind:
            return self.take()
        if found.kind == "name" and found.value in ("if", "else"):
            raise self.fail("write where(condition, a, b) for a choice", found)
        if found.kind in ("name", "number", "(", "[", "string"):
            raise self.fail("an operator is missing before this; write * to multiply", found)
        if found.kind == "=":
            raise self.fail("'=' joins the two sides of an equation, once; compare with ==", found)
        if found.kind == ",":
            raise self.fail("unexpected comma; write 0.5 for a decimal, [a, b] for a vector", found)
        if opening is not None:
            raise self.fail(f"this {opening.kind!r} is not closed by a {kind!r}", opening)
        raise self.fail(f"this {found.kind!r} closes nothing; remove it", found)

    def node(self, kind: str, value: Any, args: list[Node], start: int) -> Node:
        return Node(kind, value, tuple(args), self.source, start, self.tokens[self.place - 1].end)

    def join(self, kind: str, value: Any, args: list[Node]) -> Node:
        return Node(kind, value, tuple(args), self.source, args[0].start, args[-1].end)

    def operator(self) -> str:
        token = self.next
        return token.value if token.kind == "name" and token.value in ("and", "or") else token.kind

    def expression(self, lowest: int) -> Node:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise self.fail(
                f"nested deeper than the limit of {MAX_NESTING}; name parts in [define]", self.next
            )
        node = self.prefixed()
        while (level := _LEVELS.get(self.operator(), -1)) >= lowest:
            operators, operands = [], [node]
            while _LEVELS.get(self.operator()) == level:
                operators.append(self.operator())
                self.take()
                operands.append(self.expression(level + 1))
            node = self.chain(level, operators, operands)
        self.depth -= 1
        return node

    def chain(self, level: int, operators: list[str], operands: list[Node]) -> Node:
        links = list(zip(operators, operands, operands[1:], strict=False))
        if level == _PRODUCT:
            return self.join("product", "*" + "".join(operators), operands)
        if level == _SUM:
            terms = [b if sign == "+" else self.join("neg", None, [b]) for sign, _, b in links]
            return self.join("sum", None, [operands[0], *terms])
        if level == _COMPARE:
            tests = [self.join("compare", operator, [a, b]) for operator, a, b in links]
            return tests[0] if len(tests) == 1 else self.join("and", None, tests)
        return self.join(operators[0], None, operands)

    def prefixed(self) -> Node:
        first = self.next
        if self.accept("+"):
            return self.expression(_SIGN)
        if self.accept("-"):
            return self.node("neg", None, [self.expression(_SIGN)], first.start)
        if first[:2] == ("name", "not") and "not" not in self.declared:
            self.take()
            return self.node("not", None, [self.expression(_NOT)], first.start)
        node, indices = self.atom(), []
        while opening := self.accept("["):
            indices += self.items("]", opening)
        if indices:
            node = self.node("index", None, [node, *indices], first.start)
        if self.accept("^"):
            return self.node("power", None, [node, self.expression(_SIGN)], first.start)
        return node

    def atom(self) -> Node:
        token = self.take()
        if token.kind in ("number", "string"):
            return self.node(token.kind, token.value, [], token.start)
        if token.kind == "name":
            word = canonical(token.value)
            word = self.declared.get(word) or _SYNONYMS.get(word, word)
            if opening := self.accept("("):
                args = [] if self.accept(")") else self.items(")", opening)
                return self.node("call", word, args, token.start)
            return self.node("name", word, [], token.start)
        if token.kind == "[":
            return self.node("vector", None, self.items("]", token), token.start)
        if token.kind == "(":
            inner = self.expression(_OR)
            self.expect(")", token)
            return self.node(inner.kind, inner.value, list(inner.args), token.start)
        raise self.fail("a number, a name or a bracket is missing here", token)

    def items(self, closing: str, opening: _Token) -> list[Node]:
        items = [self.expression(_OR)]
        while self.accept(",") and self.next.kind != closing:
            items.append(self.expression(_OR))
        self.expect(closing, opening)
        return items
