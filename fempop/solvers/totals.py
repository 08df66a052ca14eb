"""Adds the totals to an inverse of the Jacobian's sparse part, which holds them still.

That part alone is a poor guide: where only a total limits growth, it is singular at rest. But each
total is a change of rank one, so Sherman and Morrison's formula takes it in for one more solve.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from fempop.arrays import Floats
from fempop.discretisation.system.jacobian import TotalSlopes
from fempop.parallel import reduce
from fempop.solvers.matrix import Linearisation

type SparseInverse = Callable[[NDArray], Floats]


class TotalCorrection:
    """The totals are taken in one at a time, with no pivoting, so that round-off in that of a
    common species never reaches that of a rare one."""

    def __init__(self, linearisation: Linearisation, inverse: SparseInverse) -> None:
        equations = linearisation.equations
        self._space, self._rows = equations.space, [total.row for total in linearisation.totals]
        self._responses: list[tuple[TotalSlopes, Floats]] = []
        for total in linearisation.totals:
            rise = np.zeros(equations.shape)
            rise[total.row] = 1
            # As a load on the other rows, the rise reaches even those that a sweep has passed.
            load = -linearisation.sparse_product(rise)
            load[total.row] = 0
            response = self._held(inverse, load) + rise
            self._follow(response, np.zeros(len(self._responses)))
            with np.errstate(all="ignore"):  # the solvers look for NaN
                self._responses.append((total, response / (1 - total.change(response))))

    def _held(self, inverse: SparseInverse, load: NDArray) -> Floats:
        """The totals' own rows are diagonal, so they are solved here, and stay uniform."""
        solution = inverse(load)
        solution[self._rows] = load[self._rows] / self._space.node_volumes
        return solution

    def _follow(self, solution: Floats, rises: Floats) -> None:
        """Let each total rise by so much, and by the change in its source."""
        for (total, response), rise in zip(self._responses, rises, strict=True):
            solution += (rise + total.change(solution)) * response

    def solve(self, inverse: SparseInverse, load: NDArray) -> Floats:
        if not self._rows:
            return inverse(load)
        space, uneven = self._space, load.copy()
        rises = reduce(space.comm, load[self._rows].sum(axis=1)) / space.measure
        uneven[self._rows] -= np.outer(rises, space.node_volumes)
        solution = self._held(inverse, uneven)
        self._follow(solution, rises)
        return solution
