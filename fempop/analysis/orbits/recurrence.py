"""Notices when a run comes back to an earlier state, or to a shifted copy of one."""

from typing import NamedTuple

import numpy as np

from fempop.analysis.orbits.lattice import Lattice
from fempop.arrays import Floats, Owned
from fempop.discretisation.system.equations import Equations
from fempop.parallel import reduce
from fempop.solvers.driver.period_map import Path
from fempop.solvers.scales import natural_units
from fempop.solvers.stepping.loop import TimeLoop
from fempop.solvers.stepping.observer import Observer

_FIRST_MARK = 30
"""A state is first marked after so many steps."""
_MARK_SPACING = 1.6
"""It is marked again whenever their count has grown by this factor, to leave transients behind."""
_CLOSED = 0.04
"""A return comes within this share of the furthest distance from the mark."""
_LEAST_EXCURSION = 1e-3
"""A smaller distance, in units of the species' maxima, may be the steps' own error."""
_RIGID = 0.03
"""A pattern only slides if its shape changes by less than this share of all its change."""
_PATTERNS = 64
"""States are told apart by their products with so many waves."""
_WAVENUMBERS = (1, 100)
"""Those range from about the size of the domain to a hundredth of it."""
_SEED = 4
"""Fixed, so that a study can be repeated exactly."""
_MINOR = 0.02
"""A harmonic below this share of the greatest has no say in the pattern's wavelength."""


class Return(NamedTuple):
    x: Owned
    period: float
    velocity: Floats
    """Of the frame in which it repeats."""
    excursion: float


class _Passes:
    """The times at which a path comes close by its start."""

    def __init__(self, t: float) -> None:
        self._t, self._before, self._is_away = t, np.zeros(()), False
        self.furthest = 0.0

    def observe(self, t: float, now: Floats) -> float | None:
        chord, start = now - self._before, self._t
        square, along, length = (
            float(np.mean(a * b)) for a, b in ((now, now), (now, chord), (chord, chord))
        )
        self._t, self._before, self.furthest = t, now, max(self.furthest, square**0.5)
        was_away = self._is_away
        self._is_away |= square > self.furthest**2 / 2 and self.furthest > _LEAST_EXCURSION
        if not (was_away and 0 <= along <= length and length > 0):
            return None
        if square - along**2 / length > (_CLOSED * self.furthest) ** 2:
            return None
        self._is_away = False
        return t - (t - start) * along / length


class Drift:
    """How far each species' pattern has gone along each axis, by the phase of its main harmonic."""

    def __init__(self, lattice: Lattice, samples: Floats) -> None:
        self._lattice = lattice
        self._last = [lattice.harmonics(samples, axis) for axis in lattice.axes]
        self._turns = [np.zeros(each.shape) for each in self._last]
        self._least = [np.abs(each) for each in self._last]

    def observe(self, samples: Floats) -> None:
        for n, axis in enumerate(self._lattice.axes):
            now = self._lattice.harmonics(samples, axis)
            self._turns[n] -= np.angle(now * self._last[n].conj()) / (2 * np.pi)
            self._last[n], self._least[n] = now, np.minimum(self._least[n], np.abs(now))

    @property
    def is_patterned(self) -> np.ndarray:
        """For each axis and species, whether it has a phase to follow."""
        return np.array([least.max(axis=1) > _LEAST_EXCURSION**2 for least in self._least])

    def distances(self) -> Floats:
        """A row for each axis. A harmonic that passes through zero has no phase to follow."""
        rows = []
        for axis, turns, least in zip(self._lattice.axes, self._turns, self._least, strict=True):
            main = least.argmax(axis=1)
            rows.append(
                turns[np.arange(len(main)), main] / (main + 1) * self._lattice.lengths[axis]
            )
        return np.array(rows) * self.is_patterned

    def nearest(self, shift: Floats) -> Floats:
        """Of the shifts that match as well as this, the one nearest to the way that was gone."""
        found = []
        for n, gone in enumerate(self.distances()):
            sizes = np.abs(self._last[n])
            counts = 1 + np.flatnonzero(sizes.max(axis=0) > _MINOR * sizes.max())
            wavelength = self._lattice.lengths[self._lattice.axes[n]] / max(
                np.gcd.reduce(counts), 1
            )
            own = gone[self._least[n].max(axis=1).argmax()]
            found.append(shift[n] + wavelength * np.round((own - shift[n]) / wavelength))
        return np.array(found)


class Returns(Observer):
    """Stops the loop at each return. A pattern that only slides counts if it is `rigid_too`."""

    def __init__(self, loop: TimeLoop, rigid_too: bool) -> None:
        self.lattice = Lattice(loop.equations) if loop.equations.frame else None
        space = loop.equations.space
        places = space.unit_points()[space.numbering.owned]
        self._patterns = _patterns(places) * space.node_volumes / space.measure
        self._rigid_too, self._next_mark = rigid_too, _FIRST_MARK
        self.found: Return | None = None

    def start(self, loop: TimeLoop) -> None:
        self._units = np.where(loop.sizes > 0, loop.sizes, 1)[:, None]
        self._start = self._t = loop.t
        self._mark, self._whole = self._look(loop), _Passes(loop.t)
        self._shape, self._carried = _Passes(loop.t), np.zeros(len(loop.equations.frame))
        self._drift = Drift(self.lattice, self._mark) if self.lattice else None

    def _look(self, loop: TimeLoop) -> Floats:
        values = loop.x[: len(self._units)] / self._units
        if self.lattice is not None:
            return self.lattice.sample(values)
        # Its products with a few fixed patterns tell states apart well enough.
        return reduce(loop.comm, values @ self._patterns.T)

    def observe(self, loop: TimeLoop) -> None:
        if loop.steps >= self._next_mark:
            self._next_mark = int(_MARK_SPACING * loop.steps)
            self.start(loop)
            return
        now, lattice, drift = self._look(loop), self.lattice, self._drift
        self._carried += loop.equations.velocity * (loop.t - self._t)
        self._t, shift, passes = loop.t, 0 * self._carried, self._whole
        when = self._whole.observe(loop.t, now - self._mark)
        if lattice is not None and drift is not None:
            drift.observe(now)
            aligned, slid = lattice.aligned(now, self._mark)
            again = self._shape.observe(loop.t, aligned - self._mark)
            if self._shape.furthest > _RIGID * self._whole.furthest:
                when, passes = again, self._shape
                shift = shift if when is None else drift.nearest(slid)
            elif not self._rigid_too:
                when = None
        if when is not None:
            velocity = (self._carried + shift) / (loop.t - self._start)
            self.found = Return(loop.x.copy(), when - self._start, velocity, passes.furthest)
            loop.stop()
            self.start(loop)


def _patterns(places: Floats) -> Floats:
    random = np.random.default_rng(_SEED)
    waves = random.normal(size=(_PATTERNS, 3)) * np.geomspace(*_WAVENUMBERS, _PATTERNS)[:, None]
    return np.cos(waves @ places.T + random.uniform(0, 2 * np.pi, (_PATTERNS, 1)))


def mean_speeds(equations: Equations, path: Path) -> Floats:
    """Of each species over one period, along the frame's first axis; 0 for one with no pattern."""
    lattice, units = Lattice(equations), natural_units(equations, path.end)
    drift = Drift(lattice, lattice.sample(path.states[0] / units))
    for x in path.states[1:]:
        drift.observe(lattice.sample(x / units))
    return (equations.velocity[0] + drift.distances()[0] / path.period) * drift.is_patterned[0]
