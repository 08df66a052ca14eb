"""The loop of a plain run, which carries a state forward and tells its observers."""

import collections
from collections.abc import Mapping
from typing import Any

import numpy as np

from fempop.arrays import Floats, Owned
from fempop.discretisation.discrete import DiscreteProblem
from fempop.discretisation.system.equations import Equations
from fempop.discretisation.system.pulses import assigned
from fempop.errors import InputError, SolverError
from fempop.model.events import Event
from fempop.solvers.options import Options
from fempop.solvers.stepping.events import Events
from fempop.solvers.stepping.extinctions import Extinctions
from fempop.solvers.stepping.limiter import Limiter
from fempop.solvers.stepping.method import StepFailed
from fempop.solvers.stepping.observer import Observer
from fempop.solvers.stepping.stepper import Stepper
from fempop.solvers.stepping.timeline import SAME_TIME, Timeline
from fempop.solvers.stepping.watches import LostTails, Soundness, diagnosis


class TimeLoop:
    """Goes from the state `x` at time `t` to `end`, which may be infinite, or until `stop`."""

    def __init__(
        self, problem: DiscreteProblem, options: Options, t: float, x: Owned, end: float
    ) -> None:
        self.end, self.comm, self._options = end, problem.comm, options
        self.steps, self.last_step, self.is_stopped = 0, 0.0, False
        count = problem.equations.species_count
        self.limiter = Limiter(count)
        self.extinctions, self.lost_tails = Extinctions(), LostTails(count)
        self._observers: list[Observer] = []
        self._counts: collections.Counter[str] = collections.Counter()
        self.timeline = Timeline.of(problem.equations, t, end, problem.settings.max_step)
        self.events = Events(problem, t)
        self._move_to(problem, t, x)
        self.add(self.lost_tails, Soundness(), self.extinctions)

    @property
    def equations(self) -> Equations:
        return self.problem.equations

    @property
    def t(self) -> float:
        return self.stepper.t

    @property
    def x(self) -> Owned:
        return self.stepper.x

    @property
    def sizes(self) -> Floats:
        """The maximum of each species."""
        return self.stepper.sizes

    @property
    def is_finished(self) -> bool:
        return (
            self.is_stopped or bool(self.events.stopped_by) or self.t >= self.end * (1 - SAME_TIME)
        )

    def add(self, *observers: Observer) -> None:
        """After each step, observers are called in the order in which they were added."""
        for observer in observers:
            self._observers.append(observer)
            observer.start(self)

    def _move_to(self, problem: DiscreteProblem, t: float, x: Owned) -> None:
        self.problem = problem
        self.stepper = Stepper(problem.equations, problem.settings, self._options, t, x, self.end)
        self.limiter.restart(problem.equations, x)
        self.events.move_to(problem)

    def restart(self, x: Owned, problem: DiscreteProblem | None = None) -> None:
        """Go on from another state, which may be one of the same model on another mesh."""
        if problem is None:
            self.stepper.restart(x)
            self.limiter.restart(self.equations, x)
            return
        old = self.stepper
        self._counts.update(old.counts())
        old.close()
        self._move_to(problem, old.t, x)
        self.stepper.take_over(old)
        for observer in self._observers:
            observer.start(self)

    def stop(self) -> None:
        """End the run, once every observer has seen this step."""
        self.is_stopped = True

    def go_on(self) -> None:
        """Take back a `stop`."""
        self.is_stopped = False

    def begin(self) -> None:
        """Let the events at the very start act. A run that is resumed has had them."""
        self.events.rewind(self.t)
        self._act()

    def _act(self) -> None:
        for event in self.events.due(self.t, lambda: self.x):
            if event.assignments:
                self.stepper.solve_fields()
            for observer in self._observers:
                observer.before_event(self, event)
            before = self.limiter.totals
            if event.assignments:
                self.restart(self.after(event))
                self.stepper.solve_fields()
                for observer in self._observers:
                    observer.after_event(self)
            added = dict(
                zip(self.equations.names, (self.limiter.totals - before).tolist(), strict=False)
            )
            self.events.record(event, self.t, {name: added[name] for name in event.assignments})

    def after(self, event: Event) -> Owned:
        """The state that an event would leave."""
        try:
            return self.problem.completed(self.t, assigned(self.equations, event, self.t, self.x))
        except InputError as error:
            raise SolverError(f"stopped at t = {self.t:.6g}: {error}") from None

    def run(self) -> None:
        while not self.is_finished:
            self._step(min(each.next_stop(self.t) for each in self._observers))
            self._act()
            for observer in self._observers:
                observer.observe(self)

    def _step(self, output: float) -> None:
        t, leg = self.t, self.timeline.leg(self.t, output)
        if leg.follows_switch:
            self.stepper.restart(self.x, leg.first)
        try:
            step = self.stepper.attempt(leg, self.timeline.longest_step(t))
        except StepFailed as failure:
            raise diagnosis(self, failure) from None
        if abs(leg.end - step.t) <= SAME_TIME * step.t:
            step = step._replace(t=leg.end)
        if self.events.located:
            step = self.events.shortened(t, step, self.stepper.method.interpolant(t, self.x, step))
        self.steps, self.last_step = self.steps + 1, step.size
        self.limiter.apply(self.equations, step)
        self.stepper.accept(step, self.steps)

    def memory(self) -> dict[str, Any]:
        """What a resumed run needs to know beside the state."""
        return {
            "steps": self.steps,
            **self.extinctions.memory(),
            "events": self.events.memory(),
            "limited": self.limiter.added.tolist(),
            "greatest_totals": self.limiter.greatest_totals.tolist(),
            **self.stepper.memory(),
        }

    def restore(self, memory: Mapping[str, Any]) -> None:
        self.steps = memory["steps"]
        self.extinctions.restore(memory)
        self.limiter.added = np.array(memory["limited"])
        self.limiter.greatest_totals = np.array(memory["greatest_totals"])
        self.stepper.restore(memory)
        if "events" in memory:
            self.events.restore(memory["events"])

    def statistics(self) -> dict[str, Any]:
        counts = {key: n + self._counts[key] for key, n in self.stepper.counts().items()}
        return {"steps": self.steps, **counts, "preconditioner": self.stepper.preconditioner}

    def close(self) -> None:
        self.stepper.close()
