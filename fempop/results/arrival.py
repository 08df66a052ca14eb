"""When each species first passes a chosen density at each place, and the area that it occupies."""

import collections

import numpy as np
from numpy.typing import NDArray

from fempop.discretisation.equations import Equations
from fempop.parallel import reduce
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
        if self.levels:
            pieces = self._space.linear_cells()
            self._corners = self._space.cell_dofs[:, pieces].reshape(-1, pieces.shape[1])
            self._volumes = np.repeat(self._space.volumes / len(pieces), len(pieces))

    def observe(self, t: float, x: NDArray) -> None:
        """Call this with the first state, and after every step."""
        self._recent.append((t, x))
        for name, level in self.levels.items():
            row = self._rows[name]
            nodes = np.flatnonzero((x[row] >= level) & np.isnan(self.times[name]))
            history = [(time, state[row, nodes]) for time, state in self._recent]
            self.times[name][nodes] = _crossing(history, level)

    def occupied(self, x: NDArray) -> NDArray[np.float64]:
        """For each species, the measure of the land at or above its level; NaN if it has none."""
        space, found = self._space, np.full(self._count, np.nan)
        for name, level in self.levels.items():
            excess = x[self._rows[name]] - level
            if space.domain.patches:
                mine = space.weights @ (excess >= 0)
            else:
                local = space.numbering.spread(excess[None])[0]
                mine = self._volumes @ _share_above(local[self._corners])
            found[self._rows[name]] = reduce(space.comm, mine)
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


def _share_above(values: NDArray) -> NDArray[np.float64]:
    """The share of each simplex in which the linear function with these corner values is ≥ 0."""
    count, above = values.shape[1], (values >= 0) @ np.ones(values.shape[1], dtype=int)
    shares = 1.0 * (above == count)
    for number in range(1, count):
        cut = np.flatnonzero(above == number)
        ordered = np.sort(values[cut], axis=1)
        if number == 1:
            shares[cut] = _corner(ordered[:, -1:], ordered[:, :-1])
        elif number == count - 1:
            shares[cut] = 1 - _corner(ordered[:, :1], ordered[:, 1:])
        else:  # a wedge of a tetrahedron
            (c, d), (a, b) = -ordered.T[:2], ordered.T[2:]
            wedge = (a * b) ** 2 + a * b * (a + b) * (c + d) + (a * a + a * b + b * b) * c * d
            shares[cut] = wedge / ((a + c) * (a + d) * (b + c) * (b + d))
    return shares


def _corner(tip: NDArray, others: NDArray) -> NDArray[np.float64]:
    return (tip / (tip - others)).prod(axis=1)
