"""The rows that Dirichlet conditions fix."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fempop.discretisation.inputs.environment import UNCHANGED, Environment, Parameters
from fempop.discretisation.inputs.pointwise import Coefficient
from fempop.discretisation.spaces.placement import Stretch
from fempop.discretisation.spaces.space import add_at
from fempop.discretisation.spaces.support import Support
from fempop.discretisation.system.jacobian import Jacobian
from fempop.expressions.tree import Expr


class FixedValues:
    """The nodes at which one unknown is prescribed. Where two values meet, the later holds."""

    def __init__(self, environment: Environment, values: Sequence[tuple[Expr, Stretch]]) -> None:
        self._space = environment.space
        self._parts = []
        fixed = np.zeros(self._space.numbering.size, dtype=bool)
        for value, stretch in values:
            support = Support(environment.sites, stretch)
            dofs, marked = (
                environment.sites.dofs[support.where],
                environment.separation.marked(value),
            )
            counts = self._sum(dofs, 1.0)
            self._parts.append((Coefficient(environment, marked, support), dofs, counts))
            fixed |= counts > 0
        self.nodes = np.flatnonzero(fixed)
        """Places in an owned array."""
        self.local = self._space.numbering.spread(fixed[None].astype(float))[0] > 0
        self._values = np.zeros(len(fixed))
        self.weight = self._space.measure / self._space.numbering.starts[-1]
        """Gives these rows the size of their neighbours in the mass matrix."""

    def _sum(self, dofs: NDArray, values: NDArray | float) -> NDArray:
        local = add_at(dofs, np.broadcast_to(values, dofs.shape), self._space.local_size)
        return self._space.numbering.collect(local[None])[0]

    def at(self, t: float, parameters: Parameters = UNCHANGED) -> NDArray[np.float64]:
        """The value at each of the `nodes`."""
        if [value for value, _, _ in self._parts if value.refresh(t, parameters)]:
            for value, dofs, counts in self._parts:
                np.divide(self._sum(dofs, value.value), counts, out=self._values, where=counts > 0)
        return self._values[self.nodes]

    def linearise(self, row: int, jacobian: Jacobian) -> None:
        """Put the rows of these values in place of those of the terms."""
        jacobian.clear_rows(row, self.local)
        jacobian.add_diagonal(row, row, self._space.numbering.on_owners(self.weight) * self.local)
