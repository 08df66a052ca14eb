"""What error a step may make. The aim is a right answer in any units, with no tuning."""

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from fempop.discretisation.equations import Equations
from fempop.parallel import reduce
from fempop.scenario.settings import Settings
from fempop.solvers.growth import Growth

EXTINCT = 1e-40
"""A species is followed down to this share of its peak, unless `atol` says otherwise."""
_THIN = 0.01
"""Below this share of its maximum, a species' errors are too small for the first rule to see."""
_GROWTH_ERROR = 39
"""(rate × step)^order may be this times `rtol`: by default, four steps to an e-folding."""


class ErrorControl:
    """Three rules, for each species.

    1. The error is small beside the species' present maximum, so a rare invader is followed.
    2. It is small beside the change that the step makes, so a faint instability is not damped.
    3. Steps resolve the growth of any part of the population that is too thin for rule 1 to see.

    Errors are measured by their root mean square, and no node's may be over 8 times the tolerance.
    """

    def __init__(
        self, equations: Equations, settings: Settings, sizes: NDArray, growth: Growth
    ) -> None:
        self._equations, self.rtol, self._atol = equations, settings.rtol, settings.atol
        self.noise = min(1e-10, settings.rtol)
        self.peaks = sizes.copy()
        # A species that starts from nothing has no size of its own to be judged by.
        self.floors = np.where(sizes > 0, 0, 1e-16 * sizes[sizes > 0].min(initial=1))
        self._pace = np.inf
        self._growth = growth
        self.thin_growth = np.zeros(len(sizes))
        """For each species, the fastest growth of a thin part in the last step."""

    def floor(self) -> NDArray[np.float64]:
        """The error that is accepted however small the species is."""
        if self._atol:
            return np.full(len(self.peaks), self._atol)
        if self._atol == 0:
            return np.maximum(self.floors, 1e-280)
        return np.maximum(np.maximum(self.floors, self.rtol * EXTINCT * self.peaks), 1e-280)

    def allow_collapse(self, t: float, sizes: NDArray, rates: NDArray) -> None:
        """Let go of a species that reaches zero in finite time, which no relative error allows."""
        collapsing = (sizes < 1e-4 * self.peaks) & (sizes < 1e-6 * t * rates)
        self.floors = np.where(collapsing, np.maximum(self.floors, 1e-8 * t * rates), self.floors)

    def tolerances(
        self, x: NDArray, sizes: NDArray, rates: NDArray, step: float, peakedness: NDArray
    ) -> NDArray[np.float64]:
        """The largest error at any node, for a step from `x`, in which species change at `rates`.

        `peakedness` is the ratio of the last error's maximum to its root mean square.
        """
        self.peaks = np.maximum(self.peaks, sizes)
        changes, rows = rates * step, x[: len(sizes)]
        sizes = np.maximum(sizes, changes)
        # Steps much shorter than the kinetics' time cannot damp an instability of the kinetics.
        ranges = sizes + reduce(self._equations.comm, -rows.min(axis=1, initial=np.inf), MPI.MAX)
        hurried = np.minimum(ranges, rates * min(300 * step, 1 / self._pace))
        motions = np.maximum(min(10, 0.05 / self.rtol) * changes, hurried)
        wanted = self.rtol * np.minimum(sizes, motions) * peakedness.clip(1, 8)
        return np.maximum(np.maximum(wanted, self.noise * sizes), self.floor())

    def longest_step(
        self, t: float, old: NDArray, new: NDArray, step: float, sizes: NDArray, order: int
    ) -> float:
        """The third rule, for a method of this `order`."""
        fastest = np.zeros(len(sizes))
        for row, rates in self._growth.rates(t, new).items():
            thin = (new[row] > old[row]) & (old[row] > 0) & (new[row] < _THIN * sizes[row])
            thin = np.flatnonzero(thin & (new[row] > self._atol) if self._atol else thin)
            # Diffusion alone raises a tail faster than any step could follow, and need not be.
            observed = (np.log(new[row, thin]) - np.log(old[row, thin])) / step
            fastest[row] = np.minimum(observed, rates[thin]).max(initial=0)
        pace = max(self._growth.pace, 1e-300)
        shared = reduce(self._equations.comm, [*fastest, pace], MPI.MAX)
        self.thin_growth, self._pace = shared[:-1], shared[-1]
        if not self.thin_growth.any():
            return np.inf
        return (_GROWTH_ERROR * self.rtol) ** (1 / min(order, 4)) / self.thin_growth.max()
