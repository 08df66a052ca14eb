"""Says where steps must stop, and what happens there, for all that moves through time."""

import bisect
import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fempop.arrays import Floats
from fempop.discretisation.spaces.placement import stretch_of
from fempop.discretisation.spaces.support import Support
from fempop.discretisation.system.equations import Equations
from fempop.expressions.tree import ZERO, Expr, free_parts, substitute, walk
from fempop.model.calendar import repeating_events
from fempop.model.events import Event
from fempop.model.model import Model
from fempop.scenario.settings import rounded_time
from fempop.solvers.stepping.forcing import Forcing, Input, resolution

SAME_TIME = 1e-12
"""Times that differ by less than this share differ by round-off."""
_SWITCH_WIDTH = 10
"""Switches and stops within so many times the resolution of one another are one."""
_SHORTEST_LIMIT = 1000
"""Over the resolution. Forcing that asks for shorter steps is as good as a jump."""
_UNSEEN_STEPS = 100
"""A term in UFL cannot be bounded, so one that depends on time gets at least so many steps."""
_ARITHMETIC = ("+", "-", "neg", "*", "where")
"""These make no pulse that is not in one of their arguments."""


class Leg(NamedTuple):
    """A stretch of time with no switch, event or output inside it."""

    start: float
    end: float
    first: float
    """The earliest time that is on this side of any switch at its start."""
    last: float
    """The same at its end."""
    events: tuple[Event, ...]
    """Those that are due at its end, in the scenario's order."""

    @property
    def follows_switch(self) -> bool:
        return self.first > self.start

    def inside(self, t: float) -> float:
        """The time at which to evaluate the equations, which round-off must not carry past a
        switch."""
        return min(max(t, self.first), self.last)


def events_due(events: Sequence[Event], after: float, t: float) -> tuple[Event, ...]:
    """Those with a time that is later than `after`, and has come by `t`."""
    return tuple(event for event in events if event.next_time(after) <= t * (1 + SAME_TIME))


class Timeline:
    """From `start` to `end`, which may be infinite. It is the same on every rank."""

    def __init__(
        self,
        forcing: Forcing,
        events: Sequence[Event],
        start: float,
        end: float,
        changes: Sequence[Floats] = (),
        max_step: float = math.inf,
    ) -> None:
        """The `changes` are the last instants before maps change."""
        self.start, self.end, self.events = start, end, events
        self._forcing, self._max_step = forcing, max_step
        self._span = end if math.isfinite(end) else 0.0
        found = [np.zeros((0, 2)), *(np.transpose([each, each]) for each in changes)]
        if start < end < math.inf:
            found.append(forcing.switches(start, end))
        before, after = np.sort(np.concatenate(found), axis=0).T
        before, after = before - self._resolution(before), after + self._resolution(after)
        is_apart = before[1:] > after[:-1] + _SWITCH_WIDTH * self._resolution(after[:-1])
        self._before: list[float] = [*before[:1].tolist(), *before[1:][is_apart].tolist()]
        self._after: list[float] = [*after[:-1][is_apart].tolist(), *after[-1:].tolist()]

    @classmethod
    def of(
        cls,
        equations: Equations,
        start: float,
        end: float,
        max_step: float = math.inf,
        events: Sequence[Event] | None = None,
    ) -> "Timeline":
        """At their present parameters. Any `events` stand for the model's. It is collective."""
        environment = equations.environment
        is_finite = start < end < math.inf
        changes = [each.changes(start, end) for each in environment.series.values() if is_finite]
        extras = [species.extra for species in equations.species]
        if is_finite and any("t" in term.names for term in extras if term is not None):
            max_step = min(max_step, (end - start) / _UNSEEN_STEPS)
        forcing = Forcing(_inputs(equations), environment.constants, equations.comm, end)
        events = equations.model.events if events is None else events
        return cls(forcing, events, start, end, changes, max_step)

    @classmethod
    def of_period(
        cls, equations: Equations, period: float, max_step: float = math.inf
    ) -> "Timeline":
        """From 0, with the events as they are once all have begun. It is collective."""
        return cls.of(equations, 0.0, period, max_step, repeating_events(equations.model, period))

    @classmethod
    def uniform(cls, model: Model, constants: Mapping[str, float], period: float) -> "Timeline":
        """One period of a model that is the same everywhere, with no boundary."""
        trees = [tree for species in model.species for _, tree in species.coefficients()]
        parts = _timed_parts(model, [*trees, *(field.source for field in model.fields)])
        inputs = [Input(part, {}) for part in parts]
        forcing = Forcing(inputs, constants, MPI.COMM_SELF, period)
        return cls(forcing, repeating_events(model, period), 0.0, period)

    def _resolution(self, t: Floats | float) -> Floats:
        return resolution(t, self._span)

    def leg(self, t: float, output: float = math.inf) -> Leg:
        """From `t` to the next stop, which is at the latest the time of the next `output`."""
        done, first = t * (1 + SAME_TIME), t
        number = bisect.bisect(self._before, t + _SWITCH_WIDTH * float(self._resolution(t)))
        if number and self._after[number - 1] > t * (1 - SAME_TIME):
            first = max(self._after[number - 1], math.nextafter(t, math.inf))
        end = min(output, self.end)
        event = min((event.next_time(done) for event in self.events), default=math.inf)
        end = last = event if event < end * (1 - SAME_TIME) else end
        if number < len(self._before) and self._before[number] < end:
            last, after = self._before[number], self._after[number]
            if after + _SWITCH_WIDTH * self._resolution(after) < end:
                end = _roundest(last, after)
        events = events_due(self.events, done, end) if math.isfinite(end) else ()
        return Leg(t, end, min(first, last), last, events)

    def legs(self, outputs: Sequence[float] = ()) -> Iterator[Leg]:
        """All of them, for increasing `outputs`."""
        t = self.start
        while t < self.end * (1 - SAME_TIME):
            number = bisect.bisect(outputs, t * (1 + SAME_TIME))
            yield (leg := self.leg(t, outputs[number] if number < len(outputs) else math.inf))
            t = leg.end

    @functools.cached_property
    def _limits(self) -> tuple[Floats, Floats, Floats]:
        """Times; and for a step that starts just before each, its latest end, and the most by which
        its length may exceed its start."""
        pairs = np.zeros((0, 2))
        if self.start < self.end < math.inf:
            spans = np.transpose([[self.start, *self._after], [*self._before, self.end]])
            spans = spans.clip(self.start, self.end)
            if (is_open := spans[:, 0] < spans[:, 1]).any():
                pairs = self._forcing.limits(spans[is_open])
        pairs = pairs[pairs[:, 1] - pairs[:, 0] > _SHORTEST_LIMIT * self._resolution(pairs[:, 1])]
        starts, ends = pairs[np.argsort(pairs[:, 0])].T
        latest = np.minimum.accumulate(np.append(ends, np.inf)[::-1])[::-1]
        # After a fast change steps only double, since a long one may have no stage in its tail.
        return starts, latest, np.minimum.accumulate(np.append(np.inf, ends - 2 * starts))

    def longest_step(self, t: float) -> float:
        """Within `time.max_step`, and too short to pass over a pulse. It is collective."""
        starts, latest, excess = self._limits
        number = np.searchsorted(starts, t, side="right")
        return float(min(self._max_step, latest[number] - t, t + excess[number]))

    def pieces(self, leg: Leg) -> list[tuple[float, float]]:
        """A leg in about the longest steps that are allowed. It is collective."""
        times = [leg.start]
        while (t := times[-1]) < leg.end:
            count = math.ceil((leg.end - t) / self.longest_step(t))
            times.append(t + (leg.end - t) / count if count > 1 else leg.end)
        return list(itertools.pairwise(times))

    def samples(self) -> list[float]:
        """Times that between them show every season, pulse and event. It is collective."""
        legs = list(self.legs())
        middles = [(start + end) / 2 for leg in legs for start, end in self.pieces(leg)]
        return [*middles, *(leg.end for leg in legs if leg.events)]


def _roundest(low: float, high: float) -> float:
    """The time between these that has the fewest digits, so that `t > 5` stops at 5."""
    middle = (low + high) / 2
    rounded = (float(f"{middle:.{digits}e}") for digits in range(14))
    return next((t for t in rounded if low <= t <= high), rounded_time(middle))


def _timed_parts(model: Model, trees: Sequence[Expr]) -> list[Expr]:
    """Those with no unknown. A function of both, as exp(−t² − u) is, is taken where they are 0."""
    absent = dict.fromkeys(model.unknowns, ZERO)
    mixed = [
        substitute(node, absent)
        for node in walk(trees)
        if node.op not in _ARITHMETIC and "t" in node.names and not node.names.isdisjoint(absent)
    ]
    return [part for part in (*free_parts(trees, model.unknowns), *mixed) if "t" in part.names]


def _inputs(equations: Equations) -> Iterator[Input]:
    """Boundary data are looked at only on their boundaries."""
    model, environment = equations.model, equations.environment
    inside = list(model.expressions())
    for condition in (each for species in model.species for each in species.conditions):
        inside.remove(condition.value)
        for part in _timed_parts(model, [condition.value]):
            where = Support(
                environment.sites, stretch_of(equations.space, condition.boundary)
            ).where
            arrays = {name: values[where] for name, values in environment.arrays.items()}
            if equations.comm.allreduce(len(environment.sites.dofs[where])):
                yield Input(part, arrays)
    yield from (Input(part, environment.arrays) for part in _timed_parts(model, inside))
