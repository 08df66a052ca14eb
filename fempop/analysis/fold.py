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

from fempop.analysis.corrector import Corrector, Point
from fempop.errors import InputError
from fempop.parallel import reduce

_FIRST, _LONGEST, _SHORTEST = 0.01, 0.04, 1e-6
_MOST_POINTS = 400


class FoldPoint(NamedTuple):
    x: NDArray[np.float64]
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
        corrector, equations = self._corrector, self._corrector.equations
        corrector.assign({self._second: at[2] * self._spans[1]})
        force, normal = equations.mass(self._mode), Point(self._mode, 0.0)
        x, h, pins = self._x + at[0] * self._mode, 0.0, corrector.pins(self._x)
        zeros = [0.0] * len(pins)
        for _ in range(10):
            point = Point(x, at[1])
            defect = corrector.residual(point) + h * force
            if not np.isfinite(reduce(equations.comm, defect.sum())):
                break
            system = corrector.bordered(point, pins, force, normal)
            if (update := system.solve(defect, [*zeros, 0.0], 1e-8)) is None:
                break
            x, h = x - update[0], h - update[1][-1]
            if corrector.product(Point(update[0], 0), Point(update[0], 0)) < 1e-20:
                if (slope := system.solve(0 * x, [*zeros, 1.0], 1e-10)) is None:
                    break
                return np.array([h, slope[1][-1]]), x, slope[0]
        raise _Lost

    def _gradient(self, at: NDArray) -> NDArray[np.float64]:
        values, steps = self._reduced(at)[0], np.diag([1e-4, 1e-6, 1e-6])
        columns = [(self._reduced(at + step)[0] - values) / step.sum() for step in steps]
        columns[0] = (columns[0] + (values - self._reduced(at - steps[0])[0]) / 1e-4) / 2
        return np.column_stack(columns)

    def _correct(self, guess: NDArray, gradient: NDArray, normal: NDArray) -> NDArray:
        matrix, at = np.vstack([gradient, normal]), guess
        values = self._reduced(at)[0]
        for _ in range(15):
            update = -np.linalg.solve(matrix, [*values, 0])
            at = at + update
            if np.abs(update).max() < 1e-9:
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
            heading, step = at - self._at, min(_LONGEST, 1.5 * step)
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

        share = brentq(lambda share: self._gradient(on_curve(share))[1, 0], 0, 1, xtol=1e-5)
        return self._point(on_curve(share), is_cusp=True)
