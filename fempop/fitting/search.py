"""Maximises a likelihood within bounds, by Fisher scoring in SciPy's trust region."""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares, lsq_linear

from fempop.arrays import Floats, Mask
from fempop.errors import InputError, SolverError
from fempop.fitting.likelihood import Likelihood

_FAR_SLACK = 30
"""Far from the optimum, runs have so many times the tolerance."""
_FAR_GAIN = 0.5
"""That stage ends when a full step would gain less than this in log-likelihood."""
_LAST_GAIN = 1e-4
"""The same for the last stage. The optimum is then within 0.015 standard errors."""
_CONVERGED = 0.05
"""A search that stalls is still at the optimum if a step would gain less than this."""
_LEAST_STEP = 1e-7
"""Or if it would move less than this share of a range, as with data that have no noise."""
_FIRST_RADIUS = 0.15
"""Of the trust region, as a share of each range."""
_MOST_TRIALS = 60
"""A climb that needs more is better begun afresh, with a new trust region."""
_RESTARTS = 3
"""That is done so often, while it still gains."""
_RIDGE = 1e-10
"""This share of each parameter's information, and as much absolutely, keeps the matrix
invertible."""
_HEADROOM = 1e3
"""The misfit is measured from a log-likelihood so far out of reach that it stays positive."""
_ROUGH_STEP = 1e-3
"""With loose runs, a step below this share of a range that gains nothing ends the stage."""
_ON_PROFILE = 2e-3
"""The gain at which a point on a profile is good enough."""
_INSIDE = 1e-9
"""The method must start strictly within the bounds."""

type Objective = Callable[[Floats, float], Likelihood]
"""Takes a point, and the slack in the tolerance."""


class Optimum(NamedTuple):
    point: Floats
    likelihood: Likelihood
    is_converged: bool


class _Done(Exception):
    pass


def _as_squares(found: Likelihood, free: Mask) -> tuple[Floats, Floats]:
    """The J and r for which JᵀJ is the information, and −Jᵀr the gradient."""
    information = found.information[np.ix_(free, free)]
    root = np.linalg.cholesky(information + np.diag(_RIDGE * (1 + np.diag(information)))).T
    return root, -np.linalg.solve(root.T, found.gradient[free])


def scoring_step(point: Floats, found: Likelihood, free: Mask) -> tuple[Floats, float]:
    """The best step within the bounds by the quadratic model, and what it would gain."""
    root, residual = _as_squares(found, free)
    sizes, step = np.linalg.norm(root, axis=0), np.zeros(len(point))
    bounds = (-point[free] * sizes, (1 - point[free]) * sizes)
    step[free] = lsq_linear(root / sizes, -residual, bounds, method="bvls").x / sizes
    return step, float(found.gradient @ step - step @ found.information @ step / 2)


class Search:
    """A trial at which the model fails only shortens the step."""

    def __init__(
        self, objective: Objective, improved: Callable[[Floats], None] | None = None
    ) -> None:
        self._objective, self._improved, self.failures = objective, improved, 0

    def maximise(self, start: Floats, free: Mask | None = None, is_near: bool = False) -> Optimum:
        """It raises if the model fails at the start itself."""
        free = np.ones(len(start), dtype=bool) if free is None else free
        point = np.where(free, start.clip(_INSIDE, 1 - _INSIDE), start)
        for slack, enough in ((_FAR_SLACK, _FAR_GAIN), (1, _LAST_GAIN))[is_near:]:
            self._best = (point, self._checked(point, slack))
            for _ in range(_RESTARTS if slack == 1 else 1):
                before = self._best[1].value
                with contextlib.suppress(_Done):
                    self._climb(free, slack, _ON_PROFILE if is_near else enough)
                    if self._best[1].value > before + _CONVERGED:
                        continue
                break
            point = self._best[0]
        return Optimum(*self._best, self._is_there(free, _CONVERGED))

    def _checked(self, point: Floats, slack: float) -> Likelihood:
        found = self._objective(point, slack)
        if not np.isfinite([found.value, *found.gradient, *found.information.ravel()]).all():
            raise SolverError("the likelihood or its gradient is not finite.")
        return found

    def _is_there(self, free: Mask, enough: float) -> bool:
        if not free.any():
            return True
        step, gain = scoring_step(*self._best, free)
        return gain < enough or np.abs(step).max() < _LEAST_STEP

    def _climb(self, free: Mask, slack: float, enough: float) -> None:
        """`least_squares` uses its residuals only through their sum of squares, JᵀJ and Jᵀr. So it
        is given ones for which those are the misfit, the information and the gradient."""
        origin, first = self._best
        if self._is_there(free, enough):
            raise _Done
        ceiling = first.value + _HEADROOM * (
            abs(first.value) + np.sum(_as_squares(first, free)[1] ** 2) + _HEADROOM
        )
        latest: list[Floats] = []

        def residuals(move: Floats) -> Floats:
            point = origin.copy()
            point[free] += _FIRST_RADIUS * move
            try:
                found = self._checked(point.clip(0, 1), slack) if move.any() else first
                root, residual = _as_squares(found, free)
            except (SolverError, InputError, np.linalg.LinAlgError):
                self.failures += 1
                return np.full(len(move) + 1, np.nan)
            if found.value > self._best[1].value:
                self._best = (point, found)
                if self._improved is not None:
                    self._improved(point)
                if self._is_there(free, enough):
                    raise _Done
            elif move.any() and slack > 1 and np.abs(point - self._best[0]).max() < _ROUGH_STEP:
                raise _Done  # what is left to gain is below the error of these runs
            latest[:] = [np.vstack([root * _FIRST_RADIUS, 0 * move])]
            rest = 2 * (ceiling - found.value) - residual @ residual
            if rest < 0:  # its gradient is far too steep for this offset
                return np.full(len(move) + 1, np.nan)
            return np.append(residual, math.sqrt(rest))

        bounds = (-origin[free] / _FIRST_RADIUS, (1 - origin[free]) / _FIRST_RADIUS)
        options = {"ftol": None, "gtol": None, "xtol": _LEAST_STEP, "max_nfev": _MOST_TRIALS}
        least_squares(residuals, np.zeros(free.sum()), lambda _: latest[0], bounds, **options)
