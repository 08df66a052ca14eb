"""The linear operator J + shift M at one state, where J = ∂R/∂x."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from fempop.arrays import Owned
from fempop.discretisation.system.equations import Equations
from fempop.discretisation.system.jacobian import Action, TotalSlopes
from fempop.parallel import reduce
from fempop.solvers.factors import Factors
from fempop.solvers.matrix import Entries

if TYPE_CHECKING:
    from fempop.solvers.linear import LinearSolver
    from fempop.solvers.totals import Inverse

_FINE = 1e-10
"""The relative residual of a solve for which no tolerance is given."""


@dataclass(frozen=True, eq=False)
class Operator:
    """The sum of sparse `entries`, the `actions` of kernels, and `totals` of rank one.

    `LinearSolver.at` makes one. It never changes, so any number can be kept and used in any order.
    Transposes are for the plain sum of products over the owned values of all ranks.
    """

    solver: "LinearSolver"
    equations: Equations
    entries: Entries
    actions: list[Action]
    totals: list[TotalSlopes]
    shift: float
    """It is exact in every product, whatever shift the entries were assembled with."""
    own_inverse: "list[Inverse]" = field(default_factory=list)
    """Room for one that its solver makes for it alone, and which lasts as long as it does."""

    def shifted(self, shift: float) -> "Operator":
        """With the same Jacobian, and so with no assembly."""
        return replace(self, shift=shift)

    def __call__(self, v: Owned, transposed: bool = False) -> Owned:
        equations, product = self.equations, self.sparse_product(v, transposed)
        if self.shift != self.entries.shift:
            product += (self.shift - self.entries.shift) * equations.apply_mass(v, transposed)
        numbering, volumes = equations.space.numbering, equations.space.node_volumes
        if self.actions:
            direction = numbering.spread(v)
            extra = np.zeros(direction.shape)
            for action in self.actions:
                (action.transposed if transposed else action)(direction, extra)
            product += numbering.collect(extra)
        for total in self.totals:
            if transposed:
                total.add_slopes(-float(reduce(equations.comm, volumes @ v[total.row])), product)
            else:
                product[total.row] -= volumes * total.change(v)
        return product

    def sparse_product(self, v: Owned, transposed: bool = False) -> Owned:
        """With the entries alone."""
        return self.solver.matrix.product(self.entries, v, transposed)

    def factors(self, row: int | None = None) -> Factors:
        """New factors of the entries, or of the diagonal block of one `row` of unknowns."""
        return self.solver.factoriser(row)(self.entries)

    def approximate_solve(self, b: Owned, transposed: bool = False) -> Owned:
        """One application of the preconditioner."""
        return self.solver.inverse(self)(b, transposed)

    def solve(
        self,
        b: Owned,
        transposed: bool = False,
        *,
        units: NDArray | None = None,
        rtol: float = _FINE,
        atol: float = 0.0,
        guess: Owned | None = None,
        surely: bool = True,
    ) -> Owned | None:
        """The solution, or None if no method reached it. A singular operator may give infinities.

        `units` is a column with the size of each unknown of the state, even if `transposed`. The
        solve ends when the residual is `rtol` of that of the `guess`, or stands for an error of
        `atol` units in root mean square. If `surely`, a failure moves on to a surer preconditioner.
        """
        units = np.ones((len(b), 1)) if units is None else units
        return self.solver.solve(self, b, transposed, units, rtol, atol, guess, surely)
