"""How deep into its tail each species must be followed.

A front that grows from its faint edge is pulled by densities far too small to see. On coarse cells
they would spread too fast, so they get fine ones, down to the level that cannot matter by the end
of the run, however well it grows. Below that level they are set to zero.
"""

import math

from mpi4py import MPI

import numpy as np

from fempop.arrays import Floats, Owned
from fempop.discretisation.discrete import DiscreteProblem
from fempop.expressions.calculus import derivative
from fempop.expressions.tree import ZERO
from fempop.parallel import anywhere, reduce
from fempop.solvers.scales import SMALLEST, largest
from fempop.solvers.stepping.growth import Growth

_THIN = 0.01
"""Growth is that of a rare species where its density is below this share of its maximum."""
_NEGLIGIBLE = 0.1
"""What is cut off may grow to this share of the tolerance, times the mean density."""
_STEADY_DEPTH = 1e-8
"""On the way to a steady state nothing is cut off, and the tail is resolved down to this share."""
_BELOW_EXTINCTION = 0.1
"""Below `time.extinction` nothing grows, so the tail is resolved only to this share of that."""


class TailLevels:
    def __init__(self, rates: Floats, end: float) -> None:
        self.rates, self.end = rates, end
        """The fastest growth of each species when rare, in this solve or an earlier one."""
        self.levels = self.cutoffs = np.zeros(len(rates))
        """The density down to which each has a tail to resolve, or 0; and where it is cut off."""

    @property
    def e_foldings(self) -> Floats:
        """How much each could grow in the whole run."""
        return self.rates * self.end if math.isfinite(self.end) else 0 * self.rates

    def update(self, problem: DiscreteProblem, growth: Growth, t: float, x: Owned) -> None:
        count = len(self.rates)
        sizes, rates = largest(problem.comm, x[:count]), np.zeros(count)
        for row, values in growth.rates(t, x).items():
            rates[row] = values[np.abs(x[row]) <= _THIN * sizes[row]].max(initial=0)
        rates = reduce(problem.comm, rates, MPI.MAX) * growth.seeding.amplified[:count]
        if math.isinf(self.end):
            self.rates, self.levels = rates, _STEADY_DEPTH * sizes * (rates > 0)
            return
        assert problem.plan is not None
        self.rates = np.maximum(self.rates, rates)
        amounts = reduce(problem.comm, np.abs(x[:count]) @ problem.space.lumped_mass)
        means = amounts / problem.space.measure
        depths = np.exp(-self.rates * (self.end - t) - growth.pulses.ahead(t))
        levels = np.maximum(_NEGLIGIBLE * problem.plan.tolerance * means * depths, SMALLEST)
        levels *= (self.rates > 0) & (sizes > 0)
        self.cutoffs = levels * ~_breeds_at_the_boundary(problem)
        extinction = problem.spec.table.table("time").number("extinction", 0)
        self.levels = np.maximum(levels, _BELOW_EXTINCTION * extinction) * (levels > 0)


def _breeds_at_the_boundary(problem: DiscreteProblem) -> np.ndarray:
    """Marks the species whose inflow may rise with their density, at a rate that is not known."""
    equations, environment = problem.equations, problem.equations.environment
    found = np.zeros(equations.species_count, dtype=bool)
    for term in equations.terms:
        slope = derivative(term.gain or ZERO, equations.names[term.row])
        if term.at_boundary and slope is not ZERO:
            is_known = slope.names.isdisjoint({*equations.names, "t"})
            rises = not is_known or np.any(environment.evaluate(slope, 0.0) > 0)
            found[term.row] |= anywhere(problem.comm, rises)
    return found
