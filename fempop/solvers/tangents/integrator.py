"""Chooses the steps of a run with tangents, and keeps them for the next trial.

On the same steps and with the same matrices, the run is a smooth function of the parameters, and
the tangents are its exact derivatives. That is what an optimiser needs, and TS does not give.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fempop.arrays import Owned
from fempop.errors import SolverError
from fempop.solvers.factors import Factors
from fempop.solvers.scales import TINY, spectral_bound
from fempop.solvers.stepping.forcing import Forcing
from fempop.solvers.tail_growth import TailGrowth
from fempop.solvers.tangents.rosenbrock import GAMMA, Solve, Taken, step, tangent_step
from fempop.solvers.tangents.system import Tangents, TangentSystem

_DOUBLES, _KEEPS = 1 / 10, 3
"""A step with the first share of the allowed error can be twice as long. One that was planned is
kept up to the second multiple."""
_EXPLICIT = 1.5
"""A step needs no matrix if its length times the fastest rate is below this. It is stable to
2.5."""
_STRETCH = 1.25
"""Factors serve for a step that is up to so many times shorter than their own."""
_MOST_ENTRIES = 4e7
"""Factors are kept for later trials up to this size in all, or about 500 MB."""
_DECLINED = 1e-3
"""Errors are judged against no less than this share of a species' greatest size so far."""
_FOLDINGS = 6
"""A step holds up to this times the cube root of the tolerance in e-foldings of a rare species."""
_SHORTEST, _SAME_TIME = 1e-12, 1e-11
"""Shares of the whole run."""
INTERPOLATED = 4
"""Between steps, values come from the cubic through so many."""

type Place = tuple[int, float]
"""The number of a stretch between stops, and the share of it that is done."""


@dataclass
class StepPlan:
    sizes: dict[Place, float] = field(default_factory=dict)
    """Of each step, as a share of its stretch."""
    renewals: dict[Place, float] = field(default_factory=dict)
    """Where the matrix is taken afresh, with the bound on its eigenvalues."""
    factors: dict[Place, dict[float, Factors]] = field(default_factory=dict)
    """For each of those, by the length of step."""


class Moment(NamedTuple):
    t: float
    x: Owned
    v: Tangents
    is_break: bool
    """Whether the solution may have a corner or a jump just before it."""


class Integrator:
    def __init__(
        self, system: TangentSystem, stops: Sequence[float], others: Sequence[float] = ()
    ) -> None:
        """Steps end at the `stops`, the last of which ends the run. The `others` are
        interpolated."""
        self._system, self._equations, self._end = system, system.equations, max(stops)
        equations, model = self._equations, system.problem.model
        self._forcing = Forcing(equations, 0.0, self._end)
        self._events = sorted(
            ((t, n) for n, event in enumerate(model.events) for t in self._times_of(n)),
        )
        self._breaks = {0.0, *(t for t, _ in self._events)}
        marks = np.array(sorted({*self._breaks, *stops}))
        for jump in self._forcing.jumps:
            nearest = marks[np.abs(marks - jump).argmin()]
            self._breaks.add(
                float(nearest if abs(nearest - jump) < _SAME_TIME * self._end else jump)
            )
        self._marks = sorted({*self._breaks, *stops})
        self._interpolated = set(
            np.searchsorted(self._marks, np.setdiff1d(others, self._marks)) - 1
        )
        self._is_idle = not any(term.row < equations.species_count for term in equations.terms)
        self._growth = TailGrowth(equations)

    def _times_of(self, number: int) -> Iterator[float]:
        event, t = self._system.problem.model.events[number], -1.0
        while (t := event.next_time(t)) <= self._end:
            yield t

    def moments(self, plan: StepPlan, tolerance: float, most_steps: int) -> Iterator[Moment]:
        """The state after each step, and again after any events. It fills in the `plan`."""
        system, equations = self._system, self._equations
        self._plan, self._tolerance, self._steps_left = plan, tolerance, most_steps
        with np.errstate(all="ignore"):
            x, v = system.initial()
            self._peaks, self._length = np.abs(x[: equations.species_count]).max(axis=1), self._end
            for leg, start in enumerate(self._marks):
                due = [system.problem.model.events[n] for t, n in self._events if t == start]
                for event in due:
                    x, v = system.jumped(event, start, x, v)
                if start in self._breaks:
                    yield Moment(start, x, v, True)
                if start < self._end:
                    for moment in self._stretch(leg, x, v):
                        _, x, v, _ = moment
                        yield moment

    def _stretch(self, leg: int, x: Owned, v: Tangents) -> Iterator[Moment]:
        plan, (start, end), done = self._plan, self._marks[leg : leg + 2], 0.0
        length, count = end - start, self._equations.species_count
        widest = 1 / INTERPOLATED if leg in self._interpolated else 1.0
        size = min(widest, 2.0 ** math.floor(math.log2(self._length / length) + _SAME_TIME))
        while done < 1:
            place, t = (leg, done), start + done * length
            if place in plan.renewals or place == (0, 0):
                self._renew(place, t, x)
            if is_planned := place in plan.sizes:
                size = plan.sizes[place]
            else:
                longest = self._longest(t, x)
                while size * length > longest:
                    size /= 2
            while (ratio := (found := self._attempt(t, x, size * length))[0]) > (
                _KEEPS if is_planned else 1
            ):
                if (
                    self._renewed != place
                    and size * length * plan.renewals[self._renewed] > _EXPLICIT
                ):
                    self._renew(place, t, x)
                else:
                    size, is_planned = size / 2, False
                if size * length < _SHORTEST * self._end:
                    raise SolverError(f"the solution cannot be followed past t = {t:.6g}.")
            _, taken, solve = found
            x, v = taken.x, tangent_step(self._system, taken, v, size * length, solve)
            if self._equations.space.degree == 1:
                is_clipped = x[:count] < self._equations.least
                x[:count][is_clipped], v[:, :count][:, is_clipped] = 0, 0
            self._peaks = np.maximum(self._peaks, np.abs(x[:count]).max(axis=1))
            plan.sizes[place], done = size, done + size
            yield Moment(end if done == 1 else start + done * length, x, v, False)
            # A step that a stop has cut short says nothing against a longer one.
            longer = max(2 * size * length, self._length * (size == widest))
            self._length = longer if ratio < _DOUBLES else size * length
            if ratio < _DOUBLES and done % (2 * size) == 0:
                size = min(2 * size, widest)

    def _longest(self, t: float, x: Owned) -> float:
        foldings = min(_FOLDINGS * self._tolerance ** (1 / 3), 1)
        limits = (
            foldings * self._growth.folding_time(t, x),
            self._forcing.longest_step(t),
            self._system.problem.settings.max_step,
        )
        return math.inf if self._is_idle else min(limits)

    def _renew(self, place: Place, t: float, x: Owned) -> None:
        self._renewed, self._state = place, (t, x.copy())
        for each in self._equations.driving:
            self._system.solve_field(each, *self._state)
        if place not in self._plan.renewals:
            is_lumped = self._equations.space.degree == 1
            self._plan.renewals[place] = (
                spectral_bound(self._equations, *self._state) if is_lumped else math.inf
            )
        if (
            sum(lu.size for each in self._plan.factors.values() for lu in each.values())
            > _MOST_ENTRIES
        ):
            self._plan.factors.popitem()

    def _solver(self, size: float) -> Solve:
        equations, plan = self._equations, self._plan
        if size * plan.renewals[self._renewed] <= _EXPLICIT:
            diagonal = (
                equations.free * equations.space.lumped_mass / (GAMMA * size) + ~equations.free
            )
            for row, fixed in equations.fixed.items():
                diagonal[row, fixed.nodes] = fixed.weight
            return lambda loads: loads / diagonal
        known = plan.factors.setdefault(self._renewed, {})
        own = next((h for h in known if 1 - _SAME_TIME < h / size < _STRETCH), size)
        if own not in known:
            known[own] = self._system.factors(*self._state, 1 / (GAMMA * own))
        scale = np.where(equations.free, size / own, 1)  # which makes W that many times the matrix
        return lambda loads: np.array([known[own].solve(load * scale) for load in loads])

    def _attempt(self, t: float, x: Owned, size: float) -> tuple[float, Taken, Solve]:
        """The error as a share of what is allowed, the step, and its solver."""
        self._steps_left -= 1
        if self._steps_left < 0:
            raise SolverError(f"the run takes too many steps, by t = {t:.6g}.")
        count = self._equations.species_count
        taken = step(self._system, t, x, size, solve := self._solver(size))
        sizes = np.maximum(np.abs(taken.x[:count]).max(axis=1), _DECLINED * self._peaks)
        ratio = np.max(np.abs(taken.error[:count]).max(axis=1) / (self._tolerance * sizes + TINY))
        return float(ratio) if np.isfinite(ratio) else math.inf, taken, solve
