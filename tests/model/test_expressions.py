import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fitpop as fp
from fitpop.model._expression import Expression


def value(text, **names):
    return Expression.parse(text, "a test").evaluate(names)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2 * x - 4 / x", 5 + 2 / 3),
        ("x^2 + 1", 10),
        ("2 * x^2", 18),
        ("-x^2", -9),
        ("2^x^2", 512),
        ("12 / x / 2", 2),
        ("10 - x - 2", 5),
        ("2 × x − 1", 5),
        ("exp(log(x)) + sqrt(x + 1) + abs(-x)", 8),
        ("sin(pi / 2) + cos(0)", 2),
        ("min(x, 2, 5) + max(x, 2)", 5),
        ("1 if 2 < x <= 3 else 0", 1),
        ("1 if x < 2 or x > 4 else 7", 7),
        ("1_000 * 1e-3 + .5", 1.5),
    ],
)
def test_arithmetic(text, expected):
    assert value(text, x=3.0) == pytest.approx(expected, rel=1e-15)


def test_any_word_is_a_name():
    names = {"lambda": 1.0, "None": 2.0, "β": 4.0, "µ": 8.0, "μ": 16.0, "cas déclarés": 32.0}
    assert value("lambda + None + β + µ + μ + `cas déclarés`", **names) == 63


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("beta S", "operator is missing between 'beta' and 'S'"),
        ("2beta", "Write \\* to multiply"),
        ("beta * (S", "bracket"),
        ("epx(S)", "Did you mean 'exp'"),
        ("exp(1, 2)", "takes one value"),
        ("S < 1", "comparison is no number"),
        ("1e999", "not a finite number"),
        ("S.real", "'.' is not allowed"),
        ("S[0", "not allowed"),
        ("open('file')", "not allowed"),
        ("print(1)", "Unknown function 'print'"),
        ("1 + " * 3000 + "1", "longer than"),
        ("exp(" * 60 + "1" + ")" * 60, "deeper than"),
        ("(" * 400 + "1" + ")" * 400, "deeper than"),
        ("-" * 5000 + "1", "deeper than"),
    ],
    ids=lambda text: text[:20],
)
def test_what_cannot_be_read_is_refused_with_its_cause(text, cause):
    with pytest.raises(fp.ModelError, match=cause):
        value(text)


def test_a_long_sum_is_not_deep():
    assert value(" + ".join(["x"] * 400), x=1.0) == 400


WORDS = "x y t pi lambda if else and exp min incidence 0 2 1e308 ( ) ( ) , + - * / ^ ** < == ` ."
SOUP = st.lists(st.sampled_from(WORDS.split()), max_size=14).map(" ".join)


@pytest.mark.slow
@settings(max_examples=600)
@given(st.text(max_size=40) | SOUP)
def test_any_text_gives_a_value_or_a_fitpop_error(text):
    try:
        expression = Expression.parse(text, "a test")
    except fp.FitpopError:
        return
    assert np.shape(expression.evaluate(dict.fromkeys(expression.names, 2.0))) == ()


FORMULAS = st.recursive(
    st.sampled_from(["x", "y", "2.0", "0.5"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner)
        | st.builds("{} / (1 + ({}) ** 2)".format, inner, inner)
        | st.builds("{}({})".format, st.sampled_from(["sin", "cos", "-"]), inner)
    ),
    max_leaves=8,
)


@given(FORMULAS, st.floats(-2, 2), st.floats(-2, 2))
def test_values_and_derivatives_agree_with_python(text, x, y):
    def python(x):
        return eval(text, vars(math).copy(), {"x": x, "y": y})

    expression, names = Expression.parse(text, "a test"), {"x": x, "y": y}
    assert expression.evaluate(names) == pytest.approx(python(x), rel=1e-12, abs=1e-12)
    slope = (python(x + 1e-6) - python(x - 1e-6)) / 2e-6
    assert expression.differentiate(names, {"x": 1.0}) == pytest.approx(slope, rel=1e-6, abs=1e-6)
