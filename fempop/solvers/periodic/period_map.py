"""Carries a state, or a small disturbance of it, through one period.

Newton's method needs a map that is smooth, and its exact derivative. TS gives neither, since it
chooses its steps afresh and hides its stages. So this keeps one grid of steps, and takes them by
the L-stable SDIRK method of order 4 (Hairer and Wanner, 1996).
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fempop.arrays import Floats, Owned
from fempop.discretisation.discrete import DiscreteProblem
from fempop.discretisation.system.pulses import EventSlopes, assigned
from fempop.errors import InputError
from fempop.model.calendar import calendar
from fempop.model.events import Event
from fempop.solvers.operator import Operator
from fempop.solvers.options import Options
from fempop.solvers.replay import ReplaySolver
from fempop.solvers.scales import TINY, FieldScales, largest, natural_units
from fempop.solvers.stepping.forcing import Forcing
from fempop.solvers.stepping.method import StepFailed
from fempop.solvers.tail_growth import TailGrowth

_DIAGONAL, _TIMES = 1 / 4, (1 / 4, 3 / 4, 11 / 20, 1 / 2, 1)
_WEIGHTS = (
    (),
    (1 / 2,),
    (17 / 50, -1 / 25),
    (371 / 1360, -137 / 2720, 15 / 544),
    (25 / 24, -49 / 48, 125 / 16, -85 / 12),
)
_ERROR = (-3 / 16, -27 / 32, 25 / 32, 0, 1 / 4)
"""The method's weights, less those of its companion of order 3."""
_LONGEST, _SHORTEST = 1 / 8, 1e-10
"""Steps, as shares of the period."""
_FOLDINGS = 2
"""A step may hold so many e-foldings of a rare species. At 4 the method breaks down."""
_INSTANT = 1e-12
"""This share of the period keeps a time on its own side of a switch."""
_DOUBLES = 1 / 20
"""A step with this share of the allowed error can be twice as long."""
_SOLVED, _MOST_ITERATIONS, _SLOW = 1e-3, 20, 0.2
"""Stages are solved to this share of `rtol`. A Jacobian is renewed if it gains less than the
last."""
_MOST_KEPT = 6e7
"""Beyond so many matrix entries on a rank, a period's Jacobians are assembled for each use."""


class Span(NamedTuple):
    """One step, in shares of the period, with the event at its end."""

    start: float
    end: float
    event: Event | None = None


type Grid = tuple[Span, ...]


def halved(grid: Grid) -> Grid:
    middles = ((span, (span.start + span.end) / 2) for span in grid)
    return tuple(s for span, m in middles for s in (Span(span.start, m), span._replace(start=m)))


class _Stage(NamedTuple):
    t: float
    x: Owned
    shift: float


class Path:
    """The states of one period."""

    def __init__(self, x: Owned, period: float) -> None:
        self.period, self.times, self.states = period, [0.0], [x]
        """At an event there are two states: before it, and after."""
        self.spans: list[Span] = []
        self.stages: list[_Stage] = []
        self.solves: dict[int, Operator] = {}
        self.rate, self.before_events = np.zeros(x.shape), x
        """∂x/∂t, and the state, at the end but before any events there."""

    @property
    def grid(self) -> Grid:
        return tuple(self.spans)

    @property
    def end(self) -> Owned:
        return self.states[-1]


class PeriodMap:
    def __init__(self, problem: DiscreteProblem, options: Options) -> None:
        self.problem, self.equations, self.rtol = problem, problem.equations, problem.settings.rtol
        self._stages = ReplaySolver(self.equations, options, problem.settings.preconditioner)
        self._count, self._comm = self.equations.species_count, problem.comm
        self._entries = (
            max(problem.comm.allgather(len(problem.space.rows))) * self.equations.shape[0] ** 2
        )
        self._fields, self._tails = FieldScales(self.equations), TailGrowth(self.equations)
        self._event_slopes = EventSlopes(self.equations)

    def _legs(self, period: float, forcing: Forcing) -> Iterator[Span]:
        """The stretches between switches and events."""
        marks: list[tuple[float, Event | None]] = [
            (t / period, e) for t, e in calendar(self.problem.model, period)
        ]
        for switch in (*(jump / period for jump in forcing.jumps), 1.0):
            if all(abs(switch - share) > _SHORTEST for share, _ in [(0, None), *marks]):
                marks.append((switch, None))
        start = 0.0
        for end, event in sorted(marks, key=lambda mark: mark[0]):
            # Between two events at one time, a step of no length brings the fields up to date.
            yield Span(min(start, end - _SHORTEST), end, event)
            start = end

    def adapted(self, x: Owned, period: float, slack: float = 1) -> Path:
        """On a grid that suits this state, to `slack` times `rtol`.

        Its steps halve and double, to share preconditioners.
        """
        path, forcing = Path(x, period), Forcing(self.equations, 0.0, period)
        is_idle = not any(term.row < self._count for term in self.equations.terms)
        peaks = largest(self._comm, x[: self._count])
        for leg in self._legs(period, forcing):
            length = leg.end - leg.start
            widest = (
                1.0
                if is_idle
                else 2.0 ** -math.ceil(math.log2(max(length / _LONGEST, 1)) - _SHORTEST)
            )
            done, size = 0.0, widest
            while done < 1:
                start = leg.start + done * length
                span = (
                    leg._replace(start=start)
                    if done + size == 1
                    else Span(start, start + size * length)
                )
                ratio, taken = np.inf, None
                # A step of order 4 can follow twice the change that one of BDF is allowed.
                longest = 2 * forcing.longest_step(start * period)
                longest = min(
                    longest, _FOLDINGS * self._tails.folding_time(start * period, path.end)
                )
                if size * length * period <= longest or size < _SHORTEST:
                    with contextlib.suppress(StepFailed):
                        taken = self._step(path, span)
                        sizes = np.maximum(
                            largest(self._comm, taken[0][-1].x[: self._count]), _SOLVED * peaks
                        )
                        ratio = np.max(taken[-1]() / (slack * self.rtol * sizes + TINY))
                if taken is None or not ratio <= 1:
                    if (size := size / 2) * length < _SHORTEST**2:
                        raise StepFailed
                    continue
                self._accept(path, span, *taken[:-1])
                peaks, done = np.maximum(peaks, sizes), done + size
                if ratio < _DOUBLES and done % (2 * size) == 0:
                    size = min(2 * size, widest)
        return path

    def along(self, x: Owned, period: float, grid: Grid, like: Path | None = None) -> Path:
        """A path on the same grid that it is `like` gives good guesses. It raises `StepFailed`."""
        path = Path(x, period)
        for span in grid:
            self._accept(path, span, *self._step(path, span, like)[:-1])
        return path

    def _step(
        self, path: Path, span: Span, like: Path | None = None
    ) -> tuple[list[_Stage], list[Operator], Owned, Callable[[], Floats]]:
        """The stages, their solvers, the last rate, and what gives each species' error."""
        equations, x, period = self.equations, path.end, path.period
        step = (span.end - span.start) * period
        shift, stages, solves = 1 / (_DIAGONAL * step), list[_Stage](), list[Operator]()
        if not path.stages:
            self._fields.update(0.0, x)
        rates, rate = list[Owned](), path.rate if path.end is path.before_events else 0 * x
        units = self._units(x, _DIAGONAL * step * rate)
        solve = (
            path.solves.get(len(path.stages) - 1)
            if path.stages and path.stages[-1].shift == shift
            else None
        )
        for share, weights in zip(_TIMES, _WEIGHTS, strict=True):
            t = min(span.start * period + share * step, (span.end - _INSTANT) * period)
            known = x + step * sum(w * k for w, k in zip(weights, rates, strict=True))
            guess = known + rate / shift
            if like is not None:
                number = len(path.stages) + len(stages)
                ours, theirs = (
                    (stages[-1].x, like.stages[number - 1].x)
                    if stages
                    else (x, like.states[len(path.states) - 1])
                )
                guess = like.stages[number].x + (ours - theirs)
            stage = self._newton(_Stage(t, guess, shift), known, solve, units)
            solve = self._stages.at(*stage)
            rates.append(rate := shift * (stage.x - known))
            stages.append(stage)
            solves.append(solve)

        def errors() -> Floats:
            raw = step * np.tensordot(_ERROR, rates, 1)
            filtered = solves[-1].solve(
                shift * equations.apply_mass(raw), units=units, atol=_DOUBLES * self.rtol
            )
            if filtered is None:
                raise StepFailed
            return largest(self._comm, filtered[: self._count])

        return stages, solves, rate, errors

    def _units(self, *states: Owned) -> Floats:
        sizes = largest(self._comm, np.hstack(states)[: self._count])
        return self._fields(np.where(sizes > TINY, sizes, sizes.max() or 1))

    def _newton(self, stage: _Stage, known: Owned, solve: Operator | None, units: Floats) -> _Stage:
        equations, (t, x, shift), previous = self.equations, stage, np.inf
        tolerance, count = _SOLVED * self.rtol, self._count
        for _ in range(_MOST_ITERATIONS):
            defect = equations.residual(t, x)
            if not np.isfinite(largest(self._comm, defect)).all():  # as for √u, just below zero
                x[:count] = np.maximum(x[:count], equations.least)
                defect = equations.residual(t, x)
            defect += shift * equations.apply_mass(x - known)
            if not (defects := largest(self._comm, defect)).any():
                break
            solve = solve or self._stages.at(t, x, shift)
            if (update := solve.solve(defect, units=units, atol=tolerance)) is None:
                raise StepFailed
            update[(defects == 0) & (largest(self._comm, x) == 0)] = 0  # the absent stay absent
            x = x - update
            units = np.maximum(units, largest(self._comm, x)[:, None])
            size = largest(self._comm, update / units).max()
            if not size < 2 * previous:
                raise StepFailed
            if size * min(1, size / previous or 1) <= tolerance:
                break
            solve, previous = None if size > _SLOW * previous else solve, size
        else:
            raise StepFailed
        return _Stage(t, x, shift)

    def _accept(
        self, path: Path, span: Span, stages: list[_Stage], solves: list[Operator], rate: Owned
    ) -> None:
        if len(path.stages) * self._entries < _MOST_KEPT:
            path.solves |= dict(enumerate(solves, len(path.stages)))
        path.spans.append(span)
        path.stages += stages
        t, x = span.end * path.period, stages[-1].x
        path.times.append(t)
        path.states.append(x)
        if span.end - span.start > 2 * _SHORTEST:
            path.rate, path.before_events = rate, x
        if span.event is not None:
            x = x.copy()
            x[: self._count] = np.maximum(x[: self._count], self.equations.least)
            try:
                path.states.append(
                    self.problem.completed(t, assigned(self.equations, span.event, t, x))
                )
            except InputError:
                raise StepFailed from None
            path.times.append(t)

    def tangent(
        self, path: Path, v: Owned, before_events: bool = False, rtol: float = 0.0
    ) -> Owned:
        """What becomes of a small disturbance. With an `rtol`, it need be no more accurate."""
        equations, numbers = self.equations, itertools.count()
        units = natural_units(equations, path.states[0])
        rate, unmoved = 0 * v, v
        tolerance = max(_SOLVED * self.rtol, rtol / len(path.stages))
        for span in path.spans:
            step, rates = (span.end - span.start) * path.period, list[Owned]()
            error = tolerance * largest(self._comm, (v / units)[: self._count]).max()
            for weights, number in zip(_WEIGHTS, numbers, strict=False):
                stage = path.stages[number]
                solve = path.solves.get(number) or self._stages.at(*stage)
                if number * self._entries < _MOST_KEPT:
                    path.solves[number] = solve
                known = v + step * sum(w * k for w, k in zip(weights, rates, strict=True))
                load = stage.shift * equations.apply_mass(known)
                guess = known + rate / stage.shift
                if (new := solve.solve(load, units=units, atol=error, guess=guess)) is None:
                    raise StepFailed
                rates.append(rate := stage.shift * (new - known))
                last = new
            v = last
            unmoved = v if span.end - span.start > 2 * _SHORTEST else unmoved
            if span.event is not None or span.end - span.start <= 2 * _SHORTEST:
                rate = 0 * v
            if span.event is not None:
                v = self._event_slopes(span.event, span.end * path.period, stage.x, v[None])[0]
        return unmoved if before_events else v

    def close(self) -> None:
        self._stages.close()
