"""Finds where a growth rate changes sign, and tells a root from a jump."""

from collections.abc import Callable
from typing import NamedTuple

from scipy.optimize import brentq

# Growth that has fallen to this share of its size at both ends of the bracket has vanished.
_VANISHED = 1e-6
# Otherwise its slope is measured over this share of the parameter's value, on each side.
_AROUND = 0.05
# A value near zero is measured against this share of the bracket.
_NEAR_ZERO = 0.01
# At a jump, Brent's method can take several times the 30 trials of bisection.
_MOST_TRIALS = 200


class Crossing(NamedTuple):
    value: float
    below: float
    above: float
    """The growth rates at the nearest values tried, on either side."""
    is_root: bool


def cross(
    growth: Callable[[float], float],
    ends: tuple[float, float],
    tolerance: float,
    slack: float,
) -> Crossing:
    """Brent's method between `ends`, at which the signs differ.

    The method closes in on a jump just as it does on a root. It is a root if the growth left there
    is no more than moving the parameter by the share `slack` would undo.
    """
    seen: dict[float, float] = {}

    def at(value: float) -> float:
        if value not in seen:
            seen[value] = growth(value)
        return seen[value]

    value = float(brentq(at, *ends, xtol=tolerance, maxiter=_MOST_TRIALS, disp=False))
    other = min((v for v in seen if seen[v] * at(value) <= 0), key=lambda v: abs(v - value))
    below, above = (seen[v] for v in sorted([value, other]))
    left = min(abs(below), abs(above))
    if left <= _VANISHED * min(abs(at(end)) for end in ends):
        return Crossing(value, below, above, True)
    low, high = sorted(ends)
    size = max(abs(value), _NEAR_ZERO * (high - low))
    start, end = max(value - _AROUND * size, low), min(value + _AROUND * size, high)
    slope = abs(at(end) - at(start)) / (end - start)
    return Crossing(value, below, above, left <= slope * slack * size)
