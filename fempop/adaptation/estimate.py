"""The error in a number, from its values on ever finer meshes (Richardson's method)."""

from collections.abc import Callable, Sequence

from scipy.optimize import brentq

APART = 1.3
"""Meshes that are nearer in scale than this differ as much by chance as by their errors."""
_SAFETY = 1.15
"""The margin on an estimate whose order of convergence has been seen."""
_CHANCE = 0.75
"""Two meshes may agree by chance, so the error is at least this share of what the two before
imply."""

type Method = Callable[[Sequence[float], Sequence[float], float], float]


def estimate(scales: Sequence[float], values: Sequence[float], highest: float = 2) -> float:
    """The error of the last value. It needs two that are `APART`, and does better with three.

    The order of convergence is the one that they show, between the `highest` that is credible and
    half of it.
    """
    chosen = [len(scales) - 1]
    for n in reversed(range(len(scales))):
        if scales[n] >= APART * scales[chosen[-1]] and len(chosen) < 3:
            chosen.append(n)
    _, middle, *coarse = (scales[n] / scales[-1] for n in chosen)
    last = values[chosen[1]] - values[-1]
    if not coarse:  # with no order to be seen, the lowest is assumed
        return abs(last) / (middle ** (highest / 2) - 1)
    first = values[chosen[2]] - values[chosen[1]]

    def mismatch(order: float) -> float:
        return abs(last) * (coarse[0] ** order - middle**order) - abs(first) * (middle**order - 1)

    order = lowest = highest / 2
    if mismatch(highest) <= 0:
        order = highest
    elif first * last > 0 and mismatch(lowest) < 0:
        order = brentq(mismatch, lowest, highest)
    implied = abs(first) / (coarse[0] ** highest - middle**highest)
    return _SAFETY * max(abs(last) / (middle**order - 1), _CHANCE * implied)


def extrapolate(scales: Sequence[float], values: Sequence[float], highest: float) -> float:
    """What `estimate` would say of the last of two values, once it had seen the `highest` order."""
    return _SAFETY * abs(values[0] - values[-1]) / ((scales[0] / scales[-1]) ** highest - 1)


def error_of_given(change: float, scale: float, order: float) -> float:
    """Of a number that changes by so much when its cells or its tolerance are scaled."""
    of_finer = extrapolate(sorted([scale, 1], reverse=True), [change, 0], order)
    return of_finer + abs(change) * (scale < 1)
