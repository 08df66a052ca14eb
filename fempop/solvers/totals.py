"""Adds the totals to an inverse of the Jacobian's sparse part, which holds them still.

That part alone is a poor guide: where only a total limits growth, it is singular at rest. But each
total is a change of rank one, so Sherman and Morrison's formula takes it in for one more solve.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from fempop.arrays import Floats, Owned
from fempop.discretisation.system.jacobian import TotalSlopes
from fempop.parallel import reduce

if TYPE_CHECKING:
    from fempop.solvers.operator import Operator

type Inverse = Callable[[Owned, bool], Owned]
"""Takes a load, and whether to apply the transpose. It gives a new array."""


class TotalCorrection:
    """The totals are taken in one at a time, with no pivoting, so that round-off in that of a
    common species never reaches that of a rare one."""

    def __init__(self, operator: "Operator", sparse_inverse: Inverse) -> None:
        self._space, self._inverse = operator.equations.space, sparse_inverse
        self._rows = [total.row for total in operator.totals]
        self._responses: list[tuple[TotalSlopes, Floats]] = []
        for total in operator.totals:
            rise = np.zeros(operator.equations.shape)
            rise[total.row] = 1
            # As a load on the other rows, the rise reaches even those that a sweep has passed.
            load = -operator.sparse_product(rise)
            load[total.row] = 0
            response = self._held(load) + rise
            self._follow(response, np.zeros(len(self._responses)))
            with np.errstate(all="ignore"):  # the solvers look for NaN
                self._responses.append((total, response / (1 - total.change(response))))

    def _held(self, load: Owned) -> Owned:
        """The totals' own rows are diagonal, so they are solved here, and stay uniform."""
        solution = self._inverse(load, False)
        solution[self._rows] = load[self._rows] / self._space.node_volumes
        return solution

    def _follow(self, solution: Owned, rises: Floats) -> None:
        """Let each total rise by so much, and by the change in its source."""
        for (total, response), rise in zip(self._responses, rises, strict=True):
            solution += (rise + total.change(solution)) * response

    def __call__(self, load: Owned, transposed: bool = False) -> Owned:
        if not self._rows:
            return self._inverse(load, transposed)
        if transposed:
            return self._transposed(load.copy())
        space, uneven = self._space, load.copy()
        rises = reduce(space.comm, load[self._rows].sum(axis=1)) / space.measure
        uneven[self._rows] -= np.outer(rises, space.node_volumes)
        solution = self._held(uneven)
        self._follow(solution, rises)
        return solution

    def _transposed(self, load: Owned) -> Owned:
        """The transpose of each step of `__call__`, from the last to the first."""
        space, rows, rises = self._space, self._rows, np.zeros(len(self._rows))
        for n, (total, response) in reversed(list(enumerate(self._responses))):
            rises[n] = reduce(space.comm, np.vdot(response, load))
            total.add_slopes(rises[n], load)
        own, load[rows] = load[rows] / space.node_volumes, 0
        solution = self._inverse(load, True)
        solution[rows] += own
        sums = reduce(space.comm, solution[rows] @ space.node_volumes)
        solution[rows] += ((rises - sums) / space.measure)[:, None]
        return solution
