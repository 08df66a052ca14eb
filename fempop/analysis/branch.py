"""Pseudo-arclength continuation of steady states, with the events along the way."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from fempop.analysis.corrector import Corrector, Point
from fempop.analysis.stability import Stability
from fempop.errors import SolverError
from fempop.parallel import reduce

# Steps, in units of the state and of the parameter's range.
_FIRST, _LONGEST, _SHORTEST = 0.02, 0.05, 1e-7
# Enough to cross the range fifty times.
_MOST_POINTS = 1000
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
# Points nearer than this are one.
_SAME_PLACE = 1e-4
# An event is located to this share of a step, which bisection alone reaches in 24 trials.
_EVENT_TOLERANCE, _MOST_TRIALS = 1e-7, 30
# A direction that lies in no plane of symmetry of the usual domains.
_OBLIQUE = (1, 0.7, 0.4)


class BranchState(NamedTuple):
    point: Point
    stability: Stability
    event: str | None = None
    """One of "fold", "branch" and "hopf"."""
    crossing: int = 0
    """For an event, the place of the eigenvalue that crosses."""
    tangent: Point | None = None


class Branch:
    """Iterate over it for its states; `stopped` then says why it ended."""

    def __init__(
        self,
        corrector: Corrector,
        start: Point,
        heading: Point,
        bounds: tuple[float, float],
        leaves: bool = False,
    ) -> None:
        """If it `leaves` a branch point, `heading` is only roughly its tangent."""
        self._corrector, self._bounds = corrector, bounds
        self._start, self._heading, self._leaves = start, heading, leaves
        self._count = 2
        self.stopped = f"it has {_MOST_POINTS} points, the most allowed"
        self.stalled = False
        self.uncounted: list[float] = []
        """Values of the scaled parameter at which more modes may be unstable than were found."""
        self.jumps: list[Point] = []
        """Where stability changes, or the branch turns, though no growth rate passes through 0."""

    def _examined(self, point: Point, tangent: Point | None = None) -> BranchState:
        self._corrector.place(point.p)
        while True:  # the count must reach past all that are unstable
            stability = self._corrector.analyser.stability(point.x, self._count)
            if (
                stability.unstable_count < self._count - 1
                or len(stability.non_neutral) < self._count
            ):
                return BranchState(point, stability, tangent=tangent)
            if self._count >= _MOST_MODES:
                if stability.unstable_count == len(stability.non_neutral):
                    self.uncounted.append(point.p)
                return BranchState(point, stability, tangent=tangent)
            self._count = stability.unstable_count + _SPARE_MODES

    def __iter__(self) -> Iterator[BranchState]:
        corrector, step = self._corrector, _FIRST
        tangent = self._heading if self._leaves else corrector.tangent(self._start, self._heading)
        here = self._examined(self._start, tangent or self._heading)
        if not self._leaves:
            yield here
        for number in range(_MOST_POINTS):
            departing = self._leaves and number == 0
            while (advance := self._advance(here, step, departing)) is None:
                step /= 2
                if step < _SHORTEST:
                    self.stopped, self.stalled = (
                        "Newton's method fails however short the step",
                        True,
                    )
                    return
            there, at_end = advance
            step = min(_LONGEST, step * (_GROWTH if corrector.iterations < _EASY else 1))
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
            here = there._replace(tangent=there.tangent and corrector.unit(there.tangent))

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
        rank = counts[0]
        while rank < counts[1] and rank < min(len(s.stability.non_neutral) for s in (here, there)):
            share, state, vanishes = self._locate(here, there, rank)
            if not vanishes:
                self.jumps.append(state.point)
                rank += 1
                continue
            crossing = state.stability.non_neutral[rank]
            critical = state.stability.eigenvalues[crossing]
            oscillates = abs(critical.value.imag) > critical.blur
            if all(
                abs(share - other) > _SAME_PLACE for other, _ in found
            ):  # a double eigenvalue is one event
                found.append(
                    (
                        share,
                        state._replace(event="hopf" if oscillates else "branch", crossing=crossing),
                    )
                )
            rank += 1 + oscillates
        real = [n for n, (_, state) in enumerate(found) if state.event == "branch"]
        if real and _turns(here, there):
            side = np.sign(here.tangent.p) if here.tangent else 1
            n = max(real, key=lambda n: side * found[n][1].point.p)
            found[n] = (found[n][0], found[n][1]._replace(event="fold"))
        chord = self._corrector.unit(there.point.plus(-1, here.point))
        return [
            state._replace(tangent=chord) for _, state in sorted(found, key=lambda pair: pair[0])
        ]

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
            return tip._replace(event="branch")
        self.stopped = "it turns back at a corner"
        self.jumps.append(tip.point)
        return tip


def _turns(here: BranchState, there: BranchState) -> bool:
    assert here.tangent is not None and there.tangent is not None
    return here.tangent.p * there.tangent.p < -(_SHORTEST**2)


def critical_mode(corrector: Corrector, state: BranchState) -> Point:
    """The real mode whose eigenvalue crosses zero at an event, as a unit direction."""
    mode = state.stability.eigenvalues[state.crossing].mode()
    parts = [Point(mode.real, 0.0), Point(mode.imag, 0.0)]
    direction = corrector.unit(max(parts, key=lambda part: corrector.product(part, part)))
    direction = corrector.admissible(state.point, direction)
    # A fixed sign, so that branches are numbered alike on any number of ranks.
    space = corrector.equations.space
    lean = 2 - space.unit_points()[space.numbering.owned] @ _OBLIQUE
    sign = (
        np.sign(
            reduce(space.comm, (direction.x / corrector.units)[0] @ (lean * space.node_volumes))
        )
        or 1
    )
    return Point(sign * direction.x, 0.0)


def side_headings(corrector: Corrector, state: BranchState) -> list[Point]:
    """The two ways off a branch at a simple branch point."""
    assert state.tangent is not None
    mode = critical_mode(corrector, state)
    across = corrector.unit(mode.plus(-corrector.product(mode, state.tangent), state.tangent))
    return [across, Point(-across.x, -across.p)]
