"""Bounds on an expression over boxes of its symbols, by interval arithmetic.

No sampling can show that a narrow peak is absent, but a bound can.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fempop.expressions.operations import MEAN, OPERATIONS
from fempop.expressions.tree import Expr, walk

type Bounds = tuple[Any, Any]

_MONOTONE = {
    *("neg", "+", "-", "*", "min", "max", "<", "<=", ">", ">=", "sign", "floor", "ceil"),
    *("sqrt", "exp", "log", "asin", "acos", "atan", "sinh", "tanh", "erf", MEAN),
}
"""These, and any other on a box where it has no turning point, are extreme at the corners."""
_LEAST_ARGUMENT = {"sqrt": 0.0, "log": 0.0}


def bounds(expression: Expr, values: Mapping[str, Bounds]) -> Bounds:
    """The least and the greatest that it could be; infinite or NaN where nothing is known."""
    found: dict[Expr, Bounds] = {}
    with np.errstate(all="ignore"):
        for node in walk([expression]):
            if not node.args:
                found[node] = values[node.name] if node.name else (node.value, node.value)
            elif node.op == "*" and node.args[0] is node.args[1]:
                found[node] = _apply("^", [found[node.args[0]], (2.0, 2.0)])
            else:
                found[node] = _apply(node.op, [found[arg] for arg in node.args])
    return found[expression]


def _apply(op: str, args: list[Bounds]) -> Bounds:
    (a, b), function = args[0], OPERATIONS[op].value
    if op == "where":
        yes, no = args[1:]
        only_yes, only_no = (a > 0) | (b < 0), (a == 0) & (b == 0)
        low, high = (
            np.where(only_yes, y, np.where(only_no, n, pick(y, n)))
            for y, n, pick in zip(yes, no, (np.minimum, np.maximum), strict=True)
        )
        return low, high
    if op in _LEAST_ARGUMENT:
        a = np.maximum(a, _LEAST_ARGUMENT[op])
    corners = [function(p, *rest) for p in (a, b) for rest in _ends(args[1:])]
    low, high = corners[0], corners[0]
    for corner in corners[1:]:
        low, high = np.minimum(low, corner), np.maximum(high, corner)
    if op in _MONOTONE:
        return low, high
    for inside, value in _turning_points(op, args):
        low = np.where(inside, np.minimum(low, value), low)
        high = np.where(inside, np.maximum(high, value), high)
    return low, high


def _ends(args: list[Bounds]) -> list[tuple]:
    if not args:
        return [()]
    low, high = args[0]
    return [(low,)] if np.ndim(low) == 0 and low == high else [(low,), (high,)]


def _turning_points(op: str, args: list[Bounds]) -> list[tuple[Any, Any]]:
    """Where the box holds an extreme of the operation, and its value."""
    (a, b), (c, d) = args[0], args[-1]
    spans_zero = (a < 0) & (b > 0)

    def holds(phase: float, period: Any) -> Any:
        return np.floor((b - phase) / period) > np.floor((a - phase) / period)

    if op in ("abs", "cosh"):
        return [(spans_zero, OPERATIONS[op].value(0.0))]
    if op == "^":
        return [(spans_zero, np.power(0.0, c))]
    if op in ("sin", "cos"):
        crest = np.pi / 2 * (op == "sin")
        return [(holds(crest, 2 * np.pi), 1.0), (holds(crest + np.pi, 2 * np.pi), -1.0)]
    if op == "mod":
        return [(holds(0, c), 0.0), (holds(0, c), d)]
    if op in ("==", "!="):
        meet = (a <= d) & (c <= b) & ((a < b) | (c < d))
        return [(meet, 0.0), (meet, 1.0)]
    if op == "atan2":
        return [((a <= 0) & (b >= 0) & (c <= 0), side) for side in (-np.pi, np.pi)]
    pole = holds(np.pi / 2, np.pi) if op == "tan" else (c <= 0) & (d >= 0)
    return [(pole, -np.inf), (pole, np.inf)]
