"""Takes steps of the right size on one mesh."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from fempop.arrays import Owned
from fempop.discretisation.system.equations import Equations
from fempop.discretisation.system.seeding import Seeding
from fempop.scenario.settings import Settings
from fempop.solvers.options import Options
from fempop.solvers.scales import HUGE, fastest_rate, largest, natural_units
from fempop.solvers.stepping.choice import MethodChoice
from fempop.solvers.stepping.control import ErrorControl
from fempop.solvers.stepping.explicit import ExplicitMethod
from fempop.solvers.stepping.growth import Growth
from fempop.solvers.stepping.implicit import ImplicitMethod
from fempop.solvers.stepping.method import Step, StepFailed
from fempop.solvers.stepping.timeline import Leg
from fempop.solvers.tails import Tails

_FIRST_SHARE = 1e-4
"""The first step is at most this share of the run. Steps can double, so that costs about ten."""
_FIRST_STIFFNESS = 10
"""In a run with no end, it is at most so many times the fastest mode's time."""
_SHORTEST = 1e-14
"""A step below this share of the time would not change it."""
_QUIET = 1e-3
"""A step is quiet if it changes no species by more than this share of its maximum."""
_WHOLE = 1e-9
"""A count of steps that is this near a whole number is one, but for round-off."""
_RESTART_SHARE = 0.1
"""BDF starts again at order 1, so on a new mesh its first step is this share of its last."""


class Stepper:
    """`attempt` a step, correct it if need be, and `accept` it. `end` may be infinite."""

    def __init__(
        self,
        equations: Equations,
        settings: Settings,
        options: Options,
        t: float,
        x: Owned,
        end: float,
    ) -> None:
        self.equations, self.t, self.x = equations, t, x.copy()
        self._settings, self._end, self._options = settings, end, options
        self._count, self._comm = equations.species_count, equations.comm
        self.sizes = largest(self._comm, x[: self._count])
        """The maximum of each species."""
        self.rates = np.zeros(self._count)
        """The maximum of each species' rate of change."""
        seeding = Seeding(equations)
        self.growth = Growth(equations, seeding)
        self.growth.look_ahead(t, end, x)
        self.control = ErrorControl(equations, settings, self.sizes, self.growth)
        self._tails = tails = Tails(equations, seeding, settings.rtol)
        self.implicit = ImplicitMethod(equations, settings, options, tails, self.control.noise)
        self.implicit.look_for_tails(self.x)
        tails.solve_fields(t, self.x)
        self.method: ImplicitMethod | ExplicitMethod = self.implicit
        self._explicit, self._proposal = None, 0.0
        is_free = not options.user and settings.preconditioner == "auto"
        if is_free and ExplicitMethod.applies_to(equations):
            self._explicit = ExplicitMethod(equations, options, tails)
        self._choice, self._growth_step = MethodChoice(equations), math.inf
        if math.isinf(end):  # a start that is steady but unstable must come to rest in few steps
            self._choice.wait()
        self._explicit_failed, self._last_stop = False, t
        self.restart(self.x)

    def take_over(self, old: "Stepper") -> None:
        """Go on as a stepper on another mesh was going."""
        self.control.restore(old.control.memory())
        self._growth_step = old._growth_step
        if old.method is not old.implicit and self._explicit is not None:
            self.method, self._proposal = self._explicit, old._proposal
        else:
            self._proposal = max(self._proposal, old._proposal * _RESTART_SHARE)
            self._choice.wait()

    def memory(self) -> dict[str, Any]:
        """With this, explicit steps go on as they would have. Implicit ones lose their history."""
        if self.method is self.implicit:
            return {"implicit": self._proposal, **self.control.memory()}
        assert self._explicit is not None
        own = [self._proposal, min(self._growth_step, HUGE), self._last_stop, self.rates.tolist()]
        return {"explicit": [*own, self._explicit.memory()], **self.control.memory()}

    def restore(self, memory: Mapping[str, Any]) -> None:
        self.control.restore(memory)
        if "explicit" in memory and self._explicit is not None:
            self._proposal, self._growth_step, self._last_stop, rates, own = memory["explicit"]
            self.method, self.rates = self._explicit, np.array(rates)
            self._explicit.restore(own)
        elif "implicit" in memory:
            self._proposal = max(self._proposal, memory["implicit"] * _RESTART_SHARE)
            self._choice.wait()

    def restart(self, x: Owned, after: float | None = None) -> None:
        """Go on from this state, forgetting the past. At a switch, give a time just `after` it."""
        equations, t = self.equations, self.t if after is None else after
        self.x = x = x.copy()
        for row, fixed in equations.fixed.items():
            x[row, fixed.nodes] = fixed.at(t)
        self.sizes = largest(self._comm, x[: self._count])
        self.rates = largest(self._comm, equations.rates(t, x))
        self._proposal = self._first_step()
        self.method.restart(self.t, x)

    def solve_fields(self) -> None:
        """Make the state's fields exact, even in a tail. Steps leave them only within tolerance."""
        if self.equations.fields:
            self.x = self.x.copy()
            for field in self.equations.fields:
                field.solve(self.t, self.x)
            self.implicit.look_for_tails(self.x)
            self._tails.solve_fields(self.t, self.x)

    def _first_step(self) -> float:
        equations = self.equations
        for key in self._options.user.keys() & {"ts_dt", "ts_time_step"}:
            return float(self._options.user[key])
        moving = (self.rates > 0) & (self.sizes > 0) & np.isfinite(self.rates)
        quickest = np.min(self.sizes[moving] / self.rates[moving], initial=np.inf)
        if math.isfinite(self._end):
            is_idle = not any(term.row < self._count for term in equations.terms)
            longest = (1 if is_idle else _FIRST_SHARE) * (self._end - self.t) or self._end
        else:
            units = natural_units(equations, self.x)
            longest = _FIRST_STIFFNESS / fastest_rate(equations, self.x, units, equations.free)
        return min(math.sqrt(self._settings.rtol) * quickest, longest)  # Euler's error is rtol

    def attempt(self, leg: Leg, longest: float) -> Step:
        """A step within this leg. It raises `StepFailed` if there is none."""
        stop = leg.end
        stable = self._choose_method(min(longest, stop - self._last_stop))
        size = min(
            self._proposal, longest, stable, self._growth_step * self.method.growth_allowance
        )
        if math.isfinite(stop):  # equal steps to the stop, with no sliver at the end
            size = (stop - self.t) / math.ceil((stop - self.t) / size - _WHOLE)
        if size < _SHORTEST * self.t:
            raise StepFailed(self.implicit.newton.trouble)
        self.control.allow_collapse(self.t, self.sizes, self.rates)
        tolerances = self.control.tolerances(
            self.x, self.sizes, self.rates, size, self.method.crest_factors
        )
        try:
            step = self.method.attempt(self.t, self.x, size, leg, tolerances)
        except StepFailed:
            if self.method is self.implicit:
                raise
            self._explicit_failed = True
            self._switch(self.implicit)
            return self.attempt(leg, longest)
        self._last_stop = stop if step.t >= stop * (1 - _WHOLE) else self._last_stop
        return step

    def _choose_method(self, longest: float) -> float:
        """Switch if that pays, and give the longest step at which the method is stable."""
        if (explicit := self._explicit) is None or self._explicit_failed:
            return math.inf
        stable, longest = explicit.stable_step(self.t, self.x), min(longest, self._growth_step)
        if self.method is self.implicit:
            if self._choice.prefers_explicit(min(self._proposal, longest), stable):
                self._switch(explicit)
        elif self._choice.prefers_implicit(
            explicit.accurate_step, longest, stable, self._end - self.t
        ):
            self._proposal = stable
            self._switch(self.implicit)
        if self.method is self.implicit:
            return math.inf
        if self.equations.fields:
            self.implicit.look_for_tails(self.x)
        return stable

    def _switch(self, method: ImplicitMethod | ExplicitMethod) -> None:
        self.method = method
        method.restart(self.t, self.x)

    def accept(self, step: Step, number: int) -> None:
        old, count, method = self.x, self._count, self.method
        self.t, self.x = step.t, step.x
        self.sizes = largest(self._comm, self.x[:count])
        self.rates = largest(self._comm, self.x[:count] - old[:count]) / step.size
        is_quiet = bool(np.all(self.rates * step.size <= _QUIET * self.sizes))
        self._proposal = method.accept(step, number, is_quiet)
        self._growth_step = self.control.longest_step(
            self.t, old, self.x, step.size, self.sizes, method.order
        )

    @property
    def lost_tails(self) -> set[int]:
        """The rows that have had a tail that no affordable method could keep."""
        return self.implicit.linear.preconditioner.lost_tails

    @property
    def preconditioner(self) -> Any:
        return self._options.user.get("pc_type", self.implicit.linear.preconditioner.kind)

    def counts(self) -> dict[str, int]:
        counts, explicit = self.implicit.counts(), self._explicit
        counts["rejected_steps"] += explicit.rejections if explicit else 0
        return counts | {"explicit_steps": explicit.steps if explicit else 0}

    def close(self) -> None:
        self.implicit.close()
        if self._explicit is not None:
            self._explicit.close()
