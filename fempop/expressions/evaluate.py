"""The values of expressions, by NumPy."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from fempop.expressions.operations import OPERATIONS
from fempop.expressions.tree import Expr, walk


class Program:
    """Expressions laid out as a list of steps, so that shared parts are computed once.

    The values of the `inputs`, which may be whole sub-expressions, are passed to each call.
    """

    def __init__(self, outputs: Iterable[Expr], inputs: Iterable[Expr]) -> None:
        outputs = list(outputs)
        slots = {node: slot for slot, node in enumerate(inputs)}
        self._steps = []
        for node in list(walk(outputs, slots.__contains__)):
            if node in slots:
                continue
            if node.op == "symbol":
                raise KeyError(node.name)
            function = OPERATIONS[node.op].value if node.args else lambda v=node.value: v
            self._steps.append((function, [slots[arg] for arg in node.args]))
            slots[node] = len(slots)
        self._outputs = [slots[node] for node in outputs]

    def __call__(self, inputs: Iterable[Any]) -> list[Any]:
        values = list(inputs)
        with np.errstate(all="ignore"):  # callers look for NaN, and say where it is
            for function, args in self._steps:
                values.append(function(*[values[slot] for slot in args]))
        return [values[slot] for slot in self._outputs]


def evaluate(expression: Expr, values: Mapping[str, Any]) -> Any:
    """The value of one expression, given a number or an array for each of its symbols."""
    program, symbols = _program(expression)
    return program(values[node.name] for node in symbols)[0]


@functools.lru_cache(maxsize=1024)  # a coefficient that depends on time is evaluated at every stage
def _program(expression: Expr) -> tuple[Program, list[Expr]]:
    symbols = [node for node in walk([expression]) if node.op == "symbol"]
    return Program([expression], symbols), symbols


NUDGES = (1e-100, 1e-150)


def off_zero(values: Any, nudge: Any) -> Any:
    return np.where(values == 0, nudge, values)


def limit(at_zero: Any, near: Any, nearer: Any) -> Any:
    """Mend the NaN of 0 × ∞, as in the slope of u(1 − √u), from values just above zero.

    It stays NaN where those values do not settle.
    """
    with np.errstate(all="ignore"):
        settled = np.abs(nearer) <= 1.001 * np.abs(near)
    return np.where(np.isfinite(at_zero), at_zero, np.where(settled, nearer, np.nan))
