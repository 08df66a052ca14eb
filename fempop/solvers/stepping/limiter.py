"""Keeps densities non-negative after each step, and accounts for the mass that this adds."""

import numpy as np

from fempop.arrays import Floats, Owned
from fempop.discretisation.system.equations import Equations
from fempop.parallel import reduce
from fempop.solvers.stepping.method import Step
from fempop.solvers.stepping.resting import RestingLand


class Limiter:
    def __init__(self, count: int) -> None:
        self.added = np.zeros(count)
        """The mass that keeping each species non-negative has added."""
        self.cutoffs = np.zeros(count)
        """Densities below these are set to zero."""
        self.totals = self.greatest_totals = self._conserved = np.zeros(count)
        """For a signed species, the greatest is that of its absolute value."""
        self._resting: RestingLand | None = None

    def restart(self, equations: Equations, x: Owned) -> None:
        self._conserved = self._measure(equations, x)
        if self._resting is None or self._resting.equations is not equations:
            self._resting = RestingLand(equations)
        self._resting.restart(x)

    def _measure(self, equations: Equations, x: Owned) -> Floats:
        species = x[: equations.species_count]
        self.totals = reduce(equations.comm, species @ equations.space.lumped_mass)
        amounts = self.totals
        if equations.is_signed.any():
            amounts = reduce(equations.comm, np.abs(species) @ equations.space.lumped_mass)
        self.greatest_totals = np.maximum(self.greatest_totals, amounts)
        return self.totals

    def apply(self, equations: Equations, step: Step) -> None:
        """Correct the step's state in place. Where transport acts alone, its total is restored."""
        species = step.x[: equations.species_count]
        assert self._resting is not None
        self._resting.restore(step.t, step.x, step.size)
        if equations.space.degree == 1:
            below = np.maximum(equations.least - species, 0)
            self.added += reduce(equations.comm, step.clipped + below @ equations.space.lumped_mass)
            species += below
        for row in np.flatnonzero(self.cutoffs).tolist():
            species[row] *= np.abs(species[row]) >= self.cutoffs[row]
        totals = self._measure(equations, step.x)
        for row, each in enumerate(equations.species):
            if totals[row] > 0 and not each.balance.has_sources and not equations.is_signed[row]:
                species[row] *= self._conserved[row] / totals[row]
