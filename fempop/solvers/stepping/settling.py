"""Tells when a run has come to rest, and when it never will."""

import numpy as np

from fempop.arrays import Floats
from fempop.errors import SolverError
from fempop.parallel import reduce
from fempop.solvers.scales import HUGE, TINY, largest
from fempop.solvers.stepping.loop import TimeLoop
from fempop.solvers.stepping.observer import Observer

_STILL = 1e-8
"""A species is at rest if it moves by less than this share of its maximum."""
_CREEP = 1e-10
"""A pattern that is free to slide creeps over the mesh for ever. So a species may also move at this
share of the fastest rate that the totals ever had."""
_MOST_CREEP = 1e-4
"""In all, it may creep by this share of its maximum."""
_ABOVE_FLOOR = 10
"""Motion within so many times the error that is always accepted may be that error."""
_GONE = 1e-12
"""A declining species below this share of its peak is on its way to extinction."""
_CONFIRMATION = 1.25
"""Rest must last until the run is this much longer than when it began."""
_CONFIRMING_STEPS = 3
"""And for so many steps, since one long step may end where it began."""
_FEWEST_STEPS = 25
"""The first steps are short, and nothing moves far in them."""

_FIRST_MARK = 50
"""A state is first marked after so many steps."""
_MARK_SPACING = 2
"""It is marked again whenever their count has grown by this factor, to leave transients behind."""
_CLOSED = 0.005
"""A cycle closes if it comes back within this share of its furthest distance from the mark."""
_LEAST_EXCURSION = 1e-5
"""A smaller distance, in units of the species' maxima, may be the steps' own error."""
_CYCLES = 10
"""So many closed cycles tell a cycle from a slowly damped oscillation."""


class Settling(Observer):
    """Stops the loop once no species has moved, by its own measure, for a fifth of the run.

    A rare species that still grows therefore keeps the run going, however small it is.
    """

    def __init__(self, loop: TimeLoop) -> None:
        self._origin, self._first_step = loop.t, loop.steps
        self._totals, self._time = loop.limiter.totals, loop.t
        self._fastest = np.zeros(len(loop.sizes))
        self.gone = np.zeros(len(loop.sizes), dtype=bool)
        """The species that have all but vanished, and are still declining."""
        self.is_at_rest = False

    def start(self, loop: TimeLoop) -> None:
        self._since, self._step, self._state, self._sizes = loop.t, loop.steps, loop.x, loop.sizes

    def after_event(self, loop: TimeLoop) -> None:
        self.start(loop)

    def observe(self, loop: TimeLoop) -> None:
        count, control = len(loop.sizes), loop.stepper.control
        moved = largest(loop.comm, loop.x[:count] - self._state[:count])
        floor = control.floor()
        declining = (loop.sizes <= self._sizes) & (loop.sizes < _GONE * control.peaks)
        self.gone = declining | (loop.sizes <= floor)
        creep = _CREEP * self._fastest_rate(loop) * (loop.t - self._since)
        allowed = np.maximum(np.clip(creep, _STILL, _MOST_CREEP) * loop.sizes, _ABOVE_FLOOR * floor)
        if np.any((moved > allowed) & ~self.gone):
            self.start(loop)
            return
        long_enough = loop.t - self._origin >= _CONFIRMATION * (self._since - self._origin)
        steps = max(self._step + _CONFIRMING_STEPS, self._first_step + _FEWEST_STEPS)
        self.is_at_rest = long_enough and loop.steps >= steps
        if self.is_at_rest:
            loop.stop()

    def _fastest_rate(self, loop: TimeLoop) -> float:
        """The greatest relative rate that each total has had; the least of these."""
        limiter = loop.limiter
        if loop.t > self._time:
            speeds = np.abs(limiter.totals - self._totals) / (loop.t - self._time)
            self._fastest = np.maximum(self._fastest, speeds)
            self._totals, self._time = limiter.totals, loop.t
        rates = self._fastest / np.maximum(limiter.greatest_totals, TINY)
        return float(np.min(rates, where=~self.gone, initial=HUGE))


class Recurrence(Observer):
    """Raises if the state keeps coming back, as on a limit cycle or in a travelling wave."""

    def __init__(self) -> None:
        self._next_mark = _FIRST_MARK

    def start(self, loop: TimeLoop) -> None:
        self._state, self._units = loop.x, np.where(loop.sizes > 0, loop.sizes, 1)[:, None]
        self._before = self._offset(loop)
        self._furthest, self._away = 0.0, False
        self._returns: list[float] = []

    def _offset(self, loop: TimeLoop) -> Floats:
        count = len(self._units)
        return ((loop.x[:count] - self._state[:count]) / self._units).ravel()

    def observe(self, loop: TimeLoop) -> None:
        patience = 1 if len(self._returns) < 2 else _MARK_SPACING**2
        if loop.steps >= patience * self._next_mark:
            self._next_mark = _MARK_SPACING * loop.steps
            self.start(loop)
        now, before = self._offset(loop), self._before
        self._before, chord = now, now - before
        square, along, length = reduce(loop.comm, [now @ now, now @ chord, chord @ chord])
        self._furthest = max(self._furthest, square)
        self._away |= square > self._furthest / 2 and self._furthest > _LEAST_EXCURSION**2
        passes = self._away and 0 <= along <= length and length > 0
        if passes and square - along**2 / length < _CLOSED**2 * self._furthest:
            self._returns.append(loop.t)
            self._away = False
        if len(self._returns) >= _CYCLES:
            raise SolverError(
                f"no steady state: by t = {loop.t:.6g} the solution repeats with a period near "
                f"{np.diff(self._returns).min():.3g}. Study it with `fempop cycle`, or "
                "`fempop wave`."
            )
