"""An integral over the domain, or over a part of it, as a row of the equations."""

import numpy as np

from fempop.arrays import Floats, Local
from fempop.discretisation.inputs.environment import UNCHANGED, Parameters
from fempop.discretisation.spaces.space import add_at
from fempop.discretisation.system.jacobian import Jacobian, TotalSlopes
from fempop.discretisation.terms.term import Term
from fempop.parallel import reduce


class TotalTerm(Term):
    """The constraint φ − ∫g = 0 at each node, weighted by that node's volume.

    Its `source` is the term that g would be as a reaction or an inflow. Test functions sum to 1,
    so its entries sum to −∫g: a total has just the quadrature by which the species gain and lose.
    """

    def __init__(self, source: Term) -> None:
        environment = source.environment
        super().__init__(source.row, environment, {environment.unknowns[source.row], *source.names})
        self._source, self._space = source, environment.space
        self._volumes = self._space.numbering.on_owners(self._space.node_volumes)

    def _integral(self, entries: Floats) -> float:
        return 0.0 - float(reduce(self._space.comm, entries.sum()))

    def value(self, t: float, local: Local, parameters: Parameters = UNCHANGED) -> float:
        with np.errstate(all="ignore"):
            return self._integral(self._source.residual(t, local, parameters))

    def slopes(self, t: float, local: Local) -> TotalSlopes:
        space, parts = self._space, Jacobian(self._space)
        with np.errstate(all="ignore"):
            self._source.linearise(t, local, parts)
        sums = {
            column: space.numbering.collect(add_at(nodes, -values, space.local_size)[None])[0]
            for _, column, _, nodes, values in parts.blocks()
        }
        return TotalSlopes(self.row, sums, space.comm)

    def residual(self, t: float, local: Local, parameters: Parameters = UNCHANGED) -> Floats:
        return self._volumes * (local[self.row] - self.value(t, local, parameters))

    def linearise(self, t: float, local: Local, jacobian: Jacobian) -> None:
        jacobian.add_diagonal(self.row, self.row, self._volumes)
        jacobian.totals.append(self.slopes(t, local))

    def parameter_derivative(self, t: float, local: Local, name: str, step: float) -> Floats:
        return -self._volumes * self._integral(
            self._source.parameter_derivative(t, local, name, step)
        )

    @property
    def has_infinite_slope(self) -> bool:
        return self._source.has_infinite_slope
