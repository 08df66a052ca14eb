"""Follows a curve of solutions step by step: of steady states, of cycles or of folds."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol, Self

from scipy.optimize import brentq

HALVE = 0.5
"""The share of a refused step to try next, when nothing suggests a better one."""
_VANISHED = 0.01
"""At an event, a rate is less than this share of its change over the step. Otherwise it jumped."""
_MOST_TRIALS = 30
"""Bisection alone locates an event to 1e-7 of a step in 24."""


class NotFound(Exception):
    """Newton's method found no solution near a guess."""


class StepLimits(NamedTuple):
    longest: float
    shortest: float
    growth: float
    """The factor by which an easy step lengthens the next."""
    most: float = math.inf
    """How many may be taken."""


class Advance[State](NamedTuple):
    state: State
    is_last: bool = False
    is_easy: bool = True


type StepTrial[State] = Callable[[State | None, State, float], Advance[State] | float]
"""Given the last two states, tries a step. To refuse it, it gives the share of it to try next."""


class Follower:
    """Chooses the steps. Once a walk is over, `stopped` says why."""

    def __init__(self, limits: StepLimits) -> None:
        self._limits = limits
        self.stopped, self.stalled = f"it has {limits.most:.0f} points, the most allowed", False
        self.step = 0.0
        """The length of the step that is next, or that was too short to try."""

    def stall(self, reason: str = "Newton's method fails however short the step") -> None:
        self.stopped, self.stalled = reason.rstrip("."), True

    def walk[State](
        self,
        attempt: StepTrial[State],
        here: State,
        step: float,
        before: State | None = None,
        longest: Callable[[State | None, State], float] = lambda *_: math.inf,
    ) -> Iterator[tuple[State, State]]:
        """The two ends of each step. From any two states, the next is no further than `longest`."""
        limits, count, self.step = self._limits, 0, step
        while (count := count + 1) <= limits.most:
            tried = self.step = min(self.step, longest(before, here))
            while not isinstance(found := attempt(before, here, self.step), Advance):
                self.step *= found
                if self.step < limits.shortest:
                    self.stall()
                    return
            if found.is_easy and self.step == tried:
                self.step = min(limits.growth * self.step, limits.longest)
            yield here, found.state
            if found.is_last:
                self.stopped = "it reaches the end of the range"
                return
            before, here = here, found.state


class Place(Protocol):
    """A solution with its parameter `p`, or a direction among such."""

    @property
    def p(self) -> float: ...

    def plus(self, step: float, other: Self) -> Self: ...

    def at(self, p: float) -> Self: ...


def arclength_step[P: Place, Solution](
    correct: Callable[[P, P | None], Solution | None],
    place: Callable[[Solution], P],
    here: P,
    heading: P,
    step: float,
    bounds: tuple[float, float],
) -> Advance[Solution] | None:
    """Predict along `heading`, and `correct` across it; or at a bound, if the step passes one."""
    (low, high), there = bounds, here.plus(step, heading)
    if low <= there.p <= high:
        if (solution := correct(there, heading)) is None:
            return None
        there = place(solution)
        if low < there.p < high or there.p == here.p:
            return Advance(solution, is_last=not low < there.p < high)
    end = min(max(there.p, low), high)
    guess = here.plus((end - here.p) / (there.p - here.p), there.plus(-1, here))
    solution = correct(guess.at(end), None)
    return None if solution is None else Advance(solution, is_last=True)


class Located[State](NamedTuple):
    share: float
    state: State
    """Of those tried, the one with the least rate."""
    jump: State | None
    """The last one tried, if the rate changes sign there without passing through zero."""


def locate[State](
    rate: Callable[[State], float],
    ends: tuple[State, State],
    between: Callable[[float], State],
    tolerance: float,
) -> Located[State]:
    """Where in a step a rate changes sign. The search ends early if `between` raises `NotFound`."""
    states = dict(zip((0.0, 1.0), ends, strict=True))

    def at(share: float) -> float:
        if share not in states:
            states[share] = between(share)
        return rate(states[share])

    if at(0.0) * at(1.0) < 0:
        with contextlib.suppress(NotFound):
            brentq(at, 0.0, 1.0, xtol=tolerance, maxiter=_MOST_TRIALS, disp=False)
    share = min(reversed(states), key=lambda share: abs(at(share)))
    vanishes = abs(at(share)) <= _VANISHED * abs(at(1.0) - at(0.0))
    return Located(share, states[share], None if vanishes else states[next(reversed(states))])
