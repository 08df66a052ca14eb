"""Pseudo-arclength continuation of the cycles that are born at a Hopf point."""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.optimize import brentq

from fempop.analysis.branches.crossings import hidden_peak
from fempop.analysis.orbits.floquet import Multipliers
from fempop.analysis.orbits.orbit import Orbit, Shooter, Solved
from fempop.arrays import Floats, Owned
from fempop.errors import SolverError
from fempop.parallel import reduce
from fempop.solvers.driver.moves import Grid, halved
from fempop.solvers.stepping.method import StepFailed

_FIRST, _LONGEST, _SHORTEST = 0.04, 0.15, 2e-3
"""Steps, in units of the state, of the parameter's range and of the logarithm of the period."""
_EASY, _GROWTH, _LEAST_COSINE = 5, 1.5, 0.9
"""A step that took fewer iterations than the first is lengthened. One that turns is refused."""
_MOST_POINTS, _LONGEST_PERIOD = 300, 10
"""The second is a multiple of the period at the Hopf point."""
_SMALL = 0.3
"""Steps in time suit the state, so an oscillation below this share of it gets shorter ones."""
_SPARE, _MOST_MULTIPLIERS = 2, 12
_EVENT_TOLERANCE, _MOST_TRIALS = 1e-3, 12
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
    if len(modes) != 2:
        return modes
    equations, coordinates = shooter.equations, shooter.coordinates
    if not equations.frame:
        return modes

    def products(others: list[np.ndarray]) -> np.ndarray:
        table = np.conj([*map(coordinates.flat, modes)]) @ np.transpose(
            [*map(coordinates.flat, others)]
        )
        real, imaginary = reduce(coordinates.comm, [table.real, table.imag])
        return real + 1j * imaginary

    slopes = [equations.slopes(m.real)[0] + 1j * equations.slopes(m.imag)[0] for m in modes]
    blends = scipy.linalg.eig(products(slopes), products(modes))[1]
    blends /= np.sqrt(np.diag(blends.conj().T @ products(modes) @ blends).real)
    left, right = np.tensordot(blends.T, modes, 1)
    return [left, left + right]


class CycleBranch:
    """Iterate over it for its cycles; `stopped` then says why it ended."""

    def __init__(
        self,
        shooter: Shooter,
        hopf: Orbit,
        mode: np.ndarray,
        bounds: tuple[float, float],
        max_step: float | None,
    ) -> None:
        self._shooter, self._hopf, self._bounds, self._max_step = (
            shooter,
            hopf,
            bounds,
            max_step or np.inf,
        )
        flat, self._noise = shooter.coordinates.flat(mode), _NOISE * shooter.map.rtol
        square = complex(*reduce(shooter.problem.comm, [(flat @ flat).real, (flat @ flat).imag]))
        widest: Owned = (mode * np.exp(-0.5j * np.angle(square))).real
        self._heading = self._unit(Orbit(widest, 0 * hopf.numbers))
        self._count = _SPARE
        self.stopped, self.stalled = f"it has {_MOST_POINTS} points, the most allowed", False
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
        while step > _SHORTEST:
            grid = self._grid(guess := self._hopf.plus(step, self._heading))
            if grid and (first := shooter.correct(guess, self._heading, grid)):
                bend = first.orbit.plus(-1, guess)
                guess = self._hopf.plus(2 * step, self._heading).plus(4, bend)
                second = shooter.correct(guess, self._heading, grid)
                if second and shooter.norm(second.orbit.plus(-1, guess)) < step:
                    moves = np.diff(
                        [each.numbers[1] for each in (self._hopf, first.orbit, second.orbit)]
                    )
                    self.side = np.sign(moves[1]) * (abs(moves[1]) > shooter.map.rtol * step)
                    if abs(moves[1]) <= min(self._max_step, _LONGEST):
                        return [first, second]
            step /= 2
        return []

    def __iter__(self) -> Iterator[Cycle]:
        shooter, (low, high) = self._shooter, self._bounds
        start = [each for each in self.first_two() if low <= each.orbit.numbers[1] <= high]
        if len(start) < 2:
            self.stopped = (
                "it reaches the end of the range" if self.side else "Newton's method finds no cycle"
            )
            self.stalled = not self.side
            return
        before, here = map(self._examined, start)
        yield from (before, *self._events(None, before, here), here)
        step = shooter.norm(here.orbit.plus(-1, before.orbit))
        for _ in range(_MOST_POINTS):
            heading = self._unit(here.orbit.plus(-1, before.orbit))
            step = min(step, self._max_step / max(abs(heading.numbers[1]), _SHORTEST))
            size, earlier = (shooter.amplitude(each.solved.path) for each in (here, before))
            if size < earlier:  # it must not pass through a steady state
                if size < 3 * _FIRST:
                    self.stopped, self.end = "it shrinks to a steady state", here.orbit
                    return
                step = min(step, size / 4)
            while (there := self._advance(before, here, heading, step)) is None:
                if (step := step / 2) < _SHORTEST:
                    self.stopped, self.stalled = (
                        "Newton's method fails however short the step",
                        True,
                    )
                    return
            step = min(_LONGEST, step * (_GROWTH if shooter.iterations < _EASY else 1))
            yield from (*self._events(before, here, there), there)
            if not low < there.orbit.numbers[1] < high:
                self.stopped = "it reaches the end of the range"
                return
            if there.orbit.period > _LONGEST_PERIOD * self._hopf.period:
                self.stopped = (
                    f"its period has grown {_LONGEST_PERIOD} times, as it does near a saddle"
                )
                return
            shooter.rescale(there.solved.path, grow=True)
            before, here = here, there

    def _advance(self, before: Cycle, here: Cycle, heading: Orbit, step: float) -> Cycle | None:
        shooter, p = self._shooter, here.orbit.numbers[1]
        guess = here.orbit.plus(step, heading)
        end = float(np.clip(guess.numbers[1], *self._bounds))
        solved = (
            shooter.correct(guess, heading, self._grid(guess)) if end == guess.numbers[1] else None
        )
        if solved is not None:
            guess, end = solved.orbit, float(np.clip(solved.orbit.numbers[1], *self._bounds))
        if end != guess.numbers[1]:
            guess = here.orbit.plus((end - p) / (guess.numbers[1] - p), guess.plus(-1, here.orbit))
            guess.numbers[1] = end
            solved = shooter.correct(guess, None, self._grid(guess))
        if solved is None:
            return None
        chord, iterations = solved.orbit.plus(-1, here.orbit), shooter.iterations
        if shooter.product(self._unit(chord), heading) < _LEAST_COSINE and step > 4 * _SHORTEST:
            return None
        there, shooter.iterations = self._examined(solved), iterations
        lengths = shooter.norm(here.orbit.plus(-1, before.orbit)), shooter.norm(chord)
        peak = hidden_peak(lengths, [each.growths for each in (before, here, there)])
        return there if peak is None or step < 4 * _SHORTEST else None

    def _events(self, before: Cycle | None, here: Cycle, there: Cycle) -> Iterator[Cycle]:
        rank, last = sorted(map(self.unstable_count, (here, there)))
        while rank < min(last, len(here.growths), len(there.growths)):
            if (
                before is None
                and max(abs(each.growths[rank]) for each in (here, there)) < _FIRST
                and here.growths[rank] > -self._noise
            ):
                return  # the multiplier that was 1 at the Hopf point has just come clear of it
            cycle = self._locate(here, there, rank)
            value = cycle.multipliers.values[rank]
            oscillates = abs(value.imag) > math.sqrt(self._noise)
            p = [each.orbit.numbers[1] for each in (here, cycle, there)]
            turns = (p[1] - p[0]) * (p[2] - p[1]) <= 0 or np.abs(
                np.diff(p)
            ).min() < self._noise * _EVENT_TOLERANCE
            real = "doubling" if value.real < 0 else "cycle_fold" if turns else "cycle_branch"
            yield cycle._replace(event="torus" if oscillates else real)
            rank += 1 + oscillates

    def _locate(self, here: Cycle, there: Cycle, rank: int) -> Cycle:
        seen, chord = {0.0: here, 1.0: there}, there.orbit.plus(-1, here.orbit)

        def growth(share: float) -> float:
            if share not in seen:
                guess = here.orbit.plus(share, chord)
                solved = self._shooter.correct(
                    guess, self._unit(chord), halved(there.solved.path.grid)
                )
                if solved is None:
                    raise StepFailed
                seen[share] = self._examined(solved)
            if rank >= len(seen[share].growths):
                raise SolverError("the multiplier that crosses 1 was lost.")
            return float(seen[share].growths[rank])

        if growth(0.0) * growth(1.0) < 0:
            # At a branch point itself Newton's method may fail, and the nearest trial then serves.
            with contextlib.suppress(StepFailed):
                brentq(growth, 0.0, 1.0, xtol=_EVENT_TOLERANCE, maxiter=_MOST_TRIALS, disp=False)
        return seen[min(seen, key=lambda share: abs(growth(share)))]
