"""Solutions that repeat, by Newton–Krylov on the map over one period."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fempop.analysis.orbits.arnoldi import orthonormal
from fempop.analysis.orbits.floquet import Coordinates, Multipliers, multipliers
from fempop.analysis.stability.neutral import Symmetries
from fempop.arrays import Floats, Owned
from fempop.discretisation.discrete import DiscreteProblem
from fempop.errors import InputError
from fempop.parallel import reduce
from fempop.solvers.driver.moves import Grid, halved
from fempop.solvers.driver.period_map import Path, PeriodMap
from fempop.solvers.gmres import gmres
from fempop.solvers.options import Options
from fempop.solvers.scales import largest, natural_units
from fempop.solvers.stepping.method import StepFailed

_MOST_ITERATIONS = 14
"""A guess that needs more is better replaced, by a longer run or a shorter step along a branch."""
_MOST_SETBACKS = 2
"""An update may be longer than the one before it so often."""
_LONGEST_UPDATE = 0.3
"""In units. A longer one is cut to this, since the map is far from linear over it."""
_NOISY = 1
"""Over `rtol`: an update so small that has stopped shrinking is the error of the stages' solves."""
_CLOSINGS = 2
"""The period of a neutral orbit is corrected so often, each time with steps half as long."""
_HOPELESS = 3
"""An update so long, in units, shows that the guess is nowhere near."""
_CONVERGED = 0.05
"""Over `rtol`, an update that is small enough to be the last."""
_LINEAR_RTOL = 2e-3
"""Each update is solved only to this, since the next corrects it."""
_DIFFERENCE = 1e-4
"""For the slope in the parameter. Stages are solved far better."""
_INDEPENDENT = 0.03
"""A shift is a freedom of its own if this share of it is left once the change in time is out."""
_FLAT = 1e-4
"""A state that varies by less than this share along an axis has no pattern to shift."""
_MOST_HALVINGS = 5
"""Steps are halved until their error is below `rtol`, but no more often than this."""
_ERROR_LEFT = 1 / 3
"""The share of a halving's change that remains at order 2, to which stiffness can lower the
method."""
_INACCURATE = 30
"""Over `rtol`, an error that is worth a warning."""
_GONE = 1e-7
"""Newton's method takes a species that dies out below this share of its size."""


class Orbit(NamedTuple):
    """Or a direction among orbits."""

    x: Owned
    numbers: Floats
    """The logarithm of the period; the parameter, over its span; and the frame's velocity."""

    @property
    def period(self) -> float:
        return math.exp(self.numbers[0])

    @property
    def p(self) -> float:
        return float(self.numbers[1])

    def at(self, p: float) -> "Orbit":
        return Orbit(self.x, np.array([self.numbers[0], p, *self.numbers[2:]]))

    def plus(self, step: float, other: "Orbit") -> "Orbit":
        return Orbit(self.x + step * other.x, self.numbers + step * other.numbers)


class Solved(NamedTuple):
    orbit: Orbit
    path: Path
    error: float = 0.0
    """That of the time steps, in units of the state and as a share of the period."""


class Shooter:
    """Under seasons the period is given. Otherwise it is an unknown, as is the frame's velocity."""

    def __init__(
        self,
        problem: DiscreteProblem,
        options: Options,
        x: Owned,
        parameter: str | None = None,
        span: float = 1.0,
    ) -> None:
        self.problem, self.equations, self.map = (
            problem,
            problem.equations,
            PeriodMap(problem, options),
        )
        self.parameter, self.span, self.is_forced = parameter, span, problem.is_seasonal
        self.coordinates = Coordinates(self.equations, natural_units(self.equations, x))
        self.laws = Symmetries(self.equations).conserved(x, self.coordinates.units)
        self.iterations, self.slack = 0, 1.0
        """Loosens the grids that it chooses, for an orbit that will be `refined`."""

    def guess(self, x: Owned, period: float, p: float = 0.0) -> Orbit:
        return Orbit(x, np.array([math.log(period), p, *self.equations.velocity]))

    def rescale(self, path: Path, grow: bool = False) -> None:
        """Take the units from the greatest values over a period."""
        units = np.max(
            [natural_units(self.equations, x) for x in path.states[:: len(path.states) // 8 + 1]],
            axis=0,
        )
        units = np.maximum(units, self.coordinates.units) if grow else units
        self.coordinates = Coordinates(self.equations, units)

    def product(self, a: Orbit, b: Orbit) -> float:
        flat = self.coordinates.flat
        return self.coordinates.dot(flat(a.x), flat(b.x)) + float(a.numbers[:2] @ b.numbers[:2])

    def norm(self, direction: Orbit) -> float:
        return math.sqrt(self.product(direction, direction))

    def place(self, orbit: Orbit) -> None:
        if self.parameter is not None:
            self.problem.set_parameters({self.parameter: orbit.p * self.span})
        self.equations.velocity = orbit.numbers[2:]

    def path(self, orbit: Orbit, grid: Grid | None = None, like: Path | None = None) -> Path:
        """It raises `StepFailed`, or `InputError` if the parameter cannot be set."""
        self.place(orbit)
        x, count = orbit.x.copy(), self.equations.species_count
        if self.problem.space.degree == 1:
            x[:count] = np.maximum(x[:count], self.equations.least)
        period = self.problem.model.period if self.is_forced else orbit.period
        assert period is not None
        return (
            self.map.adapted(x, period, self.slack)
            if grid is None
            else self.map.along(x, period, grid, like)
        )

    def neutral(self, path: Path) -> dict[int, Owned]:
        """The directions that only move along the orbit or shift it, by the number each frees."""
        coordinates, space = self.coordinates, self.problem.space
        found = {} if self.is_forced else {0: path.rate}
        slopes = zip(self.equations.frame, self.equations.slopes(path.end), strict=True)
        for number, (axis, slope) in enumerate(slopes, 2):
            flat = coordinates.flat(slope)
            others = orthonormal(space.comm, [*map(coordinates.flat, found.values())], len(flat))
            size, rest = coordinates.norm(flat), flat - reduce(space.comm, others @ flat) @ others
            if (
                size * (space.upper - space.lower)[axis] > _FLAT
                and coordinates.norm(rest) > _INDEPENDENT * size
            ):
                found[number] = slope
        return found

    def correct(
        self,
        guess: Orbit,
        normal: Orbit | None = None,
        grid: Grid | None = None,
        rescale: bool = False,
    ) -> Solved | None:
        """The orbit near `guess`: at its parameter, or in the plane across `normal`."""
        try:
            path = self.path(guess, grid)
            if rescale:
                self.rescale(path)
            return self._newton(guess, normal, path)
        except (StepFailed, InputError):
            return None

    def _newton(self, orbit: Orbit, normal: Orbit | None, path: Path) -> Solved | None:
        coordinates, previous, setbacks = self.coordinates, np.inf, 0
        for self.iterations in range(_MOST_ITERATIONS):
            path = self.path(orbit, path.grid, path) if self.iterations else path
            orbit = orbit._replace(x=path.states[0])
            if previous < _CONVERGED * self.map.rtol:
                return Solved(orbit, path)
            if not self.iterations:
                neutral = self.neutral(path)
                units = {
                    n: 1 / coordinates.norm(coordinates.flat(v)) / path.period
                    for n, v in neutral.items()
                }
                units |= {0: 1.0} if 0 in neutral else {}
                units |= {1: 1.0} if normal is not None else {}
                if normal is not None:
                    by_parameter = self._parameter_column(orbit, path)
            # A longer period carries the end on at its rate, and a faster frame along its slope.
            ways = {0: path.rate, **dict(enumerate(self.equations.slopes(path.end), 2))}
            columns = [
                by_parameter if n == 1 else coordinates.flat(ways[n]) * unit * path.period
                for n, unit in units.items()
            ]
            update = self._update(path, columns, list(neutral.values()), normal, units)
            if update is None or not (size := self.norm(update)) < _HOPELESS:
                return None
            if previous / 2 < size < _NOISY * self.map.rtol:
                return Solved(orbit, path)
            if (setbacks := setbacks + (size > previous)) > _MOST_SETBACKS:
                return None
            orbit = orbit.plus(-min(1, _LONGEST_UPDATE / (size or 1)), update)
            # An update that has shrunk fast leaves far less than itself.
            previous = size * (
                min(1, 3 * size / previous) if self.iterations and size < _LINEAR_RTOL else 1
            )
        return None

    def closed(self, orbit: Orbit) -> Solved | None:
        """The orbit through this very state, if it closes, as each of a family of neutral ones
        does."""
        coordinates, rtol = self.coordinates, self.map.rtol
        try:
            path = self.path(orbit)
            for _ in range(_CLOSINGS):
                rate, gap = map(coordinates.flat, (path.rate, path.end - path.states[0]))
                late = coordinates.dot(rate, gap) / coordinates.dot(rate, rate) / path.period
                if coordinates.norm(
                    gap - late * path.period * rate
                ) > self.slack * rtol * self.amplitude(path):
                    return None
                orbit = orbit._replace(numbers=orbit.numbers - late * np.eye(len(orbit.numbers))[0])
                path, self.slack = self.path(orbit, halved(path.grid)), 1
        except StepFailed:
            return None
        return Solved(orbit._replace(x=path.states[0]), path)

    def _parameter_column(self, orbit: Orbit, path: Path) -> Floats:
        moved = self.path(orbit.at(orbit.p + _DIFFERENCE), path.grid, path).end
        self.place(orbit)
        return self.coordinates.flat(moved - path.end) / _DIFFERENCE

    def _update(
        self,
        path: Path,
        columns: Sequence[Floats],
        neutral: Sequence[Owned],
        normal: Orbit | None,
        units: dict[int, float],
    ) -> Orbit | None:
        """It moves neither along the orbit nor across the plane, and changes no conserved total."""
        coordinates, comm = self.coordinates, self.problem.comm
        size, laws = len(coordinates.weights), [*map(coordinates.functional, self.laws)]
        rows = [v / coordinates.norm(v) for v in (*map(coordinates.flat, neutral), *laws)]
        border = np.reshape([*columns, *rows[len(neutral) :]], (len(columns) + len(laws), size))
        corner = np.zeros((len(border),) * 2)
        if normal is not None:
            rows.append(coordinates.flat(normal.x))
            corner[-1, : len(units)] = [normal.numbers[n] * (n < 2) for n in units]
        lines = np.reshape(rows, border.shape)

        def split(flat: Floats) -> tuple[Floats, Floats]:
            return flat[:size], comm.bcast(flat[size:].copy())

        def operator(flat: Floats) -> Floats:
            v, extra = split(flat)
            image = (
                coordinates.flat(self.map.tangent(path, coordinates.state(v), rtol=_LINEAR_RTOL))
                - v
            )
            last = reduce(comm, lines @ v) + corner @ extra
            return np.append(image + extra @ border, last if comm.rank == 0 else [])

        defect = coordinates.flat(path.end - path.states[0])
        right = np.append(defect, np.zeros(len(border) * (comm.rank == 0)))
        if not (solution := gmres(comm, operator, right, _LINEAR_RTOL)).converged:
            return None
        (v, extra), numbers = split(solution.x), np.zeros(2 + len(self.equations.frame))
        numbers[list(units)] = extra[: len(units)] * list(units.values())
        return Orbit(coordinates.state(v), numbers)

    def refined(self, solved: Solved) -> Solved:
        """On steps that are short enough, with the error that they leave."""
        count = self.equations.species_count
        gone = (
            largest(self.problem.comm, solved.orbit.x[:count] / self.coordinates.units[:count])
            < _GONE
        )
        x = solved.orbit.x.copy()
        x[:count][gone & ~self.equations.is_signed] = 0
        if self.is_forced:  # whose first grid suited a state that may have been far off
            solved = self.correct(solved.orbit._replace(x=x)) or solved
        else:
            solved = solved._replace(orbit=solved.orbit._replace(x=x))
        for _ in range(_MOST_HALVINGS):
            if (finer := self.correct(solved.orbit, grid=halved(solved.path.grid))) is None:
                return solved._replace(error=np.inf)
            solved = finer._replace(
                error=self.norm(finer.orbit.plus(-1, solved.orbit)) * _ERROR_LEFT
            )
            if solved.error <= self.map.rtol:
                break
        return solved

    def is_inaccurate(self, solved: Solved) -> bool:
        return solved.error > _INACCURATE * self.map.rtol

    def multipliers(self, solved: Solved, count: int, check: bool = True) -> Multipliers:
        """Apart from the neutral ones."""
        self.place(solved.orbit)
        neutral = list(self.neutral(solved.path).values())
        return multipliers(
            self.map, solved.path, self.coordinates, count, neutral, self.laws, check
        )

    def along_itself(self, path: Path, number: int) -> tuple[float, float]:
        """The multiplier of a neutral direction, and how far a period moves that. As they should be
        1 and 0, they test the whole computation."""
        coordinates = self.coordinates
        direction = self.neutral(path).get(number, path.rate)
        before, after = map(coordinates.flat, (direction, self.map.tangent(path, direction)))
        square = coordinates.dot(before, before)
        return coordinates.dot(before, after) / square, coordinates.norm(
            after - before
        ) / square**0.5

    def amplitude(self, path: Path) -> float:
        """How far the orbit goes from its start, in units."""
        return max(
            self.coordinates.norm(self.coordinates.flat(x - path.states[0])) for x in path.states
        )

    def close(self) -> None:
        self.map.close()
