"""The linear operator J + shift M at one state, where J = ∂R/∂x."""

import functools
import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from fempop.arrays import Owned
from fempop.discretisation.system.equations import Equations
from fempop.discretisation.system.jacobian import Action, TotalSlopes
from fempop.parallel import reduce
from fempop.solvers.matrix import Entries
from fempop.solvers.totals import Inverse, TotalCorrection

if TYPE_CHECKING:
    from fempop.solvers.linear import LinearSolver

_FINE = 1e-10
"""The relative residual of a solve for which no tolerance is given."""
_LOOSEST_RTOL = 0.3
"""A solve that is needed at all gains at least this much."""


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

    @functools.cached_property
    def factors(self) -> Inverse:
        """Of its own entries and totals. They last as long as it does."""
        return TotalCorrection(self, self.solver.factoriser(self.entries).solve)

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
        if self.solver.is_direct(self):
            return self.approximate_solve(b, transposed)
        equations, units = self.equations, np.ones((len(b), 1)) if units is None else units
        # A residual counts as the change that it would make if nothing spread.
        inertia = np.where(equations.free, abs(self.shift) or 1, 1) * equations.space.node_volumes
        defect = b if guess is None else b - self(guess, transposed)
        if atol:
            shares = defect * units if transposed else defect / inertia / units
            squares = reduce(equations.comm, np.vdot(shares, shares))
            size = math.sqrt(squares / equations.space.numbering.starts[-1])
            if not math.isfinite(size):
                return None
            if size <= atol:
                return 0 * b if guess is None else guess
            rtol = max(rtol, min(atol / size, _LOOSEST_RTOL))
        load_units = units * inertia if self.solver.is_on_right else units
        change = self.solver.solve(
            Scaled(self, transposed, units, load_units), defect, rtol, surely
        )
        return change if guess is None or change is None else guess + change


class Scaled:
    """An operator and its preconditioner, on flat vectors that are divided by their units."""

    def __init__(
        self,
        operator: Operator,
        transposed: bool = False,
        units: NDArray | float = 1.0,
        load_units: NDArray | float = 1.0,
    ) -> None:
        self.operator, self._transposed = operator, transposed
        self._shape = operator.equations.shape
        self.units = 1 / load_units if transposed else units
        self.load_units = 1 / units if transposed else load_units

    def multiply(self, v: NDArray) -> NDArray:
        product = self.operator(v.reshape(self._shape) * self.units, self._transposed)
        product /= self.load_units
        return product

    def precondition(self, v: NDArray) -> NDArray:
        load = v.reshape(self._shape) * self.load_units
        solution = self.operator.approximate_solve(load, self._transposed)
        solution /= self.units
        return solution
