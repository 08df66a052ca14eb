"""Signs that eigenvalues crossed the axis within a step, though the count of unstable ones hides
it."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from fempop.analysis.branches.corrector import Corrector, Point
from fempop.analysis.stability.analyser import Stability
from fempop.arrays import Floats, Owned
from fempop.parallel import reduce

_NEW = 1e-3
"""A mode adds a direction if this share of it is left when the others are taken out."""
_INSIDE = 0.7
"""One space of modes lies in another if the cosines of the angles between them are above this."""
_NEAR_ZERO = 0.5
"""A peak of growth is looked at if it is nearer to zero than this share of the step's ends."""
_INTERIOR = 0.1
"""One within this share of the step from an end has as good as been seen."""


def span(corrector: Corrector, modes: Sequence[np.ndarray]) -> list[Owned]:
    """Real, orthonormal states that span these modes."""
    basis: list[Point] = []
    for mode in modes:
        parts = [Point(mode.real, 0.0), Point(mode.imag, 0.0)]
        size = max(map(corrector.norm, parts))
        for part in sorted(parts, key=corrector.norm, reverse=True):
            for other in basis:
                part = part.plus(-corrector.product(part, other), other)
            if corrector.norm(part) > _NEW * size:
                basis.append(corrector.unit(part))
    return [each.x for each in basis]


def unstable_modes(stability: Stability) -> list[np.ndarray]:
    growing = (stability.eigenvalues[n] for n in stability.non_neutral[: stability.unstable_count])
    return [each.mode() for each in growing]


def are_nested(
    corrector: Corrector, first: Sequence[np.ndarray], second: Sequence[np.ndarray]
) -> bool:
    """Whether the fewer modes lie among the more. If not, one went up as another came down."""
    if not first or not second:
        return True
    rows, columns = span(corrector, first), span(corrector, second)
    products = [[(weights * b).sum() for b in columns] for weights in map(corrector.weights, rows)]
    return bool(scipy.linalg.svdvals(reduce(corrector.equations.comm, products)).min() > _INSIDE)


def growth_rates(stability: Stability) -> Floats:
    return np.array([stability.eigenvalues[n].growth for n in stability.non_neutral])


def hidden_peak(lengths: tuple[float, float], rates: Sequence[Floats]) -> float | None:
    """The share of the second step at which a growth rate may have passed zero and come back.

    It looks at the parabola through each rate's values at the ends of two steps of these lengths.
    """
    count = min(map(len, rates))
    before, here, there = (each[:count] for each in rates)
    back = lengths[0] / lengths[1]
    bends = ((there - here) + (before - here) / back) / (1 + back)
    slopes = there - here - bends
    with np.errstate(all="ignore"):
        shares = -slopes / (2 * bends)
        peaks = (here + slopes * shares / 2) * np.sign(here)
    is_near = (peaks < _NEAR_ZERO * np.minimum(np.abs(here), np.abs(there))) & (
        np.abs(shares - 0.5) < 0.5 - _INTERIOR
    )
    suspects = (here * there > 0) & (shares > 0) & (shares < 1) & ((peaks < 0) | is_near)
    return float(shares[suspects].min()) if suspects.any() else None
