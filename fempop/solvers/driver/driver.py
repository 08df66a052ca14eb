"""Carries a state along a timeline, and any tangents after it."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fempop.arrays import Floats, Owned
from fempop.discretisation.discrete import DiscreteProblem
from fempop.discretisation.system.pulses import EventSlopes, assigned
from fempop.discretisation.system.seeding import Seeding
from fempop.model.events import Event
from fempop.solvers.driver.moves import Jump, Move, Span, Stride
from fempop.solvers.driver.sdirk import DIAGONAL, TIMES, Sdirk, Stage, embedded_error
from fempop.solvers.driver.sensitivities import Sensitivities
from fempop.solvers.driver.sizes import Attempt, Sizes
from fempop.solvers.options import Options
from fempop.solvers.replay import ReplaySolver
from fempop.solvers.scales import SMALLEST, FieldScales, largest
from fempop.solvers.stepping.limiter import Limiter
from fempop.solvers.stepping.method import Step, StepFailed
from fempop.solvers.stepping.timeline import Leg, Timeline, events_due
from fempop.solvers.tails import Tails

_INSTANT = 1e-14
"""In a stage that lasts this share of the timeline, the fields follow and no species moves."""


class Tangents(NamedTuple):
    """Stacks of small changes to a state, and of their rates of change."""

    values: Floats
    rates: Floats


class Driver:
    """It handles the events that come at given times, and no others."""

    def __init__(self, problem: DiscreteProblem, options: Options) -> None:
        self.problem, self.equations = problem, problem.equations
        self._solver = ReplaySolver(self.equations, options, problem.settings.preconditioner)
        self._sdirk, self._count = Sdirk(self._solver), self.equations.species_count
        self._fields, self._event_slopes = FieldScales(self.equations), EventSlopes(self.equations)
        self.is_idle = not any(term.row < self._count for term in self.equations.terms)
        """Whether nothing happens between events."""

    def moves(
        self,
        x: Owned,
        timeline: Timeline,
        sizes: Sizes,
        limiter: Limiter,
        stops: Sequence[float] = (),
        similar: Mapping[Span, Stride] | None = None,
    ) -> Iterator[Move]:
        """Each move from the state `x`, as it is made. Steps end at the `stops` too.

        The steps of a `similar` run give good guesses. It raises `StepFailed`, or `InputError` if
        the model has no meaning at a state.
        """
        equations, start = self.equations, timeline.start
        tails = Tails(equations, Seeding(equations), self.problem.settings.rtol)
        last: Move = self._jump(start, x, None, tails, instant := _INSTANT * (timeline.end or 1))
        limiter.restart(equations, last.x)

        def jumps(t: float, events: Sequence[Event | None]) -> Iterator[Move]:
            nonlocal last
            for event in events:
                last = self._jump(t, last.x, event, tails, instant)
                limiter.restart(equations, last.x)
                yield last

        def strides(number: int, leg: Leg) -> Iterator[Move]:
            nonlocal last
            done = 0.0
            while done < 1:
                span = sizes.propose(number, leg, done, last.x)
                guide = similar.get(span) if similar else None
                attempt = self._attempt(last, leg, span, tails, sizes.tolerance, guide)
                if sizes.accepts(attempt) and attempt is not None:
                    last, done = self._limited(attempt, limiter), span.end
                    yield last

        yield last
        yield from jumps(start, events_due(timeline.events, np.nextafter(start, -1), start))
        for number, leg in enumerate(timeline.legs(stops)):
            if leg.follows_switch:
                yield from jumps(leg.first, [None])
            if self.is_idle:
                still, units = last.x, last.units
                yield Stride(leg.end, still, 0 * still, still, Span(number, 0, 1), [], units)
            else:
                yield from strides(number, leg)
            # An event must see fields that are exact, even in a tail, and are of its own time.
            if equations.time_dependent if self.is_idle else leg.events or leg.last < leg.end:
                yield from jumps(leg.end, [None])
            yield from jumps(leg.end, leg.events)

    def _units(self, *states: Owned) -> Floats:
        sizes = largest(self.problem.comm, np.hstack(states)[: self._count])
        return self._fields(np.where(sizes > 0, sizes, sizes.max() or 1).clip(SMALLEST))

    def _look_for_tails(self, x: Owned, tails: Tails) -> None:
        tails.update(x, self._solver.factorised or self._solver.preconditioner.is_exact)
        self._solver.keep_tails(tails.groups)

    def _jump(self, t: float, x: Owned, event: Event | None, tails: Tails, instant: float) -> Jump:
        after = x if event is None else assigned(self.equations, event, t, x)
        after = self.problem.completed(t, after)
        self._look_for_tails(after, tails)
        tails.solve_fields(t, after)
        self._fields.update(t, after)
        stages = [Stage(tails.equations, t, after, 1 / instant)] if self.equations.fields else []
        return Jump(t, after, event, x, stages, self._units(after))

    def _attempt(
        self, last: Move, leg: Leg, span: Span, tails: Tails, tolerance: float, guide: Stride | None
    ) -> Attempt | None:
        length, x = leg.end - leg.start, last.x
        t, size = leg.start + span.start * length, (span.end - span.start) * length
        rate = last.rate if isinstance(last, Stride) else 0 * x
        times = [leg.inside(t + share * size) for share in TIMES]
        self._look_for_tails(x, tails)
        self._fields.update(leg.inside(t), x)
        units = self._units(x, DIAGONAL * size * rate)
        similar = None if guide is None else (guide.before, guide.stages)
        try:
            with np.errstate(all="ignore"):
                stages, rates, operator = self._sdirk.step(
                    tails.equations, times, size, (x, rate), units, tolerance, similar
                )
        except StepFailed:
            return None
        end, after = leg.end if span.end == 1 else leg.start + span.end * length, stages[-1].x
        stride = Stride(end, after, rates[-1].copy(), x, span, stages, self._units(x, after))
        return Attempt(stride, size, embedded_error(rates, size), operator)

    def _limited(self, attempt: Attempt, limiter: Limiter) -> Stride:
        stride, x = attempt.stride, attempt.stride.x.copy()
        limiter.apply(self.equations, Step(stride.t, x, attempt.size, np.zeros(self._count)))
        clipped = (x == 0) & (stride.x < 0)
        return stride._replace(x=x, clipped=clipped if clipped.any() else None)

    def tangent(
        self,
        move: Move,
        tangents: Tangents,
        tolerance: float,
        sensitivities: Sensitivities | None = None,
    ) -> Tangents:
        """What a move makes of them: of disturbances, or else of derivatives in parameters.

        Each solve may leave an error of `tolerance` times their size. It raises `StepFailed`.
        """
        if isinstance(move, Jump):
            v = self._jump_tangent(move, tangents.values, tolerance, sensitivities)
            return Tangents(v, 0 * v)
        if not move.stages:
            return tangents
        sources = None if sensitivities is None else sensitivities.of_residual
        v, rates = self._sdirk.tangent(move.stages, tangents, move.units, tolerance, sources)
        if move.clipped is not None:
            v[:, move.clipped] = 0
        return Tangents(v, rates)

    def _jump_tangent(
        self, jump: Jump, v: Floats, tolerance: float, sensitivities: Sensitivities | None
    ) -> Floats:
        t, event, v = jump.t, jump.event, v.copy()
        if event is not None:
            v = self._event_slopes(event, t, jump.before, v)
            v += 0 if sensitivities is None else sensitivities.of_event(event, t, jump.before)
        if not self.equations.fixed and not jump.stages:
            return v
        sources = 0 * v if sensitivities is None else sensitivities.of_residual(t, jump.x)
        for row, fixed in self.equations.fixed.items():
            v[:, row, fixed.nodes] = -sources[:, row, fixed.nodes] / fixed.weight
        for stage in jump.stages:
            followed = self._sdirk.stage_tangent(stage, v, v, jump.units, tolerance, sources)
            v[:, self._count :] = followed[:, self._count :]
        return v

    def close(self) -> None:
        self._solver.close()
