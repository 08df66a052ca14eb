"""Notes when a species falls below the errors that steps may make, and whether it could return."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from fempop.solvers.scales import TINY
from fempop.solvers.stepping.observer import Observer

if TYPE_CHECKING:
    from fempop.model.events import Event
    from fempop.solvers.stepping.loop import TimeLoop

_LOST = 100
"""Below so many times the error that is always accepted, a species has no accuracy left."""
_RECOVERED = 1e-6
"""A remnant matters once it could be this share of the species' peak."""
_RISEN = 10
"""It must also have grown so many times beyond where it was lost."""
_SWAMPED = 1e-2
"""It does not matter if it is below this share of what has come from elsewhere since."""
_STOCKED = 1e6
"""An event that multiplies a remnant by more has brought new individuals."""


class Extinctions(Observer):
    """The steps may set a remnant to zero, so its size is estimated from its growth rate. What it
    lost by movement when it was last followed, it is taken to go on losing."""

    def __init__(self) -> None:
        self.times: dict[str, float] = {}
        self.recoveries: list[str] = []
        self._remnants: dict[str, list[float]] = {}
        """By species, the logarithm of its maximum, and its rate of loss."""

    def start(self, loop: TimeLoop) -> None:
        self._t, self._sizes = loop.t, loop.sizes

    def observe(self, loop: TimeLoop) -> None:
        control, growth, step = loop.stepper.control, loop.stepper.growth, loop.t - self._t
        floors, before, sizes = _LOST * control.floor(), self._sizes, loop.sizes
        self.start(loop)
        for row, name in enumerate(loop.equations.names[: len(sizes)] if step > 0 else ()):
            is_lost = sizes[row] < floors[row] < control.peaks[row]
            if is_lost and loop.problem.settings.atol is None:
                self.times.setdefault(name, loop.t)
            is_new = is_lost and name not in self._remnants and min(before[row], sizes[row]) > 0
            if not growth.seeding.amplified[row] or not (is_new or name in self._remnants):
                continue
            rate = growth.fastest(row, loop.t - step / 2, loop.x)
            if is_new:
                level = math.log(before[row])
                self._remnants[name] = [level, rate - (math.log(sizes[row]) - level) / step]
            remnant = self._remnants[name]
            remnant[0] += (rate - remnant[1]) * step
            levels = _RISEN * floors[row], _RECOVERED * control.peaks[row], _SWAMPED * sizes[row]
            if remnant[0] > math.log(max(levels)) and name not in self.recoveries:
                self.recoveries.append(name)

    def before_event(self, loop: TimeLoop, event: Event) -> None:
        self.observe(loop)

    def after_event(self, loop: TimeLoop) -> None:
        factors = (loop.sizes + TINY) / (self._sizes + TINY)
        for name, remnant in self._remnants.items():
            if (factor := factors[loop.equations.names.index(name)]) < _STOCKED:
                remnant[0] += float(np.log(factor))
        self.start(loop)

    def memory(self) -> dict[str, Any]:
        return {"extinctions": self.times, "remnants": self._remnants}

    def restore(self, memory: Mapping[str, Any]) -> None:
        self.times, self._remnants = memory["extinctions"], memory.get("remnants", {})
