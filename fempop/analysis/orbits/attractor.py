"""The cycle or the travelling pattern that initial data lead to: by a run, and then by Newton."""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from fempop.analysis.branches.corrector import Corrector, Point
from fempop.analysis.orbits.floquet import Coordinates, multipliers
from fempop.analysis.orbits.lattice import Lattice
from fempop.analysis.orbits.orbit import Orbit, Shooter, Solved
from fempop.analysis.orbits.recurrence import Return, Returns
from fempop.analysis.stability.analyser import Analyser
from fempop.arrays import Owned
from fempop.discretisation.discrete import DiscreteProblem
from fempop.errors import SolverError
from fempop.solvers.options import Options
from fempop.solvers.scales import largest, natural_units
from fempop.solvers.stepping.loop import TimeLoop
from fempop.solvers.stepping.observer import Observer
from fempop.solvers.stepping.settling import Settling

_MOST_STEPS = 30_000
"""Unless `solver.max_steps` says otherwise."""
_FIRST_TRY = 30
"""A wave is first sought after so many steps."""
_WAVE_SPACING = 1.3
"""It is sought again whenever their count has grown by this factor."""
_CYCLE_SPACING = 2
"""The same for a cycle, whose search costs more."""
_NEAR = 0.1
"""In units. If Newton's method moves the state further, it has found something else."""
_VERY_NEAR = 0.01
"""An unstable answer counts only if two tries in a row start this near it, as when the data have a
symmetry that keeps them there."""
_SHRUNK = 0.2
"""An orbit that goes less than this share of the way that the run did is a state at rest."""
_STILL = 1e-4
"""So is one that goes less than this in units."""
_SLACK = 10
"""The first orbit has steps for so many times `rtol`, since they are halved afterward."""
_NEUTRAL = 10
"""A multiplier within so many times `rtol` of 1 does not show that an orbit is unstable."""
_MOST_TURNS = 6
"""An orbit that is found may go round a shorter one up to so many times."""
_REPEATS = 0.01
"""It does so if it comes back within this share of its amplitude."""


class Rigid(NamedTuple):
    """A state that is steady in the problem's frame, which is left at its velocity."""

    x: Owned


class _Tries(Observer):
    def __init__(self, loop: TimeLoop, seeks_waves: bool) -> None:
        self.next = _FIRST_TRY if seeks_waves else math.inf
        self._limit = loop.problem.settings.max_steps or _MOST_STEPS

    def observe(self, loop: TimeLoop) -> None:
        if loop.steps >= self._limit:
            raise SolverError(
                f"nothing repeats by t = {loop.t:.6g}, after {loop.steps} steps. The "
                "solution may be "
                "chaotic, have two rhythms, or be slow to settle. See what happens with `fempop "
                "run`, or raise solver.max_steps."
            )
        if loop.steps >= self.next:
            loop.stop()


class Attractor:
    """If it `seeks_waves`, the run is made in a frame that follows the pattern."""

    def __init__(self, problem: DiscreteProblem, options: Options, seeks_waves: bool) -> None:
        self._problem, self._options, self._seeks_waves = problem, options, seeks_waves
        self._equations, self._unstable = problem.equations, {"wave": np.inf, "cycle": np.inf}
        self.time = 0.0
        """How long the run was."""

    def find(self, *observers: Observer) -> Rigid | Solved:
        """A state that comes to rest is `Rigid` too."""
        problem, equations = self._problem, self._equations
        loop = TimeLoop(problem, self._options, 0.0, problem.initial_state(), math.inf)
        with (
            contextlib.closing(loop),
            contextlib.closing(Analyser(problem, self._options)) as analyser,
        ):
            settling, returns = Settling(loop), Returns(loop, rigid_too=not self._seeks_waves)
            tries, next_cycle = _Tries(loop, self._seeks_waves), 0
            loop.add(settling, returns, tries, *observers)
            while True:
                loop.run()
                loop.go_on()
                x, self.time, velocity = loop.x.copy(), loop.t, equations.velocity
                x[np.flatnonzero(settling.gone)] = 0
                if settling.is_at_rest:
                    return self._wave(analyser, x, is_sure=True) or Rigid(x)
                if (found := returns.found) is not None and loop.steps >= next_cycle:
                    if solved := self._cycle(found):
                        return solved
                    next_cycle = _CYCLE_SPACING * loop.steps
                returns.found, equations.velocity = None, velocity
                if loop.steps >= tries.next:
                    if wave := self._wave(analyser, x):
                        return wave
                    tries.next = _WAVE_SPACING * loop.steps
                    analyser.symmetries.follow(x, natural_units(equations, x))
                    loop.restart(loop.x)

    def _counts(self, kind: str, is_stable: bool, distance: float) -> bool:
        last, self._unstable[kind] = self._unstable[kind], distance
        return is_stable or (max(last, distance) < _VERY_NEAR and distance < last + _STILL**2)

    def _wave(self, analyser: Analyser, x: Owned, is_sure: bool = False) -> Rigid | None:
        corrector, start = Corrector(analyser, x), Point(x, 0.0)
        point = corrector.correct(start)
        if point is None or corrector.is_negative(point.x):
            return None
        distance = corrector.norm(point.plus(-1, start))
        if not is_sure:
            if distance > _NEAR or not corrector.slides(point.x):
                return None
            found = analyser.stability(point.x, 1)
            # What is absent cannot take the run elsewhere, however well it would grow.
            is_there = largest(self._problem.comm, x[: self._equations.species_count]).all()
            if not self._counts("wave", found.growth <= 0 and bool(is_there), distance):
                return None
        return Rigid(point.x)

    def _cycle(self, found: Return) -> Solved | None:
        equations, comm = self._equations, self._problem.comm
        equations.velocity = found.velocity
        with contextlib.closing(Shooter(self._problem, self._options, found.x)) as shooter:
            guess, shooter.slack = shooter.guess(found.x, found.period), _SLACK
            solved = shooter.correct(guess, rescale=True)
            if solved is None or (distance := shooter.norm(solved.orbit.plus(-1, guess))) > _NEAR:
                return shooter.closed(guess)
            if shooter.amplitude(solved.path) < max(_SHRUNK * found.excursion, _STILL):
                return None
            solved = _plainest(shooter, solved)
            rows = np.flatnonzero(largest(comm, found.x[: equations.species_count])).tolist()
            present = Coordinates(equations, shooter.coordinates.units, rows)
            neutral = list(shooter.neutral(solved.path).values())
            values = multipliers(
                shooter.map, solved.path, present, 1, neutral, shooter.laws, check=False
            ).values
            is_stable = bool(np.all(np.abs(values) < 1 + _NEUTRAL * shooter.map.rtol))
            return shooter.refined(solved) if self._counts("cycle", is_stable, distance) else None


def _plainest(shooter: Shooter, solved: Solved) -> Solved:
    """The same solution, gone round once; and with no shift, if it only swings to and fro."""
    orbit, path, coordinates = solved.orbit, solved.path, shooter.coordinates
    least = _REPEATS * shooter.amplitude(path)

    def is_back(trial: Orbit) -> bool:
        return coordinates.norm(coordinates.flat(shooter.path(trial).end - orbit.x)) < least

    gaps = [coordinates.norm(coordinates.flat(x - orbit.x)) for x in path.states]
    for turns in range(_MOST_TURNS, 1, -1):
        trial = orbit.plus(-math.log(turns), Orbit(0 * orbit.x, np.eye(len(orbit.numbers))[0]))
        if np.interp(trial.period, path.times, gaps) < max(gaps) / 2 and is_back(trial):
            return shooter.correct(trial) or solved
    if orbit.numbers[2:].any():
        lattice, units = Lattice(shooter.equations), coordinates.units
        samples = lattice.sample(orbit.x / units)
        mirrored = (
            lattice.aligned(reflect(samples), samples)[0] for reflect in lattice.reflections()
        )
        if any(lattice.distance(image, samples) < least for image in mirrored):
            for turns in (1, 2):
                numbers = np.zeros(len(orbit.numbers))
                numbers[0] = orbit.numbers[0] + math.log(turns)
                if is_back(trial := Orbit(orbit.x, numbers)):
                    return shooter.correct(trial) or solved
    shooter.place(orbit)
    return solved
