"""What error a step may make. The aim is a right answer in any units, with no tuning."""

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from fempop.discretisation.environment import Pointwise
from fempop.discretisation.equations import Equations
from fempop.expressions.calculus import derivative
from fempop.expressions.tree import ZERO
from fempop.parallel import reduce
from fempop.scenario.settings import Settings

EXTINCT = 1e-40
"""A species is followed down to this share of its peak, unless `atol` says otherwise."""


class ErrorControl:
    """Three rules, for each species.

    1. The error is small beside the species' present maximum, so a rare invader is followed.
    2. It is small beside the change that the step makes, so a faint instability is not damped.
    3. Steps resolve the growth of any part of the population that is too thin for rule 1 to see.

    Errors are measured by their root mean square, and no node's may be over 8 times the tolerance.
    """

    def __init__(self, equations: Equations, settings: Settings, sizes: NDArray) -> None:
        self._equations, self._rtol, self._atol = equations, settings.rtol, settings.atol
        self.noise = min(1e-10, settings.rtol)
        self.peaks = sizes.copy()
        # A species that starts from nothing has no size of its own to be judged by.
        self.floors = np.where(sizes > 0, 0, 1e-16 * sizes[sizes > 0].min(initial=1))
        self._pace = np.inf
        slopes = [derivative(s.reaction, s.name) for s in equations.model.species]
        self._growth = {
            row: Pointwise(equations.environment, slope)
            for row, slope in enumerate(slopes)
            if slope is not ZERO
        }

    def floor(self) -> NDArray[np.float64]:
        """The error that is accepted however small the species is."""
        if self._atol:
            return np.full(len(self.peaks), self._atol)
        if self._atol == 0:
            return np.maximum(self.floors, 1e-280)
        return np.maximum(np.maximum(self.floors, self._rtol * EXTINCT * self.peaks), 1e-280)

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
        motions = np.maximum(min(10, 0.05 / self._rtol) * changes, hurried)
        wanted = self._rtol * np.minimum(sizes, motions) * peakedness.clip(1, 8)
        return np.maximum(np.maximum(wanted, self.noise * sizes), self.floor())

    def longest_step(
        self, t: float, old: NDArray, new: NDArray, step: float, sizes: NDArray
    ) -> float:
        equations, numbering = self._equations, self._equations.space.numbering
        local, fastest, pace = numbering.spread(new), 0.0, 1e-300
        for row, growth in self._growth.items():
            slopes = np.zeros(numbering.local_size)
            slopes[growth.dofs] = np.nan_to_num(growth.values(t, local), posinf=0, neginf=0)
            pace = max(pace, np.abs(slopes).max(initial=0))
            thin = (new[row] > old[row]) & (old[row] > 0) & (new[row] < 0.01 * sizes[row])
            thin = np.flatnonzero(thin & (new[row] > self._atol) if self._atol else thin)
            # Diffusion alone raises a tail faster than any step could follow, and need not be.
            observed = (np.log(new[row, thin]) - np.log(old[row, thin])) / step
            fastest = np.minimum(observed, slopes[numbering.owned[thin]]).max(initial=fastest)
        fastest, self._pace = reduce(equations.comm, [fastest, pace], MPI.MAX)
        return 2.5 * self._rtol**0.25 / fastest if fastest > 0 else np.inf
