import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fempop.expressions.calculus import at_zero
from fempop.expressions.evaluate import evaluate
from fempop.expressions.intervals import bounds
from fempop.expressions.operations import OPERATIONS
from fempop.expressions.tree import ZERO, call, number, symbol

X, Y = symbol("x"), symbol("y")
ENDS = st.lists(st.floats(-7, 7).map(lambda v: round(v, 2)), min_size=2, max_size=2).map(sorted)


@given(st.sampled_from(sorted(OPERATIONS)), ENDS, ENDS)
def test_every_value_lies_within_its_bounds(op, xs, ys):
    args = (X, Y, number(3))[: OPERATIONS[op].arity]
    expression = (
        call(op, X, number(2 if op == "mod" else 4)) if op in ("mod", "^") else call(op, *args)
    )
    low, high = bounds(expression, {"x": np.array(xs), "y": np.array(ys)})
    x, y = np.meshgrid(np.linspace(*xs, 41), np.linspace(*ys, 41))
    values = evaluate(expression, {"x": x, "y": y})
    assert not np.any((values < low - 1e-9) | (values > high + 1e-9))


def test_a_narrow_peak_is_bounded_exactly():
    bump = call("exp", -(X * X) * number(1e6))
    assert bounds(bump, {"x": (-1.0, 2.0)}) == pytest.approx((0, 1))
    assert bounds(bump, {"x": (1e-3, 2.0)}) == pytest.approx((0, np.exp(-1)))


def test_what_is_left_where_a_symbol_is_zero():
    saturating = (number(1) - call("exp", -X)) * Y + call("tanh", X) + X ** number(2) / Y
    assert at_zero(saturating, ["x"]) is ZERO
    assert at_zero(Y * (number(1) - X), ["x"]).names == {"y"}
