"""Pseudo-arclength continuation of steady states, with the events along the way."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fempop.analysis.branches.corrector import Corrector, Point
from fempop.analysis.branches.crossings import are_nested, growth_rates, hidden_peak, unstable_modes
from fempop.analysis.branches.follower import (
    HALVE,
    Advance,
    Follower,
    Located,
    StepLimits,
    arclength_step,
    locate,
)
from fempop.analysis.stability.analyser import MOST_MODES, Stability
from fempop.arrays import Owned
from fempop.errors import SolverError
from fempop.solvers.eigen.spectrum import Eigenvalue

_FIRST = 1e-3
"""Steps start short, so that each growth rate is seen to bend before it is trusted."""
_STEPS = StepLimits(longest=0.05, shortest=1e-7, growth=1.6, most=1000)
"""In units of the state and of the parameter's range. So many cross the range fifty times."""
_SWEEPS = 10
"""With the steps that a user allows, there may be enough more to cross it so many times."""
DEPARTURE = 0.02
"""The step off a branch point. Nearer to it, the two branches are hard to tell apart."""
_FINEST = 1e-4
"""No step is made shorter than this in search of a hidden crossing."""
_SPLIT = 0.2
"""Eigenvalues cross together if they differ by less than this share of the mesh's error in them."""
_SPARE_MODES = 3
"""Beyond the unstable modes, so many are found: a stable one, and a pair that may cross next."""
_EASY = 4
"""A step is easy if it takes fewer Newton iterations."""
_LONGEST_CHORD = 1.05
"""A step whose chord is so much longer than it may have jumped to another branch."""
_LEAST_COSINE = 0.97
"""So may one in which the tangent turns by over 14°."""
_MARGIN = 0.9
"""A step that was too long is cut to this share of what is allowed."""
_SAME_PLACE = 1e-4
"""Points nearer than this are one."""
_EVENT_TOLERANCE = 1e-7
"""An event is located to this share of a step."""


class BranchState(NamedTuple):
    point: Point
    stability: Stability
    event: str | None = None
    """One of "fold", "branch" and "hopf"."""
    crossing: tuple[int, ...] = ()
    """For an event, the places of the eigenvalues that cross; of a complex pair, the upper one."""
    tangent: Point | None = None
    rise: float = 0.0
    """For an event, the sign of the change in their growth as the parameter rises."""
    is_tip: bool = False
    """Whether it is a pitchfork, reached along one of its prongs."""


class Branch(Follower):
    """Iterate over it for its states; `stopped` then says why it ended."""

    def __init__(
        self,
        corrector: Corrector,
        start: Point,
        heading: Point,
        bounds: tuple[float, float],
        leaves: BranchState | None,
        max_step: float | None,
        mesh_error: Callable[[Owned, Eigenvalue], float],
    ) -> None:
        """If it `leaves` a branch point, `heading` is only roughly its tangent. No step changes the
        scaled parameter by more than `max_step`."""
        self._corrector, self._bounds, self._max_step = corrector, bounds, max_step or np.inf
        self._start, self._heading, self._leaves = start, heading, leaves
        super().__init__(_STEPS._replace(most=_STEPS.most + _SWEEPS // self._max_step))
        self._count, self._mesh_error = _SPARE_MODES, mesh_error
        self._owed = 0
        """Of the eigenvalues of the last event, so many have yet to cross."""
        self.uncounted: list[float] = []
        """Values of the scaled parameter at which more modes may be unstable than were found."""
        self.jumps: list[Point] = []
        """Where stability changes, or the branch turns, though no growth rate passes through 0."""

    def _examined(self, point: Point, tangent: Point | None = None) -> BranchState:
        self._corrector.place(point.p)
        stability = self._corrector.analyser.past_unstable(point.x, self._count, _SPARE_MODES)
        unstable_modes(stability)  # while the equations have this parameter
        self._count = min(max(self._count, stability.unstable_count + _SPARE_MODES), MOST_MODES)
        if stability.unstable_count == len(stability.non_neutral) >= MOST_MODES:
            self.uncounted.append(point.p)
        return BranchState(point, stability, tangent=tangent)

    def __iter__(self) -> Iterator[BranchState]:
        corrector, origin = self._corrector, self._leaves
        step = _FIRST if origin is None else DEPARTURE * min(len(origin.crossing) or 1, 2.5)
        tangent = self._heading if origin else corrector.tangent(self._start, self._heading)
        start = (origin or self._examined(self._start))._replace(tangent=tangent or self._heading)
        if origin is None:
            yield start
        for here, there in self.walk(self._attempt, start, step, longest=self._longest):
            events = [] if here.event else self._events(here, there)
            yield from (event for event in events if not corrector.is_negative(event.point.x))
            if corrector.is_negative(there.point.x):
                self.stopped = "a density becomes negative"
                return
            if not events and not here.event and _turns(here, there):
                self.stopped = "it meets another branch"
                yield self._turning_point(here, there)
                return
            yield there
            corrector.rescale(there.point.x)

    def _tangent(self, state: BranchState) -> Point:
        """Of length 1 in the present units."""
        assert state.tangent is not None
        return self._corrector.unit(state.tangent)

    def _longest(self, _: BranchState | None, here: BranchState) -> float:
        return self._max_step / max(abs(self._tangent(here).p), _STEPS.shortest)

    def _attempt(
        self, before: BranchState | None, here: BranchState, step: float
    ) -> Advance[BranchState] | float:
        """Only the branch point that the branch leaves can be an event here."""
        corrector, tangent = self._corrector, self._tangent(here)
        found = arclength_step(
            corrector.correct, lambda point: point, here.point, tangent, step, self._bounds
        )
        if found is None:
            return HALVE
        point, is_easy = found.state, corrector.iterations < _EASY
        if (onward := corrector.tangent(point, tangent)) is None:
            return HALVE
        is_short = corrector.norm(point.plus(-1, here.point)) < _LONGEST_CHORD * step
        if not here.event and not (is_short and corrector.product(onward, tangent) > _LEAST_COSINE):
            return HALVE
        there = self._examined(point, onward)
        share = self._shortening(before, here, there)
        return share if _FINEST <= step * share < step else Advance(there, found.is_last, is_easy)

    def _shortening(
        self, before: BranchState | None, here: BranchState, there: BranchState
    ) -> float:
        """The share of this step to take instead, if it is too long or may hide a crossing."""
        corrector, counts = self._corrector, [s.stability.unstable_count for s in (here, there)]
        if abs(there.point.p - here.point.p) > self._max_step * (1 + _STEPS.shortest):
            return _MARGIN * self._max_step / abs(there.point.p - here.point.p)
        if here.event:  # its own eigenvalues may go either way
            return 1 if abs(counts[1] - counts[0]) <= (len(here.crossing) or 1) else HALVE
        if max(counts) >= MOST_MODES or corrector.is_negative(there.point.x):
            return 1
        if not are_nested(corrector, *(unstable_modes(s.stability) for s in (here, there))):
            return HALVE
        if before is None or before.event or _turns(here, there):
            return 1
        first, second = (corrector.norm(s.point.plus(-1, here.point)) for s in (before, there))
        rates = [growth_rates(s.stability) for s in (before, here, there)]
        return (second > 0 and hidden_peak((first, second), rates)) or 1

    def _events(self, here: BranchState, there: BranchState) -> list[BranchState]:
        counts = sorted(state.stability.unstable_count for state in (here, there))
        found: list[tuple[float, BranchState]] = []
        rises = there.stability.unstable_count > here.stability.unstable_count
        counts[1] = min(counts[1], *(len(s.stability.non_neutral) for s in (here, there)))
        ranks = list(range(*counts))[:: 1 if rises else -1]  # in the order in which they cross
        while ranks:
            if self._owed:
                self._owed, ranks = self._owed - 1, ranks[1:]
                continue
            share, state, jump = self._locate(here, there, ranks[0])
            if jump is not None:
                self.jumps.append(jump.point)
                ranks = ranks[1:]
                continue
            state = self._named(state, ranks[0], 1 if rises else -1)
            self._owed = len(state.crossing) * (1 + (state.event == "hopf"))
            rise = np.sign(there.point.p - here.point.p) * (1 if rises else -1)
            found.append((share, state._replace(rise=float(rise))))
        real = [n for n, (_, state) in enumerate(found) if state.event == "branch"]
        if real and _turns(here, there):
            side = np.sign(self._tangent(here).p)
            n = max(real, key=lambda n: side * found[n][1].point.p)
            found[n] = (found[n][0], found[n][1]._replace(event="fold"))
        chord = self._corrector.unit(there.point.plus(-1, here.point))
        return [
            state._replace(tangent=chord) for _, state in sorted(found, key=lambda pair: pair[0])
        ]

    def _named(self, state: BranchState, rank: int, way: int) -> BranchState:
        """The event, with all the eigenvalues that cross along with that of this rank."""
        corrector = self._corrector
        while True:
            stability, places = state.stability, state.stability.non_neutral
            critical = stability.eigenvalues[places[rank]]
            corrector.move_to(state.point)
            error = self._mesh_error(state.point.x, critical)
            split = max(_SPLIT * error, critical.blur, abs(critical.value.real))
            value = complex(critical.value.real, abs(critical.value.imag))
            oscillates = value.imag > max(critical.blur, split)
            # An eigenvalue that has crossed already belongs to an earlier event.
            beyond = places[rank:] if way > 0 else places[: rank + 1]
            upper = [complex(v.real, abs(v.imag)) for v in stability.values]
            near = [n for n in beyond if abs(upper[n] - value) <= split]
            if places[-1] not in near or len(places) < self._count or self._count >= MOST_MODES:
                break
            self._count += _SPARE_MODES
            state = self._examined(state.point)
        crossing = [n for n in near if not oscillates or stability.values[n].imag > 0] or near
        for n in crossing:
            stability.eigenvalues[n].mode()
        return state._replace(event="hopf" if oscillates else "branch", crossing=tuple(crossing))

    def _locate(self, here: BranchState, there: BranchState, rank: int) -> Located[BranchState]:
        """Where the growth rate of this rank changes sign."""
        corrector = self._corrector
        normal = corrector.unit(there.point.plus(-1, here.point))

        def between(share: float) -> BranchState:
            # Close to a branch point Newton's method fails, or slides onto the other branch.
            # The guess is then the better of the two.
            guess = self._interpolate(here, there, share)
            point = corrector.correct(guess, normal) or guess
            stays = corrector.norm(point.plus(-1, guess)) < _SAME_PLACE or _turns(here, there)
            return self._examined(point if stays else guess)

        def growth(state: BranchState) -> float:
            if rank >= len(state.stability.non_neutral):
                raise SolverError("the eigenvalue that changes sign was lost.")
            found = state.stability.eigenvalues[state.stability.non_neutral[rank]]
            return found.growth if state is here or state is there else found.value.real

        return locate(growth, (here, there), between, _EVENT_TOLERANCE)

    def _interpolate(self, here: BranchState, there: BranchState, share: float) -> Point:
        """Along the cubic that has both states' tangents."""
        chord, rest = there.point.plus(-1, here.point), 1 - share
        length = self._corrector.norm(chord)
        point = here.point.plus(share**2 * (3 - 2 * share), chord)
        point = point.plus(length * share * rest**2, self._tangent(here))
        return point.plus(-length * share**2 * rest, self._tangent(there))

    def _turning_point(self, here: BranchState, there: BranchState) -> BranchState:
        """The tip of a pitchfork, reached along one of its prongs."""
        first, second = (self._tangent(state).p for state in (here, there))
        tip = self._examined(self._interpolate(here, there, first / (first - second)))
        least, *beside = (
            min(abs(state.stability.values[state.stability.non_neutral]), default=0)
            for state in (tip, here, there)
        )
        if least <= max(beside) / 2 + tip.stability.noise:
            along = self._corrector.unit(Point(there.point.x - here.point.x, 0.0))
            places = tip.stability.non_neutral
            nearest = sorted(places, key=lambda n: abs(tip.stability.values[n]))[:1]
            return tip._replace(event="branch", crossing=tuple(nearest), tangent=along, is_tip=True)
        self.stopped = "it turns back at a corner"
        self.jumps.append(tip.point)
        return tip


def _turns(here: BranchState, there: BranchState) -> bool:
    assert here.tangent is not None and there.tangent is not None
    return here.tangent.p * there.tangent.p < -(_STEPS.shortest**2)
