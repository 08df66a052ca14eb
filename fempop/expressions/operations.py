"""Every operation that an expression may use: its value and its partial derivatives."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fempop.expressions.tree import ONE, TWO, ZERO, Expr, call, number

MEAN = "cell mean"
"""Marks a factor that a mesh integrates over its cells. The space keeps it from users' names."""
INNER_MEAN = "inner mean"
"""The same for a part that is no factor, so that its mean only approximates its effect."""
HARMONIC_MEAN = "harmonic mean"
"""The same for a factor whose reciprocal is what adds up."""
MARKS = (MEAN, INNER_MEAN, HARMONIC_MEAN)


class Operation(NamedTuple):
    arity: int
    value: Callable[..., Any]
    partials: Callable[..., tuple[Expr, ...]] | None = None
    """With respect to each argument. None for the `STEPS`, and where `derivative` has a rule."""


def _smooth(value: Callable[..., Any], slope: Callable[[Expr], Expr]) -> Operation:
    return Operation(1, value, lambda a: (slope(a),))


def _test(compare: Callable[..., Any]) -> Operation:
    # Arithmetic on the operands carries a NaN through, which a comparison would hide.
    return Operation(2, lambda a, b: compare(a, b) + 0.0 * (np.sign(a) + np.sign(b)))


def _power_partials(a: Expr, b: Expr) -> tuple[Expr, Expr]:
    lower = number(b.value - 1) if b.op == "number" else b - ONE
    return b * a**lower, a**b * call("log", a)


def _erf(a: Any) -> Any:
    from scipy.special import erf

    return erf(a)


def _where(test: Any, yes: Any, no: Any) -> Any:
    return np.where(test != 0, yes, no) + 0.0 * test


OPERATIONS: dict[str, Operation] = {
    "+": Operation(2, np.add, lambda a, b: (ONE, ONE)),
    "-": Operation(2, np.subtract, lambda a, b: (ONE, -ONE)),
    "*": Operation(2, np.multiply, lambda a, b: (b, a)),
    "/": Operation(2, np.divide, lambda a, b: (ONE / b, -(a / b) / b)),
    "^": Operation(2, np.power, _power_partials),
    "neg": _smooth(np.negative, lambda a: -ONE),
    **dict.fromkeys(MARKS, _smooth(lambda a: a, lambda a: ONE)),
    "<": _test(np.less),
    "<=": _test(np.less_equal),
    ">": _test(np.greater),
    ">=": _test(np.greater_equal),
    "==": _test(np.equal),
    "!=": _test(np.not_equal),
    "abs": Operation(1, np.abs),
    "sqrt": _smooth(np.sqrt, lambda a: number(0.5) / call("sqrt", a)),
    "exp": _smooth(np.exp, lambda a: call("exp", a)),
    "log": _smooth(np.log, lambda a: ONE / a),
    "sin": _smooth(np.sin, lambda a: call("cos", a)),
    "cos": _smooth(np.cos, lambda a: -call("sin", a)),
    "tan": _smooth(np.tan, lambda a: ONE + call("tan", a) ** TWO),
    "asin": _smooth(np.arcsin, lambda a: ONE / call("sqrt", ONE - a * a)),
    "acos": _smooth(np.arccos, lambda a: -ONE / call("sqrt", ONE - a * a)),
    "atan": _smooth(np.arctan, lambda a: ONE / (ONE + a * a)),
    "sinh": _smooth(np.sinh, lambda a: call("cosh", a)),
    "cosh": _smooth(np.cosh, lambda a: call("sinh", a)),
    "tanh": _smooth(np.tanh, lambda a: ONE - call("tanh", a) ** TWO),
    "erf": _smooth(_erf, lambda a: number(2 / math.sqrt(math.pi)) * call("exp", -(a * a))),
    "atan2": Operation(2, np.arctan2, lambda a, b: (b / (a * a + b * b), -a / (a * a + b * b))),
    "min": Operation(2, np.minimum),
    "max": Operation(2, np.maximum),
    "mod": Operation(2, np.mod, lambda a, b: (ONE, -call("floor", a / b))),
    "sign": Operation(1, np.sign),
    "floor": Operation(1, np.floor),
    "ceil": Operation(1, np.ceil),
    "where": Operation(3, _where),
}

SHORTHANDS: dict[str, tuple[int, Callable[..., Expr]]] = {
    "ln": (1, lambda a: call("log", a)),
    "log10": (1, lambda a: call("log", a) / number(math.log(10))),
    "sech": (1, lambda a: ONE / call("cosh", a)),
    "heaviside": (1, lambda a: call(">=", a, ZERO)),
    "pow": (2, lambda a, b: call("^", a, b)),
    "hypot": (2, lambda a, b: call("sqrt", a * a + b * b)),
}

TESTS = ("<", "<=", ">", ">=", "==", "!=")
STEPS = (*TESTS, "sign", "floor", "ceil")
NOISE = ("normal", "uniform")
CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e}
