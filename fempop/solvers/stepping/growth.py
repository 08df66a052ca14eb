"""The rate at which each species could grow at each node, without immigration."""

from collections.abc import Mapping

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from fempop.arrays import Local, Owned
from fempop.discretisation.inputs.pointwise import Pointwise
from fempop.discretisation.system.equations import Equations
from fempop.discretisation.system.pulses import Pulses
from fempop.discretisation.system.seeding import Seeding
from fempop.expressions.calculus import derivative
from fempop.expressions.tree import ZERO
from fempop.parallel import anywhere, reduce
from fempop.solvers.scales import SMALLEST
from fempop.solvers.stepping.resting import RestingLand

_KEPT_STEPS = 10
"""Growth by a life cycle or an extra term costs about a step to find, so it is kept for so many."""
_VISIBLE = 1e-3
"""An extra term's greatest rate is taken from the nodes above this share of the maximum."""
_FUTURE_SAMPLES = 100
"""Enough to see a season. A pulse of growth that is briefer adds too little to need a tail."""
_GOLDEN = (5**0.5 - 1) / 2
_FUTURE_MAPS = 12
"""The same where each sample means reading maps."""


class Growth:
    def __init__(self, equations: Equations, seeding: Seeding) -> None:
        self._equations, self.seeding, environment = equations, seeding, equations.environment
        model = equations.model
        self._slopes = {
            row: (Pointwise(environment, slope), environment.depends_on_time(slope))
            for row, species in enumerate(model.species)
            if (slope := derivative(species.reaction, species.name)) is not ZERO
        }
        gains = [*(s.reaction for s in model.species), *(field.source for field in model.fields)]
        self._gains = {row: Pointwise(environment, gain) for row, gain in enumerate(gains)}
        self._cycles = [{row: self._gains[row] for row in cycle} for cycle in seeding.cycles]
        self._kept: dict[int, NDArray] = {}
        self._calls = 0
        self._times = np.zeros(1)
        self._future = np.full((equations.species_count, 1), -np.inf)
        self.kinetic_rate = 0.0
        """The largest |∂f/∂u| on this rank at the last call."""

    def look_ahead(self, t: float, end: float, x: Owned) -> None:
        """Find how fast growth that depends on time will be. A tail must be right before then."""
        equations = self._equations
        self.pulses = Pulses(equations, self.seeding, t, x, end)
        self._find_unstable_land(t, x)
        rows = [row for row, (_, varies) in self._slopes.items() if varies]
        if not rows or not t < end < np.inf:
            return
        count = _FUTURE_MAPS if equations.environment.series else _FUTURE_SAMPLES
        # Golden-ratio spacing, which no period of the forcing can alias.
        shares = np.sort(np.arange(count) * _GOLDEN % 1)
        self._times = t + (end - t) * np.append(shares, 1)
        rates = np.full((equations.species_count, len(self._times)), -np.inf)
        for row in rows:
            rare = x.copy()
            rare[row] = 0
            local = equations.space.numbering.spread(rare)
            for n, time in enumerate(self._times):
                rates[row, n] = _finite(self._slopes[row][0].values(time, local)).max(initial=0)
        rates = reduce(equations.comm, rates, MPI.MAX)
        self._future = np.maximum.accumulate(rates[:, ::-1], axis=1)[:, ::-1]

    def _find_unstable_land(self, t: float, x: Owned) -> None:
        """Where residents rest at an equilibrium from which a small departure could grow."""
        equations = self._equations
        balanced, rates = RestingLand(equations).balanced(t, x), np.zeros(x.shape[1])
        if anywhere(equations.comm, balanced.any()):
            local = equations.space.numbering.spread(x)
            rates = self._cycle_rate(self._gains, t, local)
            for slope, _ in self._slopes.values():  # as an activator's does, in a pattern
                rates = np.maximum(rates, self._owned(slope, slope.values(t, local)))
        self._unstable = np.nonzero(balanced & (rates > 0))
        self._rest, self._rest_rates = x[self._unstable], rates[self._unstable[1]]

    def of_departures(self, old: Owned, new: Owned, thin: float) -> float:
        """The fastest rate on this rank at which a `thin` departure from that land is growing."""
        before, after = (np.abs(x[self._unstable] - self._rest) for x in (old, new))
        is_growing = (before > 0) & (after > before) & (after < thin * np.abs(self._rest))
        return float(self._rest_rates[is_growing].max(initial=0))

    def rates(self, t: float, x: Owned) -> dict[int, NDArray[np.float64]]:
        """For each species that may grow, its rate at the owned nodes, now or later."""
        local = self._equations.space.numbering.spread(x)
        if self._calls % _KEPT_STEPS == 0:
            self._kept = {}
            for cycle in self._cycles:
                self._kept |= dict.fromkeys(cycle, self._cycle_rate(cycle, t, local))
            for row, gain in self._equations.extra_gains(t, local).items():
                own = self._slopes[row][0] if row in self._slopes else None
                rate = np.divide(gain, x[row], out=np.zeros(len(gain)), where=x[row] > SMALLEST)
                # In a steep tail, a term that is not lumped brings in the neighbours' growth.
                rate = np.minimum(rate, self._extra_rate(gain, x[row]))
                rate += 0 if own is None else self._owned(own, own.values(t, local))
                self._kept[row] = np.maximum(rate, self._kept.get(row, -np.inf))
        self._calls += 1
        count = self._equations.species_count
        rates, self.kinetic_rate = {n: r for n, r in self._kept.items() if n < count}, 0.0
        future = self._future[:, np.searchsorted(self._times[:-1], t)]
        for row, (slope, _) in self._slopes.items():
            values = self._owned(slope, slope.values(t, local))
            self.kinetic_rate = max(self.kinetic_rate, np.abs(values).max(initial=0))
            rates[row] = np.maximum(np.maximum(values, future[row]), rates.get(row, -np.inf))
        for row in np.flatnonzero(self.pulses.rates).tolist():
            rates[row] = np.maximum(rates.get(row, 0 * x[row]), 0) + self.pulses.rates[row]
        return rates

    def fastest(self, row: int, t: float, x: Owned) -> float:
        """The greatest rate at which a species, with its other stages, grows at this time."""
        cycle = next((each for each in self._cycles if row in each), {row: self._gains[row]})
        rates = self._cycle_rate(cycle, t, self._equations.space.numbering.spread(x))
        return float(reduce(self._equations.comm, rates.max(initial=-np.inf), MPI.MAX))

    def _extra_rate(self, gain: NDArray, u: NDArray) -> float:
        comm = self._equations.comm
        seen = u > _VISIBLE * reduce(comm, u.max(initial=0), MPI.MAX)
        return float(reduce(comm, (gain[seen] / u[seen]).max(initial=0), MPI.MAX))

    def _owned(self, expression: Pointwise, values: NDArray) -> NDArray[np.float64]:
        numbering = self._equations.space.numbering
        local = np.zeros(numbering.local_size)
        local[expression.dofs] = _finite(values)
        return local[numbering.owned]

    def _cycle_rate(self, cycle: Mapping[int, Pointwise], t: float, local: Local) -> NDArray:
        """The leading eigenvalue of the cycle's kinetics, with each field equal to its source."""
        rows = list(cycle)
        matrices = np.zeros((self._equations.shape[1], len(rows), len(rows)))
        for i, gain in enumerate(cycle.values()):
            for column, slope in gain.slopes(t, local).items():
                if column in cycle:
                    matrices[:, i, rows.index(column)] = self._owned(gain, slope)
        for row, total in self._equations.totals.items():  # which gathers from everywhere
            if row in cycle:
                matrices[:, rows.index(row)] = total.slopes(t, local).sums(rows)
        while rows[-1] >= self._equations.species_count:  # a field uses only those before it
            matrices = matrices[:, :-1, :-1] + matrices[:, :-1, -1:] * matrices[:, -1:, :-1]
            rows.pop()
        if len(rows) > 2:
            return np.linalg.eigvals(matrices).real.max(axis=1)
        mean = np.trace(matrices, axis1=1, axis2=2) / len(rows)
        if len(rows) == 1:
            return mean
        gap = (matrices[:, 0, 0] - mean) ** 2 + matrices[:, 0, 1] * matrices[:, 1, 0]
        return mean + np.sqrt(gap.clip(0))


def _finite(values: NDArray) -> NDArray[np.float64]:
    return np.nan_to_num(values, posinf=0, neginf=0)
