"""A kernel average as a row of the equations."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from fempop.arrays import Local
from fempop.discretisation.inputs.environment import UNCHANGED, Environment, Parameters
from fempop.discretisation.inputs.pointwise import Pointwise
from fempop.discretisation.kernels.convolution import Convolution
from fempop.discretisation.spaces.space import Space, add_at
from fempop.discretisation.system.jacobian import Jacobian
from fempop.discretisation.terms.term import Term
from fempop.model.fields import Average


class KernelAction(NamedTuple):
    """A kernel's part of the Jacobian, less its sparse approximation. It acts on local rows."""

    row: int
    slopes: dict[int, NDArray]
    """The derivative of what is averaged with respect to each unknown."""
    weights: NDArray
    operator: scipy.sparse.csr_array
    convolution: Convolution
    keep_tail: bool
    space: Space

    @property
    def size(self) -> int:
        return self.convolution.entries

    def __call__(self, direction: Local, product: NDArray) -> None:
        change = np.sum([slope * direction[n] for n, slope in self.slopes.items()], axis=0)
        average = self.convolution(change, keep_tail=self.keep_tail)
        product[self.row] += self.weights * change - self.operator @ average

    def transposed(self, direction: Local, product: NDArray) -> None:
        own = direction[self.row]
        change = self.weights * own - self.convolution.transposed(self.operator @ own)
        for n, slope in self.slopes.items():
            product[n] += slope * change

    def tilted(self, decay: NDArray) -> "KernelAction":
        return self._replace(convolution=self.convolution.tilted(decay))

    def entries(self, index: Sequence[NDArray]) -> list[tuple[NDArray, NDArray, NDArray]]:
        """The rows φ − kernel ∗ g, with zeros opposite them to keep the pattern symmetric."""
        owned, mass = self.space.numbering.owned, self.space.lumped_mass
        own = index[self.row][owned]
        entries = [(own, own, mass)]
        for column, slope in self.slopes.items():
            rows, columns, values = self.convolution.matrix(owned, slope, index[column])
            entries += [
                (own[rows], columns, -mass[rows] * values),
                (columns, own[rows], 0 * values),
            ]
        return entries


class _Built(NamedTuple):
    convolution: Convolution
    operators: dict[bool, scipy.sparse.csr_array]
    """L, by whether the term `keeps_tail`."""


class AverageTerm(Term):
    """The constraint L (φ − kernel ∗ g) = 0, where L = 1 − εΔ.

    L changes no solution. With ε from the kernel's second moment, L (kernel ∗ g) ≈ g for long
    waves, so the row is close to that of a smoothed field: sparse, and a good preconditioner.
    But the inverse of L reaches further than the kernel does, so with `keeps_tail`, ε is 0.
    """

    def __init__(self, row: int, field: Average, environment: Environment) -> None:
        if environment.space.degree > 1:
            raise field.table.error("average", "kernels need degree 1. Remove solver.degree.")
        super().__init__(row, environment, {field.name, *field.source.names, *field.parameters()})
        self._kernel = field.kernel
        self._uses = sorted(field.parameters() & environment.constants.keys())
        self._source = Pointwise(environment, field.source)
        space = environment.space
        self._weights = add_at(space.cell_dofs, space.corner_weights, space.local_size)
        self.keeps_tail = False
        """Whether the average must be right even where it is very small."""
        self._built: dict[tuple[float, ...], _Built] = {}
        """For the last values of the kernel's parameters. Its copies share this."""
        self._parts()

    def with_tail(self) -> "AverageTerm":
        """The same term, right even where the average is very small."""
        other = copy.copy(self)
        other.keeps_tail = True
        return other

    def _parts(self, parameters: Parameters = UNCHANGED) -> _Built:
        space, numbers = self.environment.space, self.environment.values_of(self._uses, parameters)
        if numbers not in self._built:
            self._built.clear()
            constants = {**self.environment.constants, **parameters}
            convolution, operators = Convolution(space, self._kernel, constants), {}
            for keeps_tail, epsilon in ((False, convolution.epsilon), (True, 0)):
                values = epsilon * space.stiffness.data
                values[space.diagonal] += self._weights
                operators[keeps_tail] = space.matrix(values)
            self._built[numbers] = _Built(convolution, operators)
        return self._built[numbers]

    @property
    def convolution(self) -> Convolution:
        return self._parts().convolution

    def values(
        self, t: float, local: Local, parameters: Parameters = UNCHANGED
    ) -> NDArray[np.float64]:
        """kernel ∗ g at the local nodes."""
        source = self.environment.sites.to_nodes(self._source.values(t, local, parameters))
        return self._parts(parameters).convolution(
            source, keep_sign=True, keep_tail=self.keeps_tail
        )

    def residual(self, t: float, local: Local, parameters: Parameters = UNCHANGED) -> NDArray:
        difference = local[self.row] - self.values(t, local, parameters)
        return self._parts(parameters).operators[self.keeps_tail] @ difference

    def linearise(self, t: float, local: Local, jacobian: Jacobian) -> None:
        row, operator = self.row, self._parts().operators[self.keeps_tail]
        slopes = {
            column: np.array(self.environment.sites.to_nodes(slope))
            for column, slope in self._source.slopes(t, local).items()
        }
        jacobian.add_full(row, row, operator.data)
        for column, slope in slopes.items():
            jacobian.add_diagonal(row, column, -self._weights * slope)
        if slopes:
            parts = (self._weights, operator, self.convolution, self.keeps_tail, jacobian.space)
            jacobian.actions.append(KernelAction(row, slopes, *parts))
