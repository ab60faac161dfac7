import math
import operator

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sirfem import InputError
from sirfem.scenario.grammar import Call, parse


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1/7", 1 / 7),
        ("1 + 2*3", 7),
        ("8/4/2", 1),
        ("1 - 2 - 3", -4),
        ("-2^2", -4),
        ("2^-1", 0.5),
        ("2**3^2", 512),
        ("2 × (3 − .5e1)", -4),
        ("max(1, min(5, 3))\n+ abs(-1)", 4),
        ("log(exp(2)) + cos(pi)", 1),
        ("quotient(1, 0)", 0),
    ],
)
def test_numbers_are_worked_out(text, value):
    assert parse(text) == pytest.approx(value)


def test_names_stay_and_may_be_greek_or_python_s_keywords():
    assert parse("β * lambda^(1 + 1)") == Call("*", ("β", Call("^", ("lambda", 2.0), 1)), 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "ends, where it needs a number"),
        ("2 I", "'I' at character 3, where it needs an operator"),
        ("(1 + S", "closing bracket"),
        ("0,5", "decimals with a point"),
        ("5%", "0.05"),
        ("exq(1)", "Did you mean 'exp'"),
        ("max(1)", "two arguments"),
        ("S/(1 - 1)", "divides by 0"),
        ("9^9^9^9", "not a finite"),
        ("(-1)^0.5", "not a finite real"),
        ("1e999", "not a finite"),
        ("S.name", "'.' at character 2"),
        ("open('x')", "Unknown function 'open'"),
        ("(" * 60 + "1" + ")" * 60, "deep"),
        ("-" * 900 + "S", "deep"),
        ("+".join("S" * 400), "deep"),
        ("1" * 1001, "limit is 1,000"),
    ],
    ids=lambda each: each[:20],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(InputError, match=message):
        parse(text)


PIECES = [*"()+-*/^,. ", "**", "S", "t", "0", "1", "9e9", "1e308", "exp(", "log(", "sqrt(", "max(", "²", "٣"]


@settings(max_examples=400)
@given(st.text() | st.lists(st.sampled_from(PIECES), max_size=12).map("".join))
def test_any_text_gives_a_formula_or_an_input_error(text):
    try:
        tree = parse(text)
    except InputError:
        return
    assert isinstance(tree, str | Call) or math.isfinite(tree)


def joined(parts):
    (left, a), (sign, function), (right, b) = parts
    return f"({left} {sign} {right})", function(a, b)


SIGNS = st.sampled_from([("+", operator.add), ("-", operator.sub), ("*", operator.mul)])
NUMBERS = st.floats(-100, 100, allow_subnormal=False).map(lambda value: (repr(value), value))


@settings(max_examples=100)
@given(st.recursive(NUMBERS, lambda inner: st.tuples(inner, SIGNS, inner).map(joined), max_leaves=12))
def test_arithmetic_is_python_s(example):
    text, value = example
    assert parse(text) == value


@pytest.mark.parametrize(
    "text",
    ["2026-04", "2026-4", "2026−11", "2026/04", "04/2026", "26-04-01", "1/4/2026", "max(t - 2026-11-15, 0)"],
)
def test_a_date_is_never_arithmetic(text):
    with pytest.raises(InputError, match="looks like a date"):
        parse(text)


@pytest.mark.parametrize(
    ("text", "value"),
    [("2026 - 4", 2022), ("1/2000", 5e-4), ("1/70/365", 1 / 70 / 365), ("1e-05/2", 5e-6), ("1-0.05", 0.95)],
)
def test_arithmetic_is_not_taken_for_a_date(text, value):
    assert parse(text) == value
