"""How fast the species grow where they are too rare for an error to be seen."""

from mpi4py import MPI

import numpy as np

from fempop.arrays import Owned
from fempop.discretisation.inputs.pointwise import Pointwise
from fempop.discretisation.system.equations import Equations
from fempop.parallel import reduce
from fempop.solvers.scales import TINY, largest

_TAIL = 0.01
"""Below this share of its maximum, a species has no say in the error of a step."""


class TailGrowth:
    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self._reactions = [
            Pointwise(equations.environment, s.reaction) for s in equations.model.species
        ]

    def folding_time(self, t: float, x: Owned) -> float:
        """The shortest time in which any of them grows e times."""
        equations, growth = self._equations, TINY
        local, sizes = equations.space.numbering.spread(x), largest(equations.comm, x)
        for row, reaction in enumerate(self._reactions):
            if row in (slopes := reaction.slopes(t, local)):
                is_rare = np.abs(local[row][reaction.dofs]) < _TAIL * sizes[row]
                growth = max(growth, slopes[row][is_rare].max(initial=0))
        return 1 / float(reduce(equations.comm, growth, MPI.MAX))
