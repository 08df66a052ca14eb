"""Newton's method for steady states, with one more unknown where a caller asks."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fempop.analysis.stability.analyser import Analyser
from fempop.arrays import Floats, Owned
from fempop.errors import InputError
from fempop.parallel import reduce
from fempop.solvers.bordered import Bordered
from fempop.solvers.scales import fastest_rate, largest, natural_units

_MOST_ITERATIONS = 12
"""From a good guess it takes three or four. Near a branch point it converges only linearly."""
_CONVERGED = 1e-10
"""An update so small, in units, is the last."""
_NEARLY = 1e-7
"""So is one below this, if round-off has stopped its shrinking or the next would have converged."""
_STAGNANT = 0.1
"""An update that is no less than this share of the one before has stopped shrinking."""
_CONTRACTION = 0.7
"""An iteration that shrinks less may be on its way to another state."""
_LONGEST_UPDATE = 0.5
"""So may one that moves further, in units."""
_ROUND_OFF = 1e-15
"""A state is exact if its rates are below this share of the fastest."""
_SAME_TOTAL = 1e-12
"""Its conserved totals must be this near their values too."""
_UPDATE_RTOL = 1e-5
"""For the linear solve of an update, which the next corrects."""
_DIRECTION_RTOL = 1e-7
"""For that of a direction, which nothing corrects."""
_PRECISE_RTOL = 1e-10
"""For that of a slope that will be differenced."""
_ROUGH_RTOL = 1e-3
"""For that of a step from far away."""
_REGULARISATION = 1e-9
"""The Jacobian is singular at a fold, so its factors are shifted by this share of the fastest
rate."""
_FORCE = 1e-4
"""The force of a constraint, over the fastest rate. It makes its multiplier like the state in
size."""
_DIFFERENCE = 1e-7
"""A parameter's difference is this share of its value: about the root of round-off."""
_LEAST_VALUE = 1e-2
"""Near zero, this share of its range stands for that value."""
_NEGATIVE = 1e-7
"""A density below minus this share of its size is no round-off."""
_UNDERSHOOT = 1e-3
"""Above degree 1, a sound state may fall so far below zero."""


class Point(NamedTuple):
    """A state and a scaled parameter; or a direction in that space."""

    x: Owned
    p: float

    def plus(self, step: float, other: "Point") -> "Point":
        return Point(self.x + step * other.x, self.p + step * other.p)

    def at(self, p: float) -> "Point":
        return Point(self.x, p)


class Held(NamedTuple):
    """A state that a force holds steady, at a given distance along a mode."""

    x: Owned
    force: float
    x_slope: Owned
    force_slope: float
    """The derivatives of the two with respect to that distance."""


class _Root(NamedTuple):
    point: Point
    force: float
    system: Bordered | None
    """The linear system of the last iteration, if there was one."""


class Corrector:
    """Works in `units` for the state, and in multiples of `span` for the `parameter`."""

    def __init__(
        self, analyser: Analyser, x: Owned, parameter: str | None = None, span: float = 1.0
    ) -> None:
        self.analyser, self.equations, self.linear = analyser, analyser.equations, analyser.linear
        self.parameter, self.span = parameter, span
        self.units = natural_units(self.equations, x)
        self._fastest = fastest_rate(self.equations, x, self.units, self.equations.free)
        self._laws = analyser.symmetries.conserved(x, self.units)
        self._totals = self._conserved(x)
        self.iterations = 0

    def _conserved(self, x: Owned) -> Floats:
        return reduce(self.equations.comm, [(law * x).sum() for law in self._laws])

    def _excess(self, x: Owned, count: int) -> Floats:
        """By how much a state misses each of so many constraints. Only the totals can be missed."""
        return np.pad(self._conserved(x) - self._totals, (0, count - len(self._laws)))

    def _review_laws(self, point: Point) -> None:
        """A total that was conserved at the start, by a rate of 0 say, may not be so here."""
        if self._laws and self.parameter is not None:
            self.place(point.p)
            laws = self.analyser.symmetries.conserved(point.x, self.units)
            if len(laws) < len(self._laws):
                self._laws = laws
                self._totals = self._conserved(point.x)

    def rescale(self, x: Owned) -> None:
        """Let the units grow with the state, so that a rare species does not force short steps."""
        self.units = np.maximum(self.units, natural_units(self.equations, x))

    def weights(self, direction: Owned) -> Owned:
        """The weights that give the mean product with `direction`, in units."""
        space = self.equations.space
        return direction * self.equations.free * space.node_volumes / space.measure / self.units**2

    def product(self, a: Point, b: Point) -> float:
        return float(reduce(self.equations.comm, (self.weights(a.x) * b.x).sum())) + a.p * b.p

    def norm(self, direction: Point) -> float:
        return math.sqrt(self.product(direction, direction))

    def reach(self, x: Owned) -> float:
        """The greatest size of any species, in units."""
        count = self.equations.species_count
        return float(largest(self.equations.comm, x[:count] / self.units[:count]).max())

    def unit(self, direction: Point) -> Point:
        size = self.norm(direction)
        return Point(direction.x / size, direction.p / size)

    def place(self, p: float) -> None:
        if self.parameter is not None:
            self.analyser.problem.set_parameters({self.parameter: p * self.span})

    def move_to(self, point: Point) -> None:
        """Set the parameter, and the velocity of a frame that can move. That velocity is no unknown
        of its own: the force that keeps a pattern from sliding stands for its change."""
        self.place(point.p)
        self.analyser.symmetries.follow(point.x, self.units)

    def _sensitivity(self, point: Point) -> Owned:
        """∂R/∂p."""
        assert self.parameter is not None
        self.move_to(point)
        step = _DIFFERENCE * max(abs(point.p), _LEAST_VALUE) * self.span
        return self.span * self.equations.parameter_derivative(0.0, point.x, self.parameter, step)

    def slides(self, x: Owned) -> list[Owned]:
        return self.analyser.symmetries.translations(x, self.units)

    def _constraints(self, x: Owned, held: Sequence[Owned] = ()) -> list[Owned]:
        """Weights that measure the directions in which Newton's method must not move: the neutral
        ones, and any that are `held`."""
        return [*self._laws, *self.slides(x), *map(self.weights, held)]

    def _bordered(
        self,
        point: Point,
        constraints: Sequence[Owned],
        column: Owned | None = None,
        normal: Point | None = None,
        shift: float = 0.0,
    ) -> Bordered:
        """The Jacobian here, with its constraints; and with one more unknown, held by `normal`."""
        self.move_to(point)
        regular = self.linear.at(0.0, point.x, shift or _REGULARISATION * self._fastest)
        self.linear.preconditioner.update(regular)
        operator = regular.shifted(shift)
        scale = self.units**2 * self.equations.space.measure * _FORCE * self._fastest
        columns = [constraint * scale for constraint in constraints]
        if column is None or normal is None:
            return Bordered(operator, self.units, columns, constraints)
        corner = np.zeros((len(constraints) + 1,) * 2)
        corner[-1, -1] = normal.p
        rows = [*constraints, self.weights(normal.x)]
        return Bordered(operator, self.units, [*columns, column], rows, corner)

    def _newton(
        self,
        point: Point,
        normal: Point | None,
        force: Owned | None = None,
        held: Sequence[Owned] = (),
    ) -> _Root | None:
        """Solve R(x, p) + h force = 0, in the plane across `normal` if there is one.

        That plane's equation frees one more unknown: h if there is a force, and otherwise p. It
        gives None unless the iteration contracts from the start, so it does not wander.
        """
        equations, count, h = self.equations, self.equations.species_count, 0.0
        self._review_laws(point)
        constraints, previous, precise = self._constraints(point.x, held), np.inf, force is not None
        for self.iterations in range(_MOST_ITERATIONS):
            self.move_to(point)
            defect = equations.residual(0.0, point.x) + (0 if force is None else h * force)
            defects = largest(equations.comm, defect / equations.space.node_volumes / self.units)
            if not np.isfinite(defects).all():
                return None
            excess = self._excess(point.x, len(constraints) + (normal is not None))
            is_exact = defects.max() < _ROUND_OFF * self._fastest
            if is_exact and np.all(np.abs(excess) < _SAME_TOTAL) and not precise:
                return _Root(point, h, None)  # at a branch point, nothing better exists
            column = force if precise or normal is None else self._sensitivity(point)
            system = self._bordered(point, constraints, column, normal)
            solution = system.solve(defect, excess, _DIRECTION_RTOL if precise else _UPDATE_RTOL)
            if solution is None:
                return None
            extra = 0.0 if normal is None else float(solution[1][-1])
            update, h = Point(solution[0], 0.0 if precise else extra), h - extra * precise
            if normal is None:
                absent = largest(equations.comm, point.x[:count]) + defects[:count] == 0
                update.x[:count][absent] = 0
            point, size = point.plus(-1, update), self.norm(update)
            is_last = size > _STAGNANT * previous or size * _NEARLY < _CONVERGED * previous
            if size < _CONVERGED or (size < _NEARLY and is_last and not precise):
                self.move_to(point)
                is_forced = precise or len(held) > 0
                return _Root(point, h, system) if is_forced or self._stays(point.x) else None
            if size > min(_CONTRACTION * previous, _LONGEST_UPDATE):
                return None
            previous = size
        return None

    def _stays(self, x: Owned) -> bool:
        """The force that kept a pattern from sliding is left in its residual, and must be none."""
        slides = self.slides(x)
        return not slides or not self.analyser.symmetries.travels(x, self.units, slides)

    def correct(
        self, guess: Point, normal: Point | None = None, held: Sequence[Owned] = ()
    ) -> Point | None:
        """The steady state near `guess`: at its parameter, or in the plane across `normal`."""
        try:
            root = self._newton(guess, normal, held=held)
        except InputError:  # the parameter has left the values that have a meaning
            return None
        return root and root.point

    def newton_step(self, x: Owned, shift: float = 0.0) -> Owned | None:
        """What Newton's method takes from a state; with a `shift`, a step in time of 1/shift."""
        self.move_to(Point(x, 0.0))
        defect = self.equations.residual(0.0, x)
        if not np.isfinite(largest(self.equations.comm, defect)).all():
            return None
        constraints = self._constraints(x)
        system = self._bordered(Point(x, 0.0), constraints, shift=shift)
        solution = system.solve(defect, self._excess(x, len(constraints)), _ROUGH_RTOL)
        return solution and solution[0]

    def with_totals(self, x: Owned) -> Owned:
        """A state that is scaled, species by species, to the conserved totals."""
        if not self._laws:
            return x
        parts = reduce(self.equations.comm, [(law * x).sum(axis=1) for law in self._laws])
        changes = np.linalg.lstsq(parts, self._totals - parts.sum(axis=1))[0]
        return x * (1 + changes).clip(0)[:, None]

    def hold(self, guess: Point, mode: Owned) -> Held | None:
        """The state that a force along `mode` holds as far along that mode as `guess` is."""
        root = self._newton(guess, Point(mode, 0.0), self.equations.apply_mass(mode))
        if root is None or root.system is None:
            return None
        slope = root.system.last_column(_PRECISE_RTOL)
        return slope and Held(root.point.x, root.force, *slope)

    def tangent(self, point: Point, toward: Point, held: Sequence[Owned] = ()) -> Point | None:
        """The direction of the branch at `point`, on the side of `toward`."""
        system = self._bordered(
            point, self._constraints(point.x, held), self._sensitivity(point), toward
        )
        solution = system.last_column(_DIRECTION_RTOL)
        return solution and self.unit(Point(*solution))

    def admissible(self, point: Point, mode: Point) -> Point:
        """A critical mode with no part that changes a conserved total.

        At a bifurcation its eigenvalue meets that of the total, and the two modes blend.
        """
        if not self._laws:
            return mode
        force = self.equations.apply_mass(mode.x)
        system = self._bordered(point, self._constraints(point.x), force, mode)
        solution = system.last_column(_DIRECTION_RTOL)
        return mode if solution is None else self.unit(Point(solution[0], 0.0))

    def is_negative(self, x: Owned) -> bool:
        equations = self.equations
        below = self.reach(np.minimum(x[: equations.species_count] - equations.least, 0))
        return below > (_UNDERSHOOT if equations.space.degree > 1 else _NEGATIVE)
