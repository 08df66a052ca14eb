import math

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from fempop import InputError
from fempop.expressions.calculus import derivative
from fempop.expressions.evaluate import evaluate
from fempop.expressions.operations import OPERATIONS
from fempop.expressions.parser import parse

VALUES = {"u": 2.0, "e": 5.0, "lambda": 7.0, "δ": 0.5, "ε": 0.25, "u1": 3.0, "I": 11.0}


def value(text):
    return float(evaluate(parse(text, VALUES), VALUES))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-u^2", -4), ("2^3^2", 512), ("2**-1", 0.5), ("8/2/2", 2), ("1 - 2 - 3", -4),
        ("e + lambda + I", 23), ("δ*ϵ", 0.125), ("u₁", 3), ("u² + 10⁻¹", 4.1), ("3 − u × 2", -1),
        ("1 < u < 3", 1), ("1 < u < 1.5", 0), ("u > 1 and not u > 3", 1), ("u ≤ 1 or u ≥ 2", 1),
        ("max(1, u, 1.5)", 2), ("mod(-1, 3)", 2), ("where(u > 3, log(-1), 4)", 4),
        ("1e-3 + .5", 0.501), ("2*π", 2 * math.pi), ("log10(1000)", 3), ("hypot(3, 4)", 5),
    ],
)  # fmt: skip
def test_value(text, expected):
    assert value(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "words", "column"),
    [
        ("u + lamda", "Did you mean 'lambda'", 4),
        ("2u", "operator is missing", 1),
        ("u*(1 - u", "ends where ')'", 8),
        ("u(1 - u)", "write u*(", 0),
        ("sinn(u)", "Did you mean 'sin'", 0),
        ("0,5*u", "decimals with a point", 1),
        ("u.real", "no meaning", 1),
        ("__import__('os')", "no meaning", 11),
        ("normal(0, 1)", "only in [initial]", 0),
    ],
)
def test_an_error_points_at_the_place(text, words, column):
    with pytest.raises(InputError) as caught:
        parse(text, VALUES)
    message, shown, caret = str(caught.value).split("\n")
    assert words in message
    assert caret.index("^") - shown.index(text) == column


def test_depth_is_limited_but_length_is_not():
    with pytest.raises(InputError, match="limits.expression_depth"):
        parse("(" * 5000 + "u" + ")" * 5000, VALUES)
    assert value("+".join(["u"] * 5000)) == 10000


def test_a_comparison_does_not_hide_nan():
    assert math.isnan(value("sqrt(-u) > 0"))


def _combine(children):
    pairs = st.tuples(children, st.sampled_from("+-*"), children).map(
        lambda t: "({} {} {})".format(*t)
    )
    calls = st.tuples(st.sampled_from(["sin", "tanh", "atan", "-"]), children).map(
        lambda t: "{}({})".format(*t)
    )
    return pairs | calls


ARITHMETIC = st.recursive(st.sampled_from(["u", "e", "0.5", "3"]), _combine, max_leaves=12)


@given(ARITHMETIC)
def test_arithmetic_agrees_with_python(text):
    assert value(text) == pytest.approx(eval(text, {**vars(math), **VALUES}), abs=1e-9)


@given(
    st.text(st.sampled_from("u e1.0+-*/^(),<>=&|²⁻ sinmax−π\n\"'\\%٣"), max_size=25)
    | st.text(max_size=10)
)
def test_any_text_is_parsed_or_refused(text):
    try:
        tree = parse(text, VALUES)
    except InputError as error:
        assert str(error).endswith("^")
    else:
        assert tree.names <= VALUES.keys()


def _check_slope(text, at):
    tree = parse(text, ["u", "e"])
    sides = [evaluate(tree, {"u": at + step, "e": 5.0}) for step in (1e-6, -1e-6)]
    assume(abs(sides[0]) < 1e3)
    slope = evaluate(derivative(tree, "u"), {"u": at, "e": 5.0})
    assert slope == pytest.approx((sides[0] - sides[1]) / 2e-6, rel=1e-4, abs=1e-5)


@given(ARITHMETIC)
def test_derivatives_agree_with_differences(text):
    _check_slope(text, 0.3)


@pytest.mark.parametrize(
    "name", [name for name in OPERATIONS if name.isalnum() and name != "neg"] + ["pow"]
)
@given(st.just(0.3))
def test_every_function_has_the_right_slope(name, at):
    arity = OPERATIONS[name].arity if name in OPERATIONS else 2
    _check_slope(f"{name}({', '.join(['u + 0.4', 'u/(1 + u)', 'e*u'][:arity])})", at)
