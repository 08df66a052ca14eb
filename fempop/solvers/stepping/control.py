"""What error a step may make. The aim is a right answer in any units, with no tuning."""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from fempop.arrays import Owned
from fempop.discretisation.system.equations import Equations
from fempop.parallel import reduce
from fempop.scenario.settings import Settings
from fempop.solvers.scales import SMALLEST, TINY
from fempop.solvers.stepping.growth import Growth

_EXTINCT = 1e-40
"""A species is followed down to this share of its peak, unless `atol` says otherwise."""
_DORMANT = 1e-100
"""The same for one that a change of season, or an event, could bring back."""
_DECADES_PER_TIGHTENING = 4
"""Such a species keeps every error of its fall and its return. So its tolerance is divided by the
count of so many decades by which it is below its peak."""
_MOST_TIGHTENING = 10
"""That costs 60% more steps."""
_THIN = 0.01
"""Below this share of its maximum, a species' errors are too small for the first rule to see."""
_GROWTH_ERROR = 39
"""(rate × step)^order may be this times `rtol`: by default, four steps to an e-folding."""
_HIGHEST_ORDER = 4
"""Order 5 is used only with short steps, so that rule takes no credit for it."""
_NOISE = 1e-10
"""The relative error that round-off may leave in a solve, unless `rtol` asks for less."""
_UNBORN = 1e-16
"""A species that starts from nothing is judged against this share of the rarest other."""
_COLLAPSED = 1e-4
"""A species may be collapsing once it is below this share of its peak."""
_COLLAPSE_TIME = 1e-6
"""It is, if it would reach zero within this share of the time so far."""
_COLLAPSE_FLOOR = 1e-8
"""It is then judged against what it loses in this share of that time."""
_STEPS_AHEAD = 10
"""Rule 2 looks at the change over so many steps."""
_MOST_STEPS_AHEAD = 300
"""Steps much shorter than the kinetics' time cannot damp an instability of the kinetics, so it may
then look as far as this."""
_MOST_OF_CHANGE = 0.05
"""However loose `rtol` is, the error is no more than this share of a step's change."""
_MOST_CREST = 8
"""No node's error may be over so many times the tolerance for the root mean square."""


class ErrorControl:
    """Three rules, for each species.

    1. The error is small beside the species' present maximum, so a rare invader is followed.
    2. It is small beside the change that the step makes, so a faint instability is not damped.
    3. Steps resolve the growth of any part of the population that is too thin for rule 1 to see.

    Errors are measured by their root mean square.
    """

    def __init__(
        self, equations: Equations, settings: Settings, sizes: NDArray, growth: Growth
    ) -> None:
        self._equations, self.rtol, self._atol = equations, settings.rtol, settings.atol
        self.noise = min(_NOISE, settings.rtol)
        self.peaks = sizes.copy()
        self.floors = np.where(sizes > 0, 0, _UNBORN * sizes[sizes > 0].min(initial=1))
        self._kinetic_rate = np.inf
        self._growth = growth
        self.thin_growth = np.zeros(len(sizes))
        """For each species, the fastest growth of a thin part in the last step."""
        self.departure_foldings = 0.0
        """The e-foldings for which a front has run into an unstable state other than zero."""
        may_recover = equations.time_dependent or bool(equations.model.events) or self._atol == 0
        self._may_recover = growth.seeding.amplified[: len(sizes)] & may_recover

    def memory(self) -> dict[str, Any]:
        sizes = {"peaks": self.peaks.tolist(), "floors": self.floors.tolist()}
        return {**sizes, "departure_foldings": self.departure_foldings}

    def restore(self, memory: Mapping[str, Any]) -> None:
        self.peaks, self.floors = np.array([memory["peaks"], memory["floors"]])
        self.departure_foldings = memory.get("departure_foldings", 0.0)

    def floor(self) -> NDArray[np.float64]:
        """The error that is accepted however small the species is."""
        if self._atol:
            return np.full(len(self.peaks), self._atol)
        if self._atol == 0:
            return np.maximum(self.floors, SMALLEST)
        depths = np.where(self._may_recover, _DORMANT, _EXTINCT)
        return np.maximum(np.maximum(self.floors, self.rtol * depths * self.peaks), SMALLEST)

    def allow_collapse(self, t: float, sizes: NDArray, rates: NDArray) -> None:
        """Let go of a species that reaches zero in finite time, which no relative error allows."""
        collapsing = (sizes < _COLLAPSED * self.peaks) & (sizes < _COLLAPSE_TIME * t * rates)
        self.floors = np.where(
            collapsing, np.maximum(self.floors, _COLLAPSE_FLOOR * t * rates), self.floors
        )

    def tolerances(
        self, x: Owned, sizes: NDArray, rates: NDArray, step: float, crest_factors: NDArray
    ) -> NDArray[np.float64]:
        """The largest error at any node, for a step from `x`, in which species change at `rates`.

        Each of the `crest_factors` is the ratio of the last error's maximum to its root mean
        square.
        """
        self.peaks = np.maximum(self.peaks, sizes)
        changes, rows = rates * step, x[: len(sizes)]
        sizes = np.maximum(sizes, changes)
        ends = [rows.max(axis=1, initial=-np.inf), -rows.min(axis=1, initial=np.inf)]
        top, depth = reduce(self._equations.comm, ends, MPI.MAX)
        ranges = np.where(
            self._equations.is_signed, np.maximum(top + depth, changes), sizes + depth
        )
        kinetic_changes = np.minimum(
            ranges, rates * min(_MOST_STEPS_AHEAD * step, 1 / self._kinetic_rate)
        )
        motions = np.maximum(
            min(_STEPS_AHEAD, _MOST_OF_CHANGE / self.rtol) * changes, kinetic_changes
        )
        wanted = self.rtol * np.minimum(sizes, motions) * crest_factors.clip(1, _MOST_CREST)
        decades = self._may_recover * (np.log10(self.peaks + TINY) - np.log10(sizes + TINY))
        wanted /= np.clip(decades / _DECADES_PER_TIGHTENING, 1, _MOST_TIGHTENING)
        return np.maximum(np.maximum(wanted, self.noise * sizes), self.floor())

    def longest_step(
        self, t: float, old: Owned, new: Owned, step: float, sizes: NDArray, order: int
    ) -> float:
        """The third rule, for a method of this `order`."""
        fastest, growth = np.zeros(len(sizes)), self._growth.rates(t, new)
        departing = self._growth.of_departures(old, new, _THIN)
        if self._equations.is_signed.any():
            old, new = np.abs(old), np.abs(new)
        for row, rates in growth.items():
            thin = (new[row] > old[row]) & (old[row] > 0) & (new[row] < _THIN * sizes[row])
            thin = np.flatnonzero(thin & (new[row] > self._atol) if self._atol else thin)
            # Diffusion alone raises a tail faster than any step could follow, and need not be.
            observed = (np.log(new[row, thin]) - np.log(old[row, thin])) / step
            fastest[row] = np.minimum(observed, rates[thin]).max(initial=0)
        kinetic_rate = max(self._growth.kinetic_rate, TINY)
        shared = reduce(self._equations.comm, [*fastest, departing, kinetic_rate], MPI.MAX)
        self.thin_growth, self._kinetic_rate = shared[:-2], shared[-1]
        self.departure_foldings += float(shared[-2] * step)
        if not (rate := shared[:-1].max()):
            return np.inf
        return (_GROWTH_ERROR * self.rtol) ** (1 / min(order, _HIGHEST_ORDER)) / rate
