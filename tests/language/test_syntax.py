import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from parfem.language.arithmetic import Arithmetic
from parfem.language.names import Names
from parfem.language.syntax import MAX_LENGTH, Source, parse
from parfem.parallel.errors import InputError


def number(text, **definitions):
    declared = {name: name for name in definitions}
    bodies = {k: parse(Source(k, body), declared) for k, body in definitions.items()}
    names, node = Names(definitions=bodies), parse(Source("key", text), declared)
    names.check_words(node)
    return Arithmetic(names).constant(node)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 + 2*3 - 4/8", 6.5),
        ("8/4/2 - 1 - 1", -1),
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1*4", 2),
        ("1/-2*4", -2),
        ("1.e1 + .5 + 1_000 + 2E-1", 1010.7),
        ("[[1, 2], [3, 4]][1][0] + [[1, 2], [3, 4]][0, 1]^2", 7),
        ("where(0 < 1 < 2 and not 1 > 2 or 1 == 2, 5, 6)", 5),
        ("(1 < 3 < 2) + 2*(1 != 2)", 2),
        ("max(1, 5, 3) + min(2, 4) + sign(-3) + abs(-1)", 7),
        ("norm([3, 4]) + dot([1, 2], 2*[3, 4])", 27),
        ("ln(exp(2)) + arctan(1)*4", 2 + math.pi),
        ("2×π −\u00a01 + 3² + 10⁻¹", 2 * math.pi + 8.1),
        ("1 +\n  2", 3),
    ],
)
def test_values(text, value):
    assert number(text) == pytest.approx(value)


def test_any_word_can_be_a_name_and_hides_no_function():
    words = {"lambda": "2", "and": "3", "not": "5", "sin": "7", "pi": "11", "κ_1": "13"}
    assert number("lambda*and*not*sin*pi*κ_1 + sin(0)", **words) == 30030


@pytest.mark.parametrize(
    ("text", "marked", "advice"),
    [
        ("1 + 2pi", "pi", "write *"),
        ("1 + (2*3", "(", "not closed"),
        ("1 + 2)", ")", "closes nothing"),
        ("1 + * 2", "*", "is missing"),
        ("3*0,5", ",", "0.5"),
        ("1 + np.sin(1)", ".", "no prefix"),
        ("1 + Sin(1)", "Sin(1)", "'sin'"),
        ("1 + e^2", "e", "exp(1)"),
        ("1 + atan2(1)", "atan2(1)", "takes 2"),
        ("1 + pi(2)", "pi(2)", "not a function"),
        ("1 if 2 > 1 else 0", "if", "where("),
        ("1 + 1e999", "1e999", "too large"),
        ("1 + [1, 2][2]", "2", "from 0 to 1"),
        ("__import__('os')", "__import__('os')", "unknown function"),
    ],
)
def test_an_error_marks_its_place(text, marked, advice):
    with pytest.raises(InputError) as caught:
        number(text)
    message, shown, marks = str(caught.value).split("\n")
    assert message.startswith("key: ") and advice in message
    assert "".join(c for c, mark in zip(shown, marks, strict=False) if mark == "^") == marked


@pytest.mark.parametrize(
    "text", ["(" * 999 + "1" + ")" * 999, "-" * 999 + "1", "2^" * 999 + "1", "1" + " " * MAX_LENGTH]
)
def test_limits(text):
    with pytest.raises(InputError, match="limit of"):
        number(text)


def test_a_long_sum_is_not_deep():
    assert number("+".join(["1"] * 10_000)) == 10_000


WORDS = [*"()[],+-*/^<>='\". ", "1", "0", "2.5e", "pi", "x", " and ", "not ", "²", "−", "\0"]
WORDS += ["where(", "sin(", "dot(", "norm(", "max(", "[1, 2]", "grad("]


@settings(max_examples=200)
@given(st.one_of(st.text(max_size=12), st.lists(st.sampled_from(WORDS), max_size=9).map("".join)))
def test_any_text_gives_a_number_or_a_message(text):
    try:
        assert math.isfinite(number(text))
    except InputError as error:
        assert str(error).startswith("key: ")


SIGNED = st.recursive(
    st.integers(1, 9).map(lambda n: (str(n), n)),
    lambda inner: st.one_of(
        st.tuples(inner, inner).map(lambda p: (f"{p[0][0]} + {p[1][0]}", p[0][1] + p[1][1])),
        st.tuples(inner, inner).map(lambda p: (f"({p[0][0]})*-({p[1][0]})", -p[0][1] * p[1][1])),
        inner.map(lambda p: (f"-({p[0]})^2", -(p[1] ** 2))),
    ),
    max_leaves=6,
)


@given(SIGNED)
def test_random_arithmetic(example):
    assert number(example[0]) == pytest.approx(example[1])
