"""Newton's method with the known states deflated, so that it finds others (Farrell et al.,
2015)."""

import math
from collections.abc import Sequence

import numpy as np

from fempop.analysis.branches.corrector import Corrector, Point
from fempop.arrays import Owned
from fempop.parallel import reduce

_MOST_ITERATIONS = 40
"""From far away, and with short updates, it can take dozens."""
_PATIENCE = 10
"""It gives up after so many with no smaller update than before."""
_CLOSE = 1e-3
"""From an update so small, in units, the plain method goes on."""
_LONGEST = 0.5
"""An update changes no value by more than this share of the state's size."""
_FURTHEST = 1e4
"""A state beyond this size, in units, is on its way to infinity."""
_STRIDE = 0.03
"""A walk takes steps of this length, in units, so as not to pass a state."""
_MOST_STRIDES = 16
"""Further states are left to the other guesses."""
_SHORTENED = 4
"""Where it must, its steps are up to so many times shorter."""
_KEPT = 0.05
"""No update leaves less than this share of a density."""


def deflated_newton(corrector: Corrector, x: Owned, known: Sequence[Owned]) -> Owned | None:
    """A state near a root of R(x) ∏ (1 + 1/|x − known|²)."""
    equations, least, waited = corrector.equations, np.inf, 0
    comm, count, is_density = equations.comm, equations.species_count, ~equations.is_signed
    for _ in range(_MOST_ITERATIONS):
        if (update := corrector.newton_step(x)) is None:
            return None
        size = corrector.norm(Point(update, 0.0))
        weights = corrector.weights(update)
        sums = [
            [(corrector.weights(x - r) * (x - r)).sum(), (weights * (x - r)).sum()] for r in known
        ]
        squares, alongs = np.reshape(reduce(comm, sums), (-1, 2)).T
        if not math.isfinite(size) or not squares.all():
            return None
        # The deflated equations have the same Newton step, but for this factor.
        factor = 1 / (1 - np.sum(2 * alongs / (squares * (1 + squares))) or _CLOSE)
        if size < _CLOSE and abs(factor - 1) < _LONGEST:
            return x - update
        least, waited = min(least, size), (waited + 1) * (size >= least)
        extent, reach = corrector.reach(x), corrector.reach(update)
        if waited >= _PATIENCE or extent > _FURTHEST:
            return None
        factor *= min(1, _LONGEST * max(extent, 1) / (abs(factor) * reach or 1))
        floor, x = _KEPT * x[:count][is_density], x - factor * update
        x[:count][is_density] = np.maximum(x[:count][is_density], floor)
    return None


def walked(corrector: Corrector, x: Owned, mode: Owned) -> Owned | None:
    """Near the next state along a unit mode: the state is held ever further that way, and the rest
    of it left to settle, until it needs no holding."""
    stride, way = _STRIDE, mode
    for _ in range(_MOST_STRIDES):
        point = corrector.correct(Point(x + stride * way, 0.0), held=[mode])
        if point is None or corrector.is_negative(point.x):
            if (stride := stride / 2) < _STRIDE / _SHORTENED:
                return None
            continue
        way, x = (point.x - x) / stride, point.x
        if (update := corrector.newton_step(x)) is None:
            return None
        if -stride < corrector.product(Point(update, 0.0), Point(mode, 0.0)) < stride / 2:
            return x - update
    return None
