"""Pseudo-arclength continuation of the cycles that are born at a Hopf point."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from fempop.analysis.branches.crossings import hidden_peak
from fempop.analysis.branches.follower import (
    HALVE,
    Advance,
    Follower,
    NotFound,
    StepLimits,
    arclength_step,
    locate,
)
from fempop.analysis.orbits.floquet import Multipliers
from fempop.analysis.orbits.orbit import Orbit, Shooter, Solved
from fempop.arrays import Floats, Owned
from fempop.errors import SolverError
from fempop.parallel import reduce
from fempop.solvers.driver.moves import Grid, halved
from fempop.solvers.stepping.method import StepFailed

_FIRST = 0.04
"""The size of the first cycle. A smaller one is hard to tell from the steady state."""
_STEPS = StepLimits(longest=0.15, shortest=2e-3, growth=1.5, most=300)
"""In units of the state, of the parameter's range and of the logarithm of the period."""
_FINEST = 4 * _STEPS.shortest
"""A step so short is not refused for turning, or in search of a hidden crossing."""
_EASY = 5
"""A step is easy if it takes fewer Newton iterations."""
_LEAST_COSINE = 0.9
"""A step that turns more may have jumped to another branch."""
_LONGEST_PERIOD = 10
"""Over that at the Hopf point. Near a saddle, the period grows without end."""
_SMALL = 0.3
"""Steps in time suit the state, so an oscillation below this share of it gets shorter ones."""
_SPARE = 2
"""Multipliers are added so many at a time, as they may come in pairs."""
_MOST_MULTIPLIERS = 12
"""Each costs several periods at every point, so no more are counted."""
_EVENT_TOLERANCE = 1e-3
"""An event is located to this share of a step, which is about the error of the steps in time."""
_NOISE = 3
"""Over `rtol`, the logarithm of a multiplier that cannot be told from 1."""


class Cycle(NamedTuple):
    solved: Solved
    multipliers: Multipliers
    event: str | None = None
    """One of "cycle_fold", "cycle_branch", "doubling" and "torus"."""

    @property
    def orbit(self) -> Orbit:
        return self.solved.orbit

    @property
    def growths(self) -> Floats:
        return np.log(np.abs(self.multipliers.values))


def hopf_modes(shooter: Shooter, modes: list[np.ndarray]) -> list[np.ndarray]:
    """The blends from which cycles may grow. Where a pattern can slide, a pair of modes gives a
    travelling wave and a standing one."""
    equations, coordinates = shooter.equations, shooter.coordinates
    if len(modes) != 2 or not equations.frame:
        return modes

    def products(others: list[np.ndarray]) -> np.ndarray:
        rows, columns = (np.array([*map(coordinates.flat, each)]) for each in (modes, others))
        return reduce(coordinates.comm, rows.conj() @ columns.T)

    slopes = [equations.slopes(m.real)[0] + 1j * equations.slopes(m.imag)[0] for m in modes]
    blends = scipy.linalg.eig(products(slopes), products(modes))[1]
    blends /= np.sqrt(np.diag(blends.conj().T @ products(modes) @ blends).real)
    left, right = np.tensordot(blends.T, modes, 1)
    return [left, left + right]


class CycleBranch(Follower):
    """Iterate over it for its cycles; `stopped` then says why it ended."""

    def __init__(
        self,
        shooter: Shooter,
        hopf: Orbit,
        mode: np.ndarray,
        bounds: tuple[float, float],
        max_step: float | None,
    ) -> None:
        super().__init__(_STEPS)
        self._shooter, self._hopf, self._bounds = shooter, hopf, bounds
        self._max_step = max_step or np.inf
        flat, self._noise = shooter.coordinates.flat(mode), _NOISE * shooter.map.rtol
        square = reduce(shooter.problem.comm, flat @ flat)
        widest: Owned = (mode * np.exp(-0.5j * np.angle(square))).real
        self._heading = self._unit(Orbit(widest, 0 * hopf.numbers))
        self._count = _SPARE
        self.side = 0.0
        """The sign of the change in the parameter as the cycles first grow; 0 if there is none."""
        self.end: Orbit | None = None
        """The last cycle, if it shrinks to a steady state."""

    def _unit(self, direction: Orbit) -> Orbit:
        size = self._shooter.norm(direction)
        return Orbit(direction.x / size, direction.numbers / size)

    def _grid(self, guess: Orbit) -> Grid | None:
        try:
            path = self._shooter.path(guess)
        except StepFailed:
            return None
        return halved(path.grid) if self._shooter.amplitude(path) < _SMALL else path.grid

    def _examined(self, solved: Solved) -> Cycle:
        while True:
            cycle = Cycle(solved, self._shooter.multipliers(solved, self._count, check=False))
            if self.unstable_count(cycle) < self._count or self._count >= _MOST_MULTIPLIERS:
                return cycle
            self._count += _SPARE

    def unstable_count(self, cycle: Cycle) -> int:
        return int(np.sum(cycle.growths > self._noise))

    def first_two(self) -> list[Solved]:
        """On one grid of steps, whose error then drops out of their difference."""
        shooter, step = self._shooter, _FIRST
        while step > _STEPS.shortest:
            grid = self._grid(guess := self._hopf.plus(step, self._heading))
            if grid and (first := shooter.correct(guess, self._heading, grid)):
                bend = first.orbit.plus(-1, guess)
                guess = self._hopf.plus(2 * step, self._heading).plus(4, bend)
                second = shooter.correct(guess, self._heading, grid)
                if second and shooter.norm(second.orbit.plus(-1, guess)) < step:
                    move = second.orbit.p - first.orbit.p
                    self.side = np.sign(move) * (abs(move) > shooter.map.rtol * step)
                    if abs(move) <= min(self._max_step, _STEPS.longest):
                        return [first, second]
            step /= 2
        return []

    def __iter__(self) -> Iterator[Cycle]:
        shooter, (low, high) = self._shooter, self._bounds
        start = [each for each in self.first_two() if low <= each.orbit.p <= high]
        if len(start) < 2:
            self.stopped = "it reaches the end of the range"
            if not self.side:
                self.stall("Newton's method finds no cycle")
            return
        first, second = map(self._examined, start)
        yield from (first, *self._events(first, second, is_first=True), second)
        step = shooter.norm(second.orbit.plus(-1, first.orbit))
        for here, there in self.walk(self._attempt, second, step, first, self._longest):
            yield from (*self._events(here, there), there)
            if not low < there.orbit.p < high:
                continue
            if there.orbit.period > _LONGEST_PERIOD * self._hopf.period:
                self.stopped = (
                    f"its period has grown {_LONGEST_PERIOD} times, as it does near a saddle"
                )
                return
            shooter.rescale(there.solved.path, grow=True)
            if self._shrunk_size(here, there) < 3 * _FIRST:
                self.stopped, self.end = "it shrinks to a steady state", there.orbit
                return

    def _secant(self, before: Cycle, here: Cycle) -> Orbit:
        return self._unit(here.orbit.plus(-1, before.orbit))

    def _shrunk_size(self, before: Cycle, here: Cycle) -> float:
        """Infinite if the cycles are growing."""
        size, earlier = (self._shooter.amplitude(each.solved.path) for each in (here, before))
        return size if size < earlier else np.inf

    def _longest(self, before: Cycle | None, here: Cycle) -> float:
        """A step must not pass through a steady state."""
        assert before is not None
        allowed = self._max_step / max(abs(self._secant(before, here).p), _STEPS.shortest)
        return min(allowed, self._shrunk_size(before, here) / 4)

    def _attempt(self, before: Cycle | None, here: Cycle, step: float) -> Advance[Cycle] | float:
        assert before is not None
        shooter, heading = self._shooter, self._secant(before, here)

        def correct(guess: Orbit, normal: Orbit | None) -> Solved | None:
            return shooter.correct(guess, normal, self._grid(guess))

        found = arclength_step(correct, lambda s: s.orbit, here.orbit, heading, step, self._bounds)
        if found is None:
            return HALVE
        chord, is_easy = found.state.orbit.plus(-1, here.orbit), shooter.iterations < _EASY
        if shooter.product(self._unit(chord), heading) < _LEAST_COSINE and step > _FINEST:
            return HALVE
        there = self._examined(found.state)
        lengths = shooter.norm(here.orbit.plus(-1, before.orbit)), shooter.norm(chord)
        peak = hidden_peak(lengths, [each.growths for each in (before, here, there)])
        return Advance(there, found.is_last, is_easy) if peak is None or step < _FINEST else HALVE

    def _events(self, here: Cycle, there: Cycle, is_first: bool = False) -> Iterator[Cycle]:
        rank, last = sorted(map(self.unstable_count, (here, there)))
        while rank < min(last, len(here.growths), len(there.growths)):
            is_faint = max(abs(each.growths[rank]) for each in (here, there)) < _FIRST
            if is_first and is_faint and here.growths[rank] > -self._noise:
                return  # the multiplier that was 1 at the Hopf point has just come clear of it
            cycle = self._locate(here, there, rank)
            value = cycle.multipliers.values[rank]
            oscillates = abs(value.imag) > math.sqrt(self._noise)
            moves = np.diff([each.orbit.p for each in (here, cycle, there)])
            turns = moves.prod() <= 0 or np.abs(moves).min() < self._noise * _EVENT_TOLERANCE
            real = "doubling" if value.real < 0 else "cycle_fold" if turns else "cycle_branch"
            yield cycle._replace(event="torus" if oscillates else real)
            rank += 1 + oscillates

    def _locate(self, here: Cycle, there: Cycle, rank: int) -> Cycle:
        chord, grid = there.orbit.plus(-1, here.orbit), halved(there.solved.path.grid)

        def between(share: float) -> Cycle:
            solved = self._shooter.correct(here.orbit.plus(share, chord), self._unit(chord), grid)
            if solved is None:  # as at a branch point itself; the nearest trial then serves
                raise NotFound
            return self._examined(solved)

        def growth(cycle: Cycle) -> float:
            if rank >= len(cycle.growths):
                raise SolverError("the multiplier that crosses 1 was lost.")
            return float(cycle.growths[rank])

        return locate(growth, (here, there), between, _EVENT_TOLERANCE).state
