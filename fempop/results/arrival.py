"""When each species first passes a chosen density at each place, and the area that it occupies."""

import collections

import numpy as np
from numpy.typing import NDArray

from fempop.arrays import Owned
from fempop.discretisation.equations import Equations
from fempop.scenario.table import Table

NAME = "arrival.vtu"


class Arrival:
    """`table` gives the density that counts as being there, for each species that is followed."""

    def __init__(self, equations: Equations, table: Table) -> None:
        species = equations.names[: equations.species_count]
        table.allow(species, "species")
        self._space, self._count = equations.space, len(species)
        self.levels = {name: table.number(name, above=0) for name in table}
        self._rows = {name: species.index(name) for name in table}
        self.times = {name: np.full(equations.shape[1], np.nan) for name in table}
        """At each owned node; NaN where the species has not come yet."""
        self._recent: collections.deque[tuple[float, NDArray]] = collections.deque(maxlen=3)

    def observe(self, t: float, x: Owned) -> None:
        """Call this with the first state, and after every step."""
        self._recent.append((t, x))
        for name, level in self.levels.items():
            row = self._rows[name]
            nodes = np.flatnonzero((x[row] >= level) & np.isnan(self.times[name]))
            history = [(time, state[row, nodes]) for time, state in self._recent]
            self.times[name][nodes] = _crossing(history, level)

    def occupied(self, x: Owned) -> NDArray[np.float64]:
        """For each species, the measure of the land at or above its level; NaN if it has none."""
        found = np.full(self._count, np.nan)
        for name, level in self.levels.items():
            found[self._rows[name]] = self._space.measure_above(x[self._rows[name]], level)
        return found


def _crossing(history: list[tuple[float, NDArray]], level: float) -> NDArray | float:
    """When the densities passed `level`, which they did in the last step.

    Growth is nearly exponential, so time is interpolated as a function of log density: by a
    parabola where that stays within the step, and by a line where not.
    """
    if len(history) == 1:
        return history[0][0]
    (earliest, first), (start, old), (end, new) = history[0], *history[-2:]
    with np.errstate(all="ignore"):
        a, b, c = (np.log(values / level) for values in (first, old, new))
        slope = (end - start) / (c - b)
        line = start - b * slope
        parabola = line + b * c * (slope - (start - earliest) / (b - a)) / (c - a)
    line = np.where(old > 0, line, start + (end - start) * (level - old) / (new - old))
    return np.where((a < b) & (start <= parabola) & (parabola <= end), parabola, line)
