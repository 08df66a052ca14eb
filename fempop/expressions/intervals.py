"""Bounds on an expression over boxes of its symbols, by interval arithmetic.

No sampling can show that a narrow peak is absent, but a bound can.
"""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from fempop.expressions.calculus import derivative
from fempop.expressions.operations import MARKS, OPERATIONS, STEPS
from fempop.expressions.tree import Expr, walk

type Bounds = tuple[Any, Any]

_MONOTONE = {
    *("*", "min", "max", "<", "<=", ">", ">=", "sign", "floor", "ceil"),
    *("sqrt", "exp", "log", "asin", "acos", "atan", "sinh", "tanh", "erf", *MARKS),
}
"""These, and any other on a box where it has no turning point, are extreme at the corners."""
_KINKED = ("abs", "min", "max", "mod", "atan2")
_LEAST_ARGUMENT = {"sqrt": 0.0, "log": 0.0}


def bounds(expression: Expr, values: Mapping[str, Bounds]) -> Bounds:
    """The least and the greatest that it could be; infinite or NaN where nothing is known."""
    return bounds_of_parts([expression], values)[expression]


def bounds_and_bend(
    expression: Expr, values: Mapping[str, Bounds], along: tuple[str, ...]
) -> tuple[Any, Any, Any]:
    """Its `bounds`, and how far it can be from the plane through any simplex in the box.

    The simplex spans the symbols `along`. The bend comes from bounds on the slopes, so it is 0 for
    a plane, and falls as the square of the box's size.
    """
    slopes = _slopes(expression, along)
    found = bounds_of_parts([expression, *slopes], values)
    low, high = found[expression]
    with np.errstate(all="ignore"):
        bend: Any = 0.0
        for name, slope in zip(along, slopes, strict=True):
            extent = values[name][1] - values[name][0]
            bend = bend + np.where(extent > 0, (found[slope][1] - found[slope][0]) * extent / 2, 0)
        for node in _in_order(expression):
            if not node.names.isdisjoint(along) and node.op in (*STEPS, "mod", "atan2"):
                bend = np.where(_may_jump(node, found), np.inf, bend)
        return low, high, np.fmin(bend, high - low)


def _may_jump(node: Expr, found: Mapping[Expr, Bounds]) -> Any:
    low, high = found[node]
    if node.op in STEPS:
        return low != high
    return high - low >= (np.pi if node.op == "atan2" else np.abs(found[node.args[1]][1]))


@functools.lru_cache(maxsize=1024)  # an input that moves is bounded again and again
def _slopes(expression: Expr, along: tuple[str, ...]) -> list[Expr]:
    return [derivative(expression, name) for name in along]


def bend_over_time(expression: Expr, values: Mapping[str, Bounds], along: tuple[str, ...]) -> Any:
    """The same bend, from bounds on the curvature, so that t may have a wide range in `values`.

    It is infinite for an expression that has corners or jumps.
    """
    kinks = (node for node in walk([expression]) if node.op in (*STEPS, *_KINKED))
    if any(not node.names.isdisjoint(along) for node in kinks):
        return np.inf
    curvatures = [_slopes(slope, along) for slope in _slopes(expression, along)]
    found = bounds_of_parts([each for row in curvatures for each in row], values)
    extents = [values[name][1] - values[name][0] for name in along]
    with np.errstate(all="ignore"):
        return sum(
            np.maximum(found[each][1], -found[each][0]) * first * second / 8
            for row, first in zip(curvatures, extents, strict=True)
            for each, second in zip(row, extents, strict=True)
        )


@functools.lru_cache(maxsize=1024)
def _in_order(*roots: Expr) -> list[Expr]:
    return list(walk(roots))


def bounds_of_parts(roots: list[Expr], values: Mapping[str, Bounds]) -> dict[Expr, Bounds]:
    found: dict[Expr, Bounds] = {}
    with np.errstate(all="ignore"):
        for node in _in_order(*roots):
            args = [found[arg] for arg in node.args]
            if not args:
                found[node] = values[node.name] if node.name else (node.value,) * 2
            elif all(low is high for low, high in args):
                found[node] = (OPERATIONS[node.op].value(*(low for low, _ in args)),) * 2
            elif node.op == "*" and node.args[0] is node.args[1]:
                found[node] = _apply("^", [args[0], (2.0, 2.0)])
            else:
                found[node] = _apply(node.op, args)
    return found


def _apply(op: str, args: list[Bounds]) -> Bounds:
    (a, b), function = args[0], OPERATIONS[op].value
    if op in ("+", "-", "neg"):  # the commonest, and the quickest
        c, d = args[-1]
        return (a + c, b + d) if op == "+" else (a - d, b - c) if op == "-" else (-b, -a)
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
    corners = [function(p, *rest) for (p,) in _ends([(a, b)]) for rest in _ends(args[1:])]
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
