"""Takes steps of the right size on one mesh."""

import math
from typing import Any

import numpy as np

from fempop.arrays import Owned
from fempop.discretisation.equations import Equations
from fempop.discretisation.seeding import Seeding
from fempop.scenario.settings import Settings
from fempop.solvers.options import Options
from fempop.solvers.scales import fastest_rate, largest, natural_units
from fempop.solvers.stepping.control import ErrorControl
from fempop.solvers.stepping.growth import Growth
from fempop.solvers.stepping.implicit import ImplicitMethod
from fempop.solvers.stepping.method import Step, StepFailed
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
        equations.environment.hold(t)
        self.control = ErrorControl(equations, settings, self.sizes, self.growth)
        tails = Tails(equations, seeding, settings.rtol)
        self.implicit = ImplicitMethod(equations, settings, options, tails, self.control.noise)
        self.implicit.look_for_tails(self.x)
        tails.solve_fields(t, self.x)
        self.restart(self.x)

    def restart(self, x: Owned, after: float | None = None) -> None:
        """Go on from this state, forgetting the past. At a switch, give a time just `after` it."""
        equations, t = self.equations, self.t if after is None else after
        self.x = x = x.copy()
        equations.environment.hold(t)
        for row, fixed in equations.fixed.items():
            x[row, fixed.nodes] = fixed.at(t)
        self.sizes = largest(self._comm, x[: self._count])
        self.rates = largest(self._comm, equations.rates(t, x))
        self._proposal = self._first_step()
        self.implicit.restart(self.t, x)

    def _first_step(self) -> float:
        equations = self.equations
        for key in self._options.user.keys() & {"ts_dt", "ts_time_step"}:
            return float(self._options.user[key])
        moving = (self.rates > 0) & (self.sizes > 0) & np.isfinite(self.rates)
        quickest = np.min(self.sizes[moving] / self.rates[moving], initial=np.inf)
        if math.isfinite(self._end):
            longest = _FIRST_SHARE * (self._end - self.t)
        else:
            units = natural_units(equations, self.x)
            longest = _FIRST_STIFFNESS / fastest_rate(equations, self.x, units, equations.free)
        return min(math.sqrt(self._settings.rtol) * quickest, longest)  # Euler's error is rtol

    def attempt(self, stop: float, longest: float) -> Step:
        """A step that ends at `stop` or before it. It raises `StepFailed` if there is none."""
        size = min(self._proposal, self._settings.max_step, longest)
        if math.isfinite(stop):  # equal steps to the stop, with no sliver at the end
            size = (stop - self.t) / math.ceil((stop - self.t) / size - _WHOLE)
        if size < _SHORTEST * self.t:
            raise StepFailed(self.implicit.newton.trouble)
        self.control.allow_collapse(self.t, self.sizes, self.rates)
        tolerances = self.control.tolerances(
            self.x, self.sizes, self.rates, size, self.implicit.newton.crest_factors
        )
        return self.implicit.attempt(self.t, self.x, size, stop, tolerances)

    def accept(self, step: Step, number: int) -> None:
        old, count, method = self.x, self._count, self.implicit
        self.t, self.x = step.t, step.x
        self.sizes = largest(self._comm, self.x[:count])
        self.rates = largest(self._comm, self.x[:count] - old[:count]) / step.size
        is_quiet = bool(np.all(self.rates * step.size <= _QUIET * self.sizes))
        self._proposal = min(
            method.accept(step, number, is_quiet),
            self.control.longest_step(self.t, old, self.x, step.size, self.sizes, method.order),
        )

    @property
    def lost_tails(self) -> set[int]:
        """The rows that have had a tail that no affordable method could keep."""
        return self.implicit.linear.preconditioner.lost_tails

    @property
    def preconditioner(self) -> Any:
        return self._options.user.get("pc_type", self.implicit.linear.preconditioner.kind)

    def counts(self) -> dict[str, int]:
        return self.implicit.counts()

    def close(self) -> None:
        self.implicit.close()
