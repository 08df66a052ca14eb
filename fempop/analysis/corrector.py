"""Newton's method for steady states, with parameters as unknowns where a caller asks."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fempop.analysis.stability import Analyser
from fempop.errors import InputError
from fempop.parallel import reduce
from fempop.solvers.bordered import Bordered
from fempop.solvers.scales import fastest_rate, largest, natural_units


class Point(NamedTuple):
    """A state and a scaled parameter; or a direction in that space."""

    x: NDArray[np.float64]
    p: float

    def plus(self, step: float, other: "Point") -> "Point":
        return Point(self.x + step * other.x, self.p + step * other.p)


class Corrector:
    """Works in `units` for the state, and in multiples of `span` for the `parameter`."""

    def __init__(
        self, analyser: Analyser, x: NDArray, parameter: str | None = None, span: float = 1.0
    ) -> None:
        self.analyser, self.equations, self.linear = analyser, analyser.equations, analyser.linear
        self.parameter, self.span = parameter, span
        self.units = natural_units(self.equations, x)
        self._fastest = fastest_rate(self.equations, x, self.units, self.equations.free)
        self._laws = analyser.symmetries.conserved(x, self.units)
        self._totals = self._conserved(x)
        self.iterations = 0

    def _conserved(self, x: NDArray) -> NDArray[np.float64]:
        return reduce(self.equations.comm, [(law * x).sum() for law in self._laws])

    def rescale(self, x: NDArray) -> None:
        """Let the units grow with the state, so that a rare species does not force short steps."""
        self.units = np.maximum(self.units, natural_units(self.equations, x))

    def weights(self, direction: NDArray) -> NDArray[np.float64]:
        """The weights that give the mean product with `direction`, in units."""
        space = self.equations.space
        return direction * self.equations.free * space.masses / space.measure / self.units**2

    def product(self, a: Point, b: Point) -> float:
        return float(reduce(self.equations.comm, (self.weights(a.x) * b.x).sum())) + a.p * b.p

    def unit(self, direction: Point) -> Point:
        size = self.product(direction, direction) ** 0.5
        return Point(direction.x / size, direction.p / size)

    def place(self, p: float) -> None:
        if self.parameter is not None:
            self.assign({self.parameter: p * self.span})

    def assign(self, values: Mapping[str, float]) -> None:
        self.equations.environment.constants.update(values)
        self.equations.environment.version += 1

    def residual(self, point: Point) -> NDArray[np.float64]:
        self.place(point.p)
        return self.equations.residual(0.0, point.x)

    def sensitivity(self, point: Point) -> NDArray[np.float64]:
        """∂R/∂p."""
        step = 1e-7 * max(abs(point.p), 1e-2)
        return (self.residual(Point(point.x, point.p + step)) - self.residual(point)) / step

    def bordered(
        self,
        point: Point,
        pins: Sequence[NDArray],
        column: NDArray | None = None,
        normal: Point | None = None,
    ) -> Bordered:
        """The Jacobian here, held by `pins`; with one more unknown, and a row for `normal`."""
        self.place(point.p)
        # The factors are of a slightly shifted matrix, since the true one is singular at a fold.
        self.linear.update(0.0, point.x, 1e-9 * self._fastest)
        # A force along a pin, of a size that makes its multiplier comparable with the state.
        columns = [
            pin * self.units**2 * self.equations.space.measure * 1e-4 * self._fastest
            for pin in pins
        ]
        if column is None or normal is None:
            return Bordered(self.linear, self.units, columns, pins)
        corner = np.zeros((len(pins) + 1,) * 2)
        corner[-1, -1] = normal.p
        return Bordered(
            self.linear, self.units, [*columns, column], [*pins, self.weights(normal.x)], corner
        )

    def pins(self, x: NDArray) -> list[NDArray]:
        """The neutral directions, in which Newton's method must not move."""
        return [*self._laws, *self.analyser.symmetries.translations(x, self.units)]

    def correct(self, guess: Point, normal: Point | None = None) -> Point | None:
        """The steady state near `guess`: at its parameter, or in the plane across `normal`.

        Gives None unless the iteration contracts from the start, so it does not wander to another.
        """
        try:
            return self._correct(guess, normal)
        except InputError:  # the parameter has left the values that have a meaning
            return None

    def _correct(self, point: Point, normal: Point | None) -> Point | None:
        equations, count = self.equations, self.equations.species_count
        pins, previous = self.pins(point.x), np.inf
        for self.iterations in range(12):
            defect = self.residual(point)
            defects = largest(equations.comm, defect / equations.space.masses / self.units)
            if not np.isfinite(defects).all():
                return None
            excess = np.zeros(len(pins) + (normal is not None))
            excess[: len(self._laws)] = self._conserved(point.x) - self._totals
            if defects.max() < 1e-15 * self._fastest and np.all(
                np.abs(excess) < 1e-12
            ):  # at a branch point, nothing better exists
                return point
            column = None if normal is None else self.sensitivity(point)
            system = self.bordered(point, pins, column, normal)
            solution = system.solve(defect, list(excess), 1e-5)
            if solution is None:
                return None
            update = Point(solution[0], 0.0 if normal is None else float(solution[1][-1]))
            if normal is None:
                absent = largest(equations.comm, point.x[:count]) + defects[:count] == 0
                update.x[:count][absent] = 0
            point, size = point.plus(-1, update), self.product(update, update) ** 0.5
            if size < 1e-10 or (size < 1e-7 and (size > 0.1 * previous or size < 1e-3 * previous)):
                self.place(point.p)
                return point
            if size > min(0.7 * previous, 0.5):
                return None
            previous = size
        return None

    def tangent(self, point: Point, toward: Point) -> Point | None:
        """The direction of the branch at `point`, on the side of `toward`."""
        pins = self.pins(point.x)
        system = self.bordered(point, pins, self.sensitivity(point), toward)
        solution = system.solve(0 * point.x, [*[0.0] * len(pins), 1.0], 1e-7)
        return None if solution is None else self.unit(Point(solution[0], float(solution[1][-1])))

    def admissible(self, station: Point, mode: Point) -> Point:
        """A critical mode with no part that changes a conserved total.

        At a bifurcation its eigenvalue meets that of the total, and the two modes blend.
        """
        if not self._laws:
            return mode
        pins = self.pins(station.x)
        system = self.bordered(station, pins, self.equations.mass(mode.x), mode)
        solution = system.solve(0 * mode.x, [*[0.0] * len(pins), 1.0], 1e-7)
        return mode if solution is None else self.unit(Point(solution[0], 0.0))

    def is_negative(self, x: NDArray) -> bool:
        count = self.equations.species_count
        below = largest(self.equations.comm, np.minimum(x, 0)[:count] / self.units[:count])
        return bool(below.max() > (1e-7 if self.equations.space.degree == 1 else 1e-3))
