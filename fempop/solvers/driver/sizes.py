"""Where the driver's steps go: on a grid that is given, or as their errors allow."""

import bisect
import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from fempop.arrays import Floats, Owned
from fempop.discretisation.system.equations import Equations
from fempop.discretisation.system.seeding import Seeding
from fempop.scenario.settings import Settings
from fempop.solvers.driver.moves import Grid, Span, Stride
from fempop.solvers.driver.sdirk import ORDER, RARE
from fempop.solvers.operator import Operator
from fempop.solvers.scales import TINY, largest
from fempop.solvers.stepping.control import ErrorControl
from fempop.solvers.stepping.growth import Growth
from fempop.solvers.stepping.method import StepFailed
from fempop.solvers.stepping.timeline import SAME_TIME, Leg, Timeline

SOLVED = 1e-3
"""Stages are solved to this share of a step's tolerance, since the weights magnify their errors."""
_FEWEST_STEPS = 8
"""In all, since one long step can pass its own test by chance."""
_DOUBLES = 1 / 20
"""A step with this share of the allowed error can be twice as long."""
_PLANNED_EXCESS = 3
"""A step of an earlier run is kept up to this multiple of the allowed error, so that runs with
nearby parameters differ smoothly."""
_GROWTH_ALLOWANCE = 4
"""The method's error in exponential growth is so much less than BDF's that its steps can be this
many times longer."""
_MOST_FOLDINGS = 2
"""No step holds more e-foldings of a rare species. At 4 the method has a pole."""
_NOISE = 1e-9
"""The least relative error that is asked for, so that stages can be solved well below it."""
_SHORTEST = 2.0**-50
"""A share of the part of a leg that is done. A shorter step would not add to that."""
_BEGUN = 2.0**-20
"""At the start of a leg, that part counts as this."""


class Attempt(NamedTuple):
    """A step that is yet to be judged."""

    stride: Stride
    size: float
    error: Owned
    """By the embedded method."""
    operator: Operator | None
    """One that is near those of its stages."""


class Sizes(Protocol):
    tolerance: float
    """For the stages of the next step, in units."""

    def propose(self, number: int, leg: Leg, done: float, x: Owned) -> Span:
        """The next step from `x`, when a share of this leg is `done`."""

    def accepts(self, attempt: Attempt | None) -> bool:
        """None stands for a step that could not be solved. It raises `StepFailed` to give up."""


class Replay:
    """Takes the steps of a grid, whatever their errors."""

    def __init__(self, grid: Grid, rtol: float) -> None:
        self._spans, self.tolerance = {span[:2]: span for span in grid}, SOLVED * rtol

    def propose(self, number: int, leg: Leg, done: float, x: Owned) -> Span:
        if (number, done) not in self._spans:  # a parameter has changed the timeline's legs
            raise StepFailed
        return self._spans[number, done]

    def accepts(self, attempt: Attempt | None) -> bool:
        if attempt is None:
            raise StepFailed
        return True


class Adaptive:
    """Holds steps to the rules of a plain run. They halve and double, to share preconditioners."""

    def __init__(
        self,
        equations: Equations,
        settings: Settings,
        timeline: Timeline,
        x: Owned,
        planned: Grid = (),
        outputs: Sequence[float] = (),
    ) -> None:
        """It tries the `planned` steps first. The state is to be interpolated at any `outputs`."""
        self._equations, rtol = equations, settings.rtol
        self._timeline, self._outputs, self._rtol = timeline, outputs, rtol
        self._planned = {span[:2]: span for span in planned}
        self._growth = Growth(equations, Seeding(equations))
        self._growth.look_ahead(timeline.start, timeline.end, x)
        self._control = ErrorControl(equations, settings, self._largest(x), self._growth)
        self._control.noise = min(_NOISE, rtol)
        self._widest = self._wanted = (timeline.end - timeline.start) / _FEWEST_STEPS
        self.tolerance = SOLVED * rtol

    def _largest(self, x: Owned) -> Floats:
        return largest(self._equations.comm, x[: self._equations.species_count])

    def propose(self, number: int, leg: Leg, done: float, x: Owned) -> Span:
        length = leg.end - leg.start
        self._t = t = leg.start + done * length
        longest, planned = self._timeline.longest_step(t), self._planned.pop((number, done), None)
        if planned is not None and math.isfinite(longest):
            reach = longest + self._timeline.longest_step(t + longest)
            planned = planned if (planned.end - done) * length <= reach else None
        if planned is None:
            longest = min(longest, self._wanted, np.inf if done else self._first_step(leg.first, x))
            share = 2.0 ** math.floor(math.log2(min(longest / length, 1)) + SAME_TIME)
            while done % share:
                share /= 2
        span, self._is_planned = planned or Span(number, done, done + share), planned is not None
        self._size = (span.end - done) * length
        self._is_shortest = span.end - done <= _SHORTEST * max(done, _BEGUN)
        return span

    def _first_step(self, t: float, x: Owned) -> float:
        """Growth may have just begun, and a step far too long for it would show no sign of it."""
        sizes, fastest = self._largest(x), np.zeros((1, 1))
        for row, rates in self._growth.rates(t, x).items():
            is_rare = (x[row] != 0) & (np.abs(x[row]) < RARE * sizes[row])
            fastest = np.maximum(fastest, rates[is_rare].max(initial=0))
        return _MOST_FOLDINGS / float(largest(self._equations.comm, fastest)[0] + TINY)

    def accepts(self, attempt: Attempt | None) -> bool:
        size, excess = self._size, _PLANNED_EXCESS if self._is_planned else 1
        ratio = np.inf if attempt is None else self._error_ratio(attempt)
        if attempt is None or not ratio <= excess:
            if self._is_shortest:
                raise StepFailed
            self._wanted = size / (np.clip(ratio ** (1 / ORDER), 2, 8) if ratio < np.inf else 2)
            return False
        longest = self._growth_step(attempt)
        if size > excess ** (1 / ORDER) * longest and not self._is_shortest:
            self._wanted = min(longest, size / 2)
            return False
        # A step that something else has cut short says nothing against a longer one.
        wanted = max(2 * size, self._wanted) if ratio < _DOUBLES else size
        self._wanted = min(wanted, longest, self._widest)
        return True

    def _error_ratio(self, attempt: Attempt) -> float:
        """The error as a share of what is allowed."""
        (stride, size, error, operator), control = attempt, self._control
        start = stride.before
        before, after = self._largest(start), self._largest(stride.x)
        rates = self._largest(stride.x - start) / size
        control.allow_collapse(self._t, before, rates)
        allowed = control.tolerances(start, before, rates, size, np.ones(len(rates)))
        allowed = np.minimum(allowed, self._rtol * after + control.floor())
        if self._is_shortest:  # what starts from nothing at a jump has no relative accuracy
            allowed[before <= control.floor()] = np.inf
        share = min((allowed / stride.units[: len(allowed), 0])[after > 0], default=self._rtol)
        share = float(np.clip(share, control.noise, self._rtol))
        self.tolerance = max(SOLVED * share, control.noise / 100)
        filtered: Owned | None = error
        if operator is not None:  # a stiff part's error dies within the step
            load = operator.shift * self._equations.apply_mass(error)
            filtered = operator.solve(load, units=stride.units, atol=_DOUBLES * share / 4)
        if filtered is None:
            return np.inf
        with np.errstate(over="ignore"):
            ratio = (self._largest(filtered) / allowed).max()
        if bisect.bisect(self._outputs, self._t) < bisect.bisect_left(self._outputs, stride.t):
            # Between the ends of a step it has not yet died.
            errors = largest(self._equations.comm, error)
            errors[: len(allowed)] -= control.floor()
            ratio = max(ratio, (errors / stride.units[:, 0]).max() / self._rtol)
        return float(ratio)

    def _growth_step(self, attempt: Attempt) -> float:
        control, (stride, size, *_) = self._control, attempt
        new, t = np.abs(stride.x), stride.stages[-1].t
        longest = control.longest_step(t, stride.before, new, size, self._largest(new), ORDER)
        return min(_GROWTH_ALLOWANCE * longest, _MOST_FOLDINGS / (control.thin_growth.max() + TINY))
