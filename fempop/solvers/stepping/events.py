"""Tells when events come, and keeps their record."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypedDict

from mpi4py import MPI

import numpy as np

from fempop.arrays import Owned
from fempop.discretisation.discrete import DiscreteProblem
from fempop.discretisation.spaces.probes import probe_weights
from fempop.errors import SolverError
from fempop.expressions.evaluate import evaluate
from fempop.model.events import Event, gauges
from fempop.parallel import reduce
from fempop.solvers.stepping.method import Step
from fempop.solvers.stepping.timeline import SAME_TIME, events_due

_LOOKS = 4
"""A condition is tested at so many times in each step, in case it holds only briefly."""
_BISECTIONS = 40
"""These place an event to 1e-12 of a step."""
_CHATTER = 50
"""An event that comes so often in an instant will never let the run go."""
_INSTANT = 1e-6
"""That instant, as a share of the time so far."""


class Occurrence(TypedDict):
    name: str
    time: float
    added: dict[str, float]
    """For each species that it sets, the change in the total. A removal is negative."""


class Events:
    def __init__(self, problem: DiscreteProblem, t: float) -> None:
        self._all = problem.model.events
        self.located = [event.name for event in self._all if not event.times]
        """The names of those that wait for a condition alone."""
        self.log: list[Occurrence] = []
        self.stopped_by: str | None = None
        self._holding: set[str] = set()
        self._found: list[Event] = []
        self._done = t * (1 + SAME_TIME)
        """Events at given times have come up to this one."""

    def move_to(self, problem: DiscreteProblem) -> None:
        self._equations = equations = problem.equations
        self._all, probes = problem.model.events, problem.spec.table.table("probes")
        used = {name for event in self._all if event.condition for name in event.condition.names}
        self._totals = {equations.names[row]: row for row in equations.totals}
        self._gauges = {}
        for name, (species, probe) in gauges(
            equations.names[: equations.species_count], list(probes)
        ).items():
            if name in used and name not in {*self._totals, *equations.environment.constants}:
                weights = problem.space.lumped_mass
                weights = probe_weights(problem.space, probes, probe) if probe else weights
                self._gauges[name] = (equations.names.index(species), weights)

    def holds(self, event: Event, t: float, x: Owned) -> bool:
        if event.condition is None:
            return True
        comm, values = self._equations.comm, {**self._equations.environment.constants, "t": t}
        for name in sorted(event.condition.names):
            if name in self._totals:
                values[name] = float(
                    reduce(comm, x[self._totals[name]].max(initial=-np.inf), MPI.MAX)
                )
            elif name in self._gauges:
                row, weights = self._gauges[name]
                values[name] = float(reduce(comm, weights @ x[row]))
        return bool(evaluate(event.condition, values))

    def rewind(self, t: float) -> None:
        """Let the events at this time come, as at the start of a run."""
        self._done = float(np.nextafter(t, -np.inf))

    def _turned(self, t: float, x: Owned) -> list[Event]:
        """Those whose conditions have turned true. Those that have turned false may come again."""
        now = [e for e in self._all if not e.times and self.holds(e, t, x)]
        self._holding &= {event.name for event in now}
        return [event for event in now if event.name not in self._holding]

    def shortened(self, start: float, step: Step, state_at: Callable[[float], Owned]) -> Step:
        """The step, or its part up to the first time at which a condition turns true."""
        before = start
        for look in range(1, _LOOKS + 1):
            after = step.t if look == _LOOKS else start + step.size * look / _LOOKS
            state = step.x if look == _LOOKS else state_at(after)
            if turned := self._turned(after, state):
                break
            before = after
        else:
            return step
        for _ in range(_BISECTIONS):
            middle = (before + after) / 2
            there = state_at(middle)
            if sooner := [event for event in turned if self.holds(event, middle, there)]:
                after, state, turned = middle, there, sooner
            else:
                before = middle
        self._found = turned
        return step._replace(t=after, x=state, size=after - start)

    def due(self, t: float, state: Callable[[], Owned]) -> Iterator[Event]:
        """Those at this instant, in the scenario's order, and then any that they set off."""
        timed = [event.name for event in events_due(self._all, self._done, t)]
        found, self._found, self._done = [e.name for e in self._found], [], t * (1 + SAME_TIME)
        waiting, came = [event for event in self._all if event.name in timed + found], set()
        while waiting or (waiting := [e for e in self._turned(t, state()) if e.name not in came]):
            event = waiting.pop(0)
            if not event.times:
                came.add(event.name)
                self._holding.add(event.name)
            if not event.times or self.holds(event, t, state()):
                yield event

    def record(self, event: Event, t: float, added: Mapping[str, float]) -> None:
        self.log.append({"name": event.name, "time": t, "added": dict(added)})
        self.stopped_by = self.stopped_by or (event.name if event.stops else None)
        if (
            not event.times
            and len(self.log) > _CHATTER
            and self.log[-_CHATTER]["time"] > t * (1 - _INSTANT)
        ):
            raise SolverError(
                f"stopped at t = {t:.6g}: the event {event.name} comes again and again at once. "
                "Let it move the state well clear of its condition, or give it `every` too."
            )

    def memory(self) -> dict[str, Any]:
        return {
            "log": self.log,
            "holding": sorted(self._holding),
            "stopped_by": self.stopped_by,
            "done": self._done,
        }

    def restore(self, memory: Mapping[str, Any]) -> None:
        self.log, self._holding = memory["log"], set(memory["holding"])
        self.stopped_by, self._done = memory["stopped_by"], memory["done"]
