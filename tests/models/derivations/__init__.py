"""Derives the reference values of `fempop reproduce` afresh, with none of fempop's code.

Each module maps the names of experiments to functions, which yield a `Derived` for each value.
"""

from typing import NamedTuple


class Derived(NamedTuple):
    label: str
    method: str
    value: float | str
    accuracy: float = 0
    """How far the recorded value may lie from this one: its rounding, and this one's error."""


def extrapolated(coarse, fine):
    """From a method of order 2 on two grids, one twice as fine as the other."""
    return (4 * fine - coarse) / 3
