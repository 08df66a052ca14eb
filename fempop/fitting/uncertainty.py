"""Standard errors, and intervals from the curvature of the likelihood or from its profiles."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from fempop.arrays import Floats
from fempop.errors import InputError, SolverError
from fempop.fitting.observations import Observations
from fempop.fitting.search import Optimum, Search

LEVEL = 0.95
_SINGULAR = 1e-9
"""Of the information as a matrix of correlations, an eigenvalue below this is zero."""
_INVOLVED = 1e-3
"""A parameter takes part in a direction if it makes up this share of that."""
_UNIFORM = 12
"""The information in knowing only that a parameter lies within its range."""
_STRIDES = 3
"""A profile aims to reach its end in so many steps."""
_CLOSE = 0.02
"""It locates that to within so many standard errors."""
_MOST_POINTS = 14
"""Each point is a search, so a side has no more than these."""
_LONGEST = 0.2
"""No step is longer than this share of the range, or the next search would start too far off."""


class Curvature:
    """What the information at the optimum says, on the scale of the search.

    An estimated spread is too small by the parameters that were fitted, and is itself uncertain. So
    this uses Student's t, as least squares does.
    """

    def __init__(self, information: Floats, tables: Sequence[Observations]) -> None:
        count = len(information)
        rows = sum(len(each.values) for each in tables if each.is_scale_estimated)
        freedom = max(rows - count, 1) if rows else math.inf
        self.quantile = float(stats.t.ppf((1 + LEVEL) / 2, freedom))
        self.drop = (
            rows * math.log1p(self.quantile**2 / freedom) / 2 if rows else self.quantile**2 / 2
        )
        """How far the log-likelihood falls at the ends of an interval."""
        information = information * (min(freedom / rows, 1) if rows else 1)
        sizes = np.sqrt(np.diag(information))
        sizes = np.where(sizes > 0, sizes, 1)
        values, vectors = np.linalg.eigh(information / np.outer(sizes, sizes))
        is_flat = values < _SINGULAR
        self.is_unknown = (vectors[:, is_flat] ** 2).sum(axis=1) > _INVOLVED
        """Marks the parameters that can change, alone or with others, at no cost."""
        kept = vectors[:, ~is_flat] / sizes[:, None]
        self.covariance = kept / values[~is_flat] @ kept.T
        self.errors = np.where(self.is_unknown, np.inf, np.sqrt(np.diag(self.covariance)))
        self.bounded = np.linalg.inv(information + _UNIFORM * np.eye(count))
        """The covariance, given that the parameters lie within their ranges."""

    @property
    def correlations(self) -> Floats:
        with np.errstate(all="ignore"):
            found = self.covariance / np.outer(self.errors, self.errors)
        return np.where(self.is_unknown | self.is_unknown[:, None], np.nan, found)


class LikelihoodProfile(NamedTuple):
    """One side of a parameter's."""

    points: list[list[float]]
    values: list[float]
    """The greatest log-likelihood at each."""
    end: float
    """Where it falls out of the interval; or else the bound, or the last place that could be
    solved."""
    is_closed: bool


def profile(
    search: Search, best: Optimum, curvature: Curvature, index: int, side: int
) -> LikelihoodProfile:
    """It steps in the root of the fall in log-likelihood, which is nearly linear in the
    parameter."""
    goal, free = math.sqrt(2 * curvature.drop), np.arange(len(best.point)) != index
    path = [(0.0, 0.0, best.point, best.likelihood.value)]
    room, way = (
        side * ((side > 0) - best.point[index]),
        side * curvature.bounded[index] / curvature.bounded[index, index],
    )
    slope, barrier = 1 / math.sqrt(curvature.bounded[index, index]), math.inf
    for _ in range(_MOST_POINTS):
        inside = [each for each in path if each[1] < goal]
        last, beyond = inside[-1], next((each for each in path if each[1] >= goal), None)
        if beyond is not None:
            last = [each for each in path if each[0] < beyond[0]][-1]
            share = (goal - last[1]) / (beyond[1] - last[1])
            distance, guess = (
                last[0] + share * (beyond[0] - last[0]),
                last[2] + share * (beyond[2] - last[2]),
            )
            if min(goal - last[1], beyond[1] - goal) < _CLOSE:
                break
        elif last[0] >= room:
            break
        else:
            left = goal + _CLOSE / 2 - last[1]
            stride = left / max(round(left / goal * _STRIDES), 1)
            distance = min(last[0] + min(stride / slope, _LONGEST), room, (last[0] + barrier) / 2)
            guess = last[2] + (distance - last[0]) * way
        try:
            found = search.maximise(guess.clip(0, 1), free, is_near=True)
        except (SolverError, InputError):
            if beyond is not None:
                break
            barrier = distance
            continue
        root = math.sqrt(2 * max(best.likelihood.value - found.likelihood.value, 0))
        path = sorted(
            [*path, (distance, root, found.point, found.likelihood.value)], key=lambda each: each[0]
        )
        way = (found.point - last[2]) / (distance - last[0])
        slope = max((root - last[1]) / (distance - last[0]), slope / _STRIDES)
    out = next((n for n, each in enumerate(path) if each[1] >= goal), None)
    end = (
        path[-1][0]
        if out is None
        else float(
            np.interp(goal, *zip(*(each[1::-1] for each in path[out - 1 : out + 1]), strict=True))
        )
    )
    return LikelihoodProfile(
        [each[2].tolist() for each in path[1:]],
        [each[3] for each in path[1:]],
        float(best.point[index] + side * end),
        out is not None,
    )
