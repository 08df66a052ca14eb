"""A linear solver for operators that are kept and used again, as the stages of a period are."""

import math

from fempop.arrays import Owned
from fempop.discretisation.system.equations import Equations
from fempop.solvers.linear import LinearSolver
from fempop.solvers.operator import Operator, Scaled
from fempop.solvers.options import Options
from fempop.solvers.preconditioner import Preconditioner
from fempop.solvers.totals import Inverse

_MOST_FACTORISED = {1: 20_000, 2: 1_200, 3: 300}
"""By dimension: up to so many unknowns, a factorisation of every operator is the quickest."""
_FEWEST_PRECONDITIONERS = 6
"""So many are always kept, since the steps of one period have about so many lengths."""
_MOST_UNKNOWNS = 2e6
"""More are kept while they have fewer unknowns than this on a rank."""
_LEVELS = 8
"""Preconditioners for each doubling of the shift. A tail needs one that is nearly exact."""
_EXTRA_ITERATIONS = 10
"""A solve that takes so many more than twice those of a new preconditioner gets a new one."""


class ReplaySolver(LinearSolver):
    """It looks after its preconditioners itself. Every shift must be positive.

    If `factorised`, each operator keeps its own factors, which do not pivot, so tails keep their
    digits. Its `approximate_solve` is then exact but for kernels, and so is the transpose of that.
    Otherwise operators whose shifts are within 9% share a preconditioner.
    """

    def __init__(self, equations: Equations, options: Options, method: str = "auto") -> None:
        """Small problems are `factorised`, unless the user has chosen a solver."""
        size = equations.shape[0] * equations.space.numbering.starts[-1]
        is_small = size <= _MOST_FACTORISED[equations.space.dimension]
        factorised = bool(is_small and method == "auto" and not options.user)
        super().__init__(equations, options, "split" if factorised else method)
        self.factorised, self._kind = factorised, self.preconditioner.kind
        self._most = max(_FEWEST_PRECONDITIONERS, _MOST_UNKNOWNS * equations.comm.size / size)
        self._shared: dict[int, Preconditioner] = {}
        """By the logarithm of the shift, with the one that was used last at the end."""
        self._usual_iterations: dict[Preconditioner, int] = {}
        self._tails: list[tuple[int, ...]] = []

    def keep_tails(self, groups: list[tuple[int, ...]]) -> None:
        """From now on, solve each of these groups of rows to relative accuracy."""
        if groups != self._tails:
            self._tails = groups
            self._forget(0)

    @property
    def tail_rows(self) -> list[int]:
        return sorted(row for group in self._tails for row in group)

    def is_direct(self, operator: Operator) -> bool:
        return self.factorised and not operator.actions and operator.shift == operator.entries.shift

    def inverse(self, operator: Operator) -> Inverse:
        if self.factorised:
            return operator.factors
        level = round(_LEVELS * math.log2(operator.shift))
        if (found := self._shared.pop(level, None)) is None:
            self._forget(self._most - 1)
            found = Preconditioner(self.options, self._kind)
            found.keep_tails(self._tails)
        self._shared[level] = self.preconditioner = found
        return super().inverse(operator)

    def _forget(self, kept: float) -> None:
        while len(self._shared) > kept:
            oldest = self._shared.pop(next(iter(self._shared)))
            self._usual_iterations.pop(oldest, None)
            oldest.close()

    def solve(self, system: Scaled, b: Owned, rtol: float, surely: bool) -> Owned | None:
        self.inverse(operator := system.operator)
        before = self.iterations
        x = super().solve(system, b, rtol, surely)
        if not self.factorised and (taken := self.iterations - before):
            usual = self._usual_iterations.setdefault(self.preconditioner, taken)
            if taken > 2 * usual + _EXTRA_ITERATIONS:
                self.renew(operator)
        return x

    def renew(self, operator: Operator) -> None:
        """Make the preconditioner that this operator shares from this very one."""
        self.inverse(operator)
        if not self.factorised and self.preconditioner.entries is not operator.entries:
            self.preconditioner.update(operator)
            self._usual_iterations.pop(self.preconditioner, None)

    def _improve(self, operator: Operator) -> bool:
        if self.factorised:
            return False
        if self.preconditioner.entries is operator.entries:
            return super()._improve(operator)
        self.renew(operator)
        return True

    def close(self) -> None:
        self._forget(0)
        super().close()
