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
    """

    def __init__(self, equations: Equations, settings: Settings, sizes: NDArray) -> None:
        self._equations, self._rtol, self._atol = equations, settings.rtol, settings.atol
        self.noise = min(1e-10, settings.rtol)
        self.peaks = sizes.copy()
        # A species that starts from nothing has no size of its own to be judged by.
        self.floors = np.where(sizes > 0, 0, 1e-16 * sizes[sizes > 0].min(initial=1))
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

    def tolerances(self, sizes: NDArray, changes: NDArray) -> NDArray[np.float64]:
        """For a step from species of these sizes, in which they are expected to change so much."""
        self.peaks = np.maximum(self.peaks, sizes)
        sizes = np.maximum(sizes, changes)
        wanted = np.minimum(self._rtol * sizes, min(20 * self._rtol, 0.05) * changes)
        return np.maximum(np.maximum(wanted, self.noise * sizes), self.floor())

    def longest_step(
        self, t: float, old: NDArray, new: NDArray, step: float, sizes: NDArray
    ) -> float:
        equations, fastest = self._equations, 0.0
        local = equations.space.numbering.spread(new)
        for row, growth in self._growth.items():
            thin = (new[row] > old[row]) & (old[row] > 0) & (new[row] < 0.01 * sizes[row])
            if self._atol:
                thin &= new[row] > self._atol
            if thin.any():
                # Diffusion alone raises a tail faster than any step could follow, and need not be.
                possible = np.zeros(local.shape[1])
                possible[growth.dofs] = growth.values(t, local)
                possible = possible[equations.space.numbering.owned][thin]
                observed = (np.log(new[row, thin]) - np.log(old[row, thin])) / step
                fastest = max(fastest, np.fmin(observed, possible).max())
        fastest = float(reduce(equations.comm, fastest, MPI.MAX))
        return 2.5 * self._rtol**0.25 / fastest if fastest > 0 else np.inf
