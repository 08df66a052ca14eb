"""Pseudo-arclength continuation of steady states, with the events along the way."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from fempop.analysis.branches.corrector import Corrector, Point
from fempop.analysis.branches.crossings import are_nested, growth_rates, hidden_peak, unstable_modes
from fempop.analysis.stability.analyser import Stability
from fempop.arrays import Owned
from fempop.errors import SolverError
from fempop.solvers.eigen.spectrum import Eigenvalue

# Steps, in units of the state and of the parameter's range. They start short, so that each growth
# rate is seen to bend before it is trusted.
_FIRST, LONGEST, _SHORTEST = 1e-3, 0.05, 1e-7
# The step off a branch point. Nearer to it, the two branches are hard to tell apart.
DEPARTURE = 0.02
# No step is made shorter than this in search of a hidden crossing.
_FINEST = 1e-4
# Enough to cross the range fifty times; and so many times more by the steps that a user allows.
_MOST_POINTS, _SWEEPS = 1000, 10
# Eigenvalues cross together if they differ by less than this share of the mesh's error in them.
_SPLIT = 0.2
# Each unstable mode must be found at every point, so there is a limit to how many are counted.
_MOST_MODES = 40
# At an event, growth is less than this share of its change over the step. Otherwise it jumped.
_VANISHED = 0.01
# Beyond the unstable modes, so many more are found: a stable one, and a pair that may cross next.
_SPARE_MODES = 3
# A step that took fewer Newton iterations than the first number is lengthened by the second.
_EASY, _GROWTH = 4, 1.6
# A step is refused if its chord is so much longer than it, or if the tangent turns by over 14°.
_LONGEST_CHORD, _LEAST_COSINE = 1.05, 0.97
# A step that was too long is cut to this share of what is allowed.
_MARGIN = 0.9
# Points nearer than this are one.
_SAME_PLACE = 1e-4
# An event is located to this share of a step, which bisection alone reaches in 24 trials.
_EVENT_TOLERANCE, _MOST_TRIALS = 1e-7, 30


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


class Branch:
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
        self._count, self._most_points = _SPARE_MODES, int(_MOST_POINTS + _SWEEPS / self._max_step)
        self._mesh_error, self._owed = mesh_error, 0
        """Of the eigenvalues of the last event, so many have yet to cross."""
        self.stopped = f"it has {self._most_points} points, the most allowed"
        self.stalled = False
        self.uncounted: list[float] = []
        """Values of the scaled parameter at which more modes may be unstable than were found."""
        self.jumps: list[Point] = []
        """Where stability changes, or the branch turns, though no growth rate passes through 0."""

    def _examined(self, point: Point, tangent: Point | None = None) -> BranchState:
        self._corrector.place(point.p)
        while True:  # the count must reach past all that are unstable
            stability = self._corrector.analyser.stability(point.x, self._count)
            unstable_modes(stability)  # while the equations have this parameter
            if (
                stability.unstable_count <= self._count - _SPARE_MODES
                or len(stability.non_neutral) < self._count
            ):
                return BranchState(point, stability, tangent=tangent)
            if self._count >= _MOST_MODES:
                if stability.unstable_count == len(stability.non_neutral):
                    self.uncounted.append(point.p)
                return BranchState(point, stability, tangent=tangent)
            self._count = min(stability.unstable_count + _SPARE_MODES, _MOST_MODES)

    def __iter__(self) -> Iterator[BranchState]:
        corrector, origin = self._corrector, self._leaves
        step = _FIRST if origin is None else DEPARTURE * min(len(origin.crossing) or 1, 2.5)
        tangent = self._heading if origin else corrector.tangent(self._start, self._heading)
        here = (origin or self._examined(self._start))._replace(tangent=tangent or self._heading)
        before: BranchState | None = None
        if origin is None:
            yield here
        for number in range(self._most_points):
            assert here.tangent is not None
            departing = origin is not None and number == 0
            step = min(step, self._max_step / max(abs(here.tangent.p), _SHORTEST))
            while True:
                advance = self._advance(here, step, departing)
                share = 0.5 if advance is None else self._shortening(before, here, advance[0])
                if advance is not None and (share == 1 or step * share < _FINEST):
                    break
                if (step := step * share) < _SHORTEST:
                    self.stopped, self.stalled = (
                        "Newton's method fails however short the step",
                        True,
                    )
                    return
            there, at_end = advance
            step = min(LONGEST, step * (_GROWTH if corrector.iterations < _EASY else 1))
            events = [] if departing else self._events(here, there)
            yield from (event for event in events if not corrector.is_negative(event.point.x))
            if corrector.is_negative(there.point.x):
                self.stopped = "a density becomes negative"
                return
            if not events and not departing and _turns(here, there):
                self.stopped = "it meets another branch"
                yield self._turning_point(here, there)
                return
            yield there
            if at_end:
                self.stopped = "it reaches the end of the range"
                return
            corrector.rescale(there.point.x)
            before = None if departing else here
            here = there._replace(tangent=there.tangent and corrector.unit(there.tangent))

    def _shortening(
        self, before: BranchState | None, here: BranchState, there: BranchState
    ) -> float:
        """The share of this step to take instead, if it is too long or may hide a crossing."""
        corrector, counts = self._corrector, [s.stability.unstable_count for s in (here, there)]
        if abs(there.point.p - here.point.p) > self._max_step * (1 + _SHORTEST):
            return _MARGIN * self._max_step / abs(there.point.p - here.point.p)
        if here.event:  # it has just left a branch point, whose own eigenvalues may go either way
            return 1 if abs(counts[1] - counts[0]) <= (len(here.crossing) or 1) else 0.5
        if max(counts) >= _MOST_MODES or corrector.is_negative(there.point.x):
            return 1
        if not are_nested(corrector, *(unstable_modes(s.stability) for s in (here, there))):
            return 0.5
        if before is None or _turns(here, there):
            return 1
        first, second = (corrector.norm(s.point.plus(-1, here.point)) for s in (before, there))
        rates = [growth_rates(s.stability) for s in (before, here, there)]
        return (second > 0 and hidden_peak((first, second), rates)) or 1

    def _advance(
        self, here: BranchState, step: float, departing: bool
    ) -> tuple[BranchState, bool] | None:
        corrector, (low, high), tangent = self._corrector, self._bounds, here.tangent
        assert tangent is not None
        guess = here.point.plus(step, tangent)
        inside = low <= guess.p <= high
        point = corrector.correct(guess, tangent) if inside else guess
        if point is None:
            return None
        at_end = not low < point.p < high
        if at_end and point.p != here.point.p:
            end = float(np.clip(point.p, low, high))
            share = (end - here.point.p) / (point.p - here.point.p)
            point = corrector.correct(Point(here.point.x + share * (point.x - here.point.x), end))
            if point is None:
                return None
        iterations = corrector.iterations
        onward = corrector.tangent(point, tangent)
        corrector.iterations = iterations
        chord = point.plus(-1, here.point)
        # A sharp turn is a sign of having jumped to another branch.
        straight = corrector.norm(chord) < _LONGEST_CHORD * step
        if onward is None or not (
            departing or (straight and corrector.product(onward, tangent) > _LEAST_COSINE)
        ):
            return None
        return self._examined(point, onward), at_end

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
            share, state, vanishes = self._locate(here, there, ranks[0])
            if not vanishes:
                self.jumps.append(state.point)
                ranks = ranks[1:]
                continue
            state = self._named(state, ranks[0], 1 if rises else -1)
            self._owed = len(state.crossing) * (1 + (state.event == "hopf"))
            rise = np.sign(there.point.p - here.point.p) * (1 if rises else -1)
            found.append((share, state._replace(rise=float(rise))))
        real = [n for n, (_, state) in enumerate(found) if state.event == "branch"]
        if real and _turns(here, there):
            side = np.sign(here.tangent.p) if here.tangent else 1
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
            if places[-1] not in near or len(places) < self._count or self._count >= _MOST_MODES:
                break
            self._count += _SPARE_MODES
            state = self._examined(state.point)
        crossing = [n for n in near if not oscillates or stability.values[n].imag > 0] or near
        for n in crossing:
            stability.eigenvalues[n].mode()
        return state._replace(event="hopf" if oscillates else "branch", crossing=tuple(crossing))

    def _locate(
        self, here: BranchState, there: BranchState, rank: int
    ) -> tuple[float, BranchState, bool]:
        """Where the growth rate of this rank changes sign, and whether it is zero there."""
        corrector, seen = self._corrector, {0.0: here, 1.0: there}
        normal = corrector.unit(there.point.plus(-1, here.point))

        def growth(share: float) -> float:
            if share not in seen:
                # Close to a branch point Newton's method fails, or slides onto the other branch.
                # The guess is then the better of the two.
                guess = self._interpolate(here, there, share)
                point = corrector.correct(guess, normal) or guess
                move = point.plus(-1, guess)
                stays = corrector.norm(move) < _SAME_PLACE or _turns(here, there)
                seen[share] = self._examined(point if stays else guess)
            stability = seen[share].stability
            if rank >= len(stability.non_neutral):
                raise SolverError("the eigenvalue that changes sign was lost.")
            found = stability.eigenvalues[stability.non_neutral[rank]]
            return found.growth if share in (0, 1) else found.value.real

        if growth(0.0) * growth(1.0) < 0:
            brentq(growth, 0.0, 1.0, xtol=_EVENT_TOLERANCE, maxiter=_MOST_TRIALS, disp=False)
        share = min(reversed(seen), key=lambda share: abs(growth(share)))
        if abs(growth(share)) <= _VANISHED * abs(growth(1.0) - growth(0.0)):
            return share, seen[share], True
        return share, seen[next(reversed(seen))], False

    def _interpolate(self, here: BranchState, there: BranchState, share: float) -> Point:
        """Along the cubic that has both states' tangents."""
        assert here.tangent is not None and there.tangent is not None
        chord, rest = there.point.plus(-1, here.point), 1 - share
        length = self._corrector.norm(chord)
        point = here.point.plus(share**2 * (3 - 2 * share), chord)
        point = point.plus(length * share * rest**2, here.tangent)
        return point.plus(-length * share**2 * rest, there.tangent)

    def _turning_point(self, here: BranchState, there: BranchState) -> BranchState:
        """The tip of a pitchfork, reached along one of its prongs."""
        assert here.tangent is not None and there.tangent is not None
        share = here.tangent.p / (here.tangent.p - there.tangent.p)
        tip = self._examined(self._interpolate(here, there, share))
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
    return here.tangent.p * there.tangent.p < -(_SHORTEST**2)
