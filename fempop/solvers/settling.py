"""Tells when a run has come to rest, and when it never will."""

import numpy as np
from numpy.typing import NDArray

from fempop.parallel import reduce
from fempop.solvers.integrator import Integrator
from fempop.solvers.scales import largest

_STILL = 1e-8
_GONE = 1e-12
_CREEP = 1e-10


class Settling:
    """At rest means that no species has moved, by its own measure, for a fifth of the run.

    A rare species that still grows therefore keeps the run going, however small it is. Motion ten
    orders slower than the totals once changed does not count: a free pattern creeps so on a mesh.
    """

    def __init__(self, integrator: Integrator) -> None:
        self._integrator, self._count = integrator, integrator.equations.species_count
        self._origin, self._first_step = integrator.t, integrator.steps
        self._mark()
        self._totals, self._time = integrator.totals, integrator.t
        self._briskest = np.zeros(self._count)
        self.gone = np.zeros(self._count, dtype=bool)
        """The species that have all but vanished, and are still declining."""

    def _mark(self) -> None:
        run = self._integrator
        self._since, self._step, self._state, self._sizes = run.t, run.steps, run.x, run.sizes

    def at_rest(self) -> bool:
        """Call this after every step."""
        run, count = self._integrator, self._count
        moved = largest(run.comm, run.x[:count] - self._state[:count])
        floor = run.control.floor()
        declining = (run.sizes <= self._sizes) & (run.sizes < _GONE * run.control.peaks)
        self.gone = declining | (run.sizes <= floor)
        if run.t > self._time:
            speeds = np.abs(run.totals - self._totals) / (run.t - self._time)
            self._briskest = np.maximum(self._briskest, speeds)
            self._totals, self._time = run.totals, run.t
        pace = np.min(
            self._briskest / np.maximum(run.greatest_totals, 1e-300),
            where=~self.gone,
            initial=np.inf,
        )
        allowed = max(_STILL, _CREEP * min(pace, 1e300) * (run.t - self._since))
        if np.any((moved > np.maximum(min(allowed, 1e-4) * run.sizes, 10 * floor)) & ~self.gone):
            self._mark()
            return False
        long_enough = run.t - self._origin >= 1.25 * (self._since - self._origin)
        # The first steps are short, and nothing moves far in them.
        return long_enough and run.steps >= max(self._step + 3, self._first_step + 25)


class Recurrence:
    """Notices a state that keeps coming back, as on a limit cycle or in a travelling wave."""

    def __init__(self, integrator: Integrator) -> None:
        self._integrator = integrator
        self._next_mark = 50
        self._mark()

    def _mark(self) -> None:
        run = self._integrator
        self._state, self._units = run.x, np.where(run.sizes > 0, run.sizes, 1)[:, None]
        self._before = self._offset()
        self._furthest, self._away = 0.0, False
        self._returns: list[float] = []

    def _offset(self) -> NDArray:
        count = len(self._units)
        return ((self._integrator.x[:count] - self._state[:count]) / self._units).ravel()

    def period(self) -> float | None:
        """Call this after every step. It gives the period once ten cycles have closed."""
        run = self._integrator
        if (
            run.steps >= self._next_mark
            and len(self._returns) < 2
            or run.steps >= 4 * self._next_mark
        ):
            self._next_mark = 2 * run.steps
            self._mark()
        now, before = self._offset(), self._before
        self._before, chord = now, now - before
        distance, along, length = reduce(run.comm, [now @ now, now @ chord, chord @ chord])
        self._furthest = max(self._furthest, distance)
        self._away |= distance > 0.5 * self._furthest and np.abs(self._furthest) > 1e-10
        if self._away and 0 <= along <= length and length > 0:
            nearest = distance - along**2 / length
            if nearest < 0.005**2 * self._furthest:
                self._returns.append(run.t)
                self._away = False
        if len(self._returns) < 10:
            return None
        return float(np.diff(self._returns).min())
