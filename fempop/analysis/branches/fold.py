"""Follows a fold as a second parameter varies, and finds the cusps on its way.

Near a fold, the steady equations reduce to one: h(a, p, q) = 0, where a measures the state along
the critical mode and h is the force that would hold it there. Folds are the curve h = ∂h/∂a = 0 in
these three variables, and at a cusp ∂²h/∂a² = 0 too.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fempop.analysis.branches.corrector import Corrector, Held, Point
from fempop.analysis.branches.follower import HALVE, Advance, Follower, NotFound, StepLimits, locate
from fempop.arrays import Owned
from fempop.errors import InputError

_FIRST = 0.01
"""The first step along the curve."""
_STEPS = StepLimits(longest=0.04, shortest=1e-6, growth=1.5, most=400)
"""As shares of the parameters' ranges. So many cross the box sixteen times."""
_MODE_DIFFERENCE = 1e-4
"""For a central difference, whose error is of second order."""
_PARAMETER_DIFFERENCE = 1e-6
"""For a one-sided one."""
_MOST_ITERATIONS = 15
"""Broyden's method takes about twice as many iterations as Newton's."""
_CONVERGED = 1e-9
"""A smaller update is the error of the solves that give h."""
_CUSP_TOLERANCE = 1e-5
"""As a share of a step. At a cusp the parameters' errors are of second order in this."""


class FoldPoint(NamedTuple):
    x: Owned
    p: float
    q: float
    is_cusp: bool


class _Fold(NamedTuple):
    x: Owned
    mode: Owned
    """Near this fold, a is measured from `x` along it."""
    at: NDArray
    """a and the two scaled parameters. On the curve, a is that from the fold before."""
    gradient: NDArray = np.zeros((2, 3))
    """Of h and ∂h/∂a."""

    @property
    def origin(self) -> NDArray:
        return self.at * [0, 1, 1]


class FoldCurve(Follower):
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
        super().__init__(_STEPS)
        self._corrector, self._second, self._side = corrector, second, side
        self._spans = np.array([corrector.span, np.ptp(box[1])])
        self._box = box / self._spans[:, None]
        self._start = _Fold(start.x, mode.x, np.array([0, start.p, q / self._spans[1]]))

    def _held(self, near: _Fold, at: NDArray) -> Held:
        self._corrector.analyser.problem.set_parameters({self._second: at[2] * self._spans[1]})
        held = self._corrector.hold(Point(near.x + at[0] * near.mode, at[1]), near.mode)
        if held is None:
            raise NotFound
        return held

    def _reduced(self, near: _Fold, at: NDArray) -> NDArray:
        held = self._held(near, at)
        return np.array([held.force, held.force_slope])

    def _fold(self, near: _Fold, at: NDArray) -> _Fold:
        """The one at this place on the curve."""
        held = self._held(near, at)
        fold = near._replace(x=held.x, mode=self._corrector.unit(Point(held.x_slope, 0)).x, at=at)
        steps = np.diag([_MODE_DIFFERENCE, _PARAMETER_DIFFERENCE, _PARAMETER_DIFFERENCE])
        ahead = np.array([self._reduced(fold, fold.origin + step) for step in steps])
        middle, back = (self._reduced(fold, fold.origin - n * steps[0]) for n in (0, 1))
        slopes = (ahead - [back, middle, middle]).T / (steps.diagonal() * [2, 1, 1])
        return fold._replace(gradient=slopes)

    def _correct(self, near: _Fold, step: NDArray, normal: NDArray) -> _Fold:
        matrix, guess = np.vstack([near.gradient, normal]), near.origin + step
        at, values = guess, self._reduced(near, guess)
        for _ in range(_MOST_ITERATIONS):
            update = -np.linalg.solve(matrix, [*values, 0])
            at = at + update
            if np.abs(update).max() < _CONVERGED:
                return self._fold(near, at)
            if np.abs(at - guess).max() > _STEPS.longest:
                break
            values = self._reduced(near, at)
            matrix[:2] += np.outer(values, update) / (update @ update)  # Broyden's update
        raise NotFound

    def _point(self, fold: _Fold, is_cusp: bool = False) -> FoldPoint:
        p, q = fold.at[1:] * self._spans
        return FoldPoint(fold.x, float(p), float(q), is_cusp)

    def __iter__(self) -> Iterator[FoldPoint]:
        try:
            start = self._fold(self._start, self._start.at)
            yield self._point(start)
            for here, there in self.walk(self._attempt, start, _FIRST):
                if here.gradient[1, 0] * there.gradient[1, 0] < 0:
                    yield self._point(self._cusp(here, there), is_cusp=True)
                if self._corrector.is_negative(there.x):
                    self.stopped = "a density becomes negative"
                    return
                yield self._point(there)
                self._corrector.rescale(there.x)
        except (NotFound, InputError, np.linalg.LinAlgError):
            self.stall()

    def _attempt(self, before: _Fold | None, here: _Fold, step: float) -> Advance[_Fold] | float:
        heading = [0, 0, self._side] if before is None else here.at - before.origin
        tangent = np.cross(*here.gradient)
        tangent *= (np.sign(tangent @ heading) or self._side) / np.linalg.norm(tangent)
        edges = np.where(tangent[1:] > 0, self._box[:, 1], self._box[:, 0])
        with np.errstate(all="ignore"):
            room = np.nan_to_num(np.abs((edges - here.at[1:]) / tangent[1:]), nan=np.inf)
        at_edge = room.min() <= step
        normal = np.eye(3)[1 + room.argmin()] if at_edge else tangent
        try:
            return Advance(self._correct(here, min(step, room.min()) * tangent, normal), at_edge)
        except NotFound:
            return HALVE

    def _cusp(self, here: _Fold, there: _Fold) -> _Fold:
        chord = there.at - here.origin
        found = locate(
            lambda fold: fold.gradient[1, 0],
            (here, there),
            lambda share: self._correct(here, share * chord, chord),
            _CUSP_TOLERANCE,
        )
        if found.jump is not None:
            raise NotFound
        return found.state
