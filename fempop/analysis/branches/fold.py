"""Follows a fold as a second parameter varies, and finds the cusps on its way.

Near a fold, the steady equations reduce to one: h(a, p, q) = 0, where a measures the state along
the critical mode and h is the force that would hold it there. Folds are the curve h = ∂h/∂a = 0 in
these three variables, and at a cusp ∂²h/∂a² = 0 too.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

from fempop.analysis.branches.corrector import Corrector, Point
from fempop.arrays import Owned
from fempop.errors import InputError

_FIRST, _LONGEST, _SHORTEST, _GROWTH = 0.01, 0.04, 1e-6, 1.5
"""Steps along the curve, as shares of the parameters' ranges, and the factor by which they grow."""
_MOST_POINTS = 400
"""Enough to cross the box sixteen times."""
_MODE_DIFFERENCE, _PARAMETER_DIFFERENCE = 1e-4, 1e-6
"""The first is for a central difference, and the second for one-sided ones."""
_MOST_ITERATIONS, _CONVERGED = 15, 1e-9
"""Broyden's method takes about twice as many iterations as Newton's."""
_CUSP_TOLERANCE = 1e-5
"""As a share of a step. At a cusp the parameters' errors are of second order in this."""


class FoldPoint(NamedTuple):
    x: Owned
    p: float
    q: float
    is_cusp: bool


class _Lost(Exception):
    """An iteration failed."""


class FoldCurve:
    """Iterate over it for its points, in the parameters' own units; `stopped` says why it ended."""

    def __init__(
        self,
        corrector: Corrector,
        start: Point,
        mode: Point,
        second: str,
        box: NDArray,
        q: float,
        side: int,
    ) -> None:
        """`box` has the bounds of both parameters as its rows. The second starts at `q`."""
        self._corrector, self._second, self._side = corrector, second, side
        self._spans = np.array([corrector.span, np.ptp(box[1])])
        self._box = box / self._spans[:, None]
        self._x, self._mode = start.x, mode.x
        self._at = np.array([0.0, start.p, q / self._spans[1]])
        self.stopped = f"it has {_MOST_POINTS} points, the most allowed"

    def _reduced(self, at: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """(h, ∂h/∂a), the state, and its derivative with respect to a."""
        self._corrector.analyser.problem.set_parameters({self._second: at[2] * self._spans[1]})
        held = self._corrector.hold(Point(self._x + at[0] * self._mode, at[1]), self._mode)
        if held is None:
            raise _Lost
        return np.array([held.force, held.force_slope]), held.x, held.x_slope

    def _gradient(self, at: NDArray) -> NDArray[np.float64]:
        values, steps = (
            self._reduced(at)[0],
            np.diag([_MODE_DIFFERENCE, *[_PARAMETER_DIFFERENCE] * 2]),
        )
        columns = [(self._reduced(at + step)[0] - values) / step.sum() for step in steps]
        columns[0] = (
            columns[0] + (values - self._reduced(at - steps[0])[0]) / _MODE_DIFFERENCE
        ) / 2
        return np.column_stack(columns)

    def _correct(self, guess: NDArray, gradient: NDArray, normal: NDArray) -> NDArray:
        matrix, at = np.vstack([gradient, normal]), guess
        values = self._reduced(at)[0]
        for _ in range(_MOST_ITERATIONS):
            update = -np.linalg.solve(matrix, [*values, 0])
            at = at + update
            if np.abs(update).max() < _CONVERGED:
                return at
            if np.abs(at - guess).max() > _LONGEST:
                break
            values = self._reduced(at)[0]
            matrix[:2] += np.outer(values, update) / (update @ update)  # Broyden's update
        raise _Lost

    def _point(self, at: NDArray, is_cusp: bool = False) -> FoldPoint:
        p, q = at[1:] * self._spans
        return FoldPoint(self._reduced(at)[1], float(p), float(q), is_cusp)

    def __iter__(self) -> Iterator[FoldPoint]:
        try:
            yield from self._follow()
        except (_Lost, InputError, np.linalg.LinAlgError):
            self.stopped = "Newton's method fails however short the step"

    def _follow(self) -> Iterator[FoldPoint]:
        heading, step = np.array([0.0, 0.0, self._side]), _FIRST
        yield self._point(self._at)
        for _ in range(_MOST_POINTS):
            gradient = self._gradient(self._at)
            tangent = np.cross(*gradient)
            tangent *= (np.sign(tangent @ heading) or self._side) / np.linalg.norm(tangent)
            at, step, at_edge = self._advance(gradient, tangent, step)
            if gradient[1, 0] * self._gradient(at)[1, 0] < 0:
                yield self._cusp(at, gradient)
            _, x, mode = self._reduced(at)
            if self._corrector.is_negative(x):
                self.stopped = "a density becomes negative"
                return
            yield self._point(at)
            if at_edge:
                self.stopped = "it reaches the end of the range"
                return
            heading, step = at - self._at, min(_LONGEST, _GROWTH * step)
            self._corrector.rescale(x)
            self._x, self._mode = x, self._corrector.unit(Point(mode, 0.0)).x
            self._at = np.array([0.0, *at[1:]])

    def _advance(
        self, gradient: NDArray, tangent: NDArray, step: float
    ) -> tuple[NDArray, float, bool]:
        edges = np.where(tangent[1:] > 0, self._box[:, 1], self._box[:, 0])
        with np.errstate(all="ignore"):
            room = np.nan_to_num(np.abs((edges - self._at[1:]) / tangent[1:]), nan=np.inf)
        while step > _SHORTEST:
            at_edge = room.min() <= step
            normal = np.eye(3)[1 + room.argmin()] if at_edge else tangent
            try:
                return (
                    self._correct(self._at + min(step, room.min()) * tangent, gradient, normal),
                    step,
                    at_edge,
                )
            except _Lost:
                step /= 2
        raise _Lost

    def _cusp(self, beyond: NDArray, gradient: NDArray) -> FoldPoint:
        chord = beyond - self._at

        def on_curve(share: float) -> NDArray:
            return self._correct(self._at + share * chord, gradient, chord)

        share = brentq(
            lambda share: self._gradient(on_curve(share))[1, 0], 0, 1, xtol=_CUSP_TOLERANCE
        )
        return self._point(on_curve(share), is_cusp=True)
