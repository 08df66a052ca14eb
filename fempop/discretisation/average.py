"""A kernel average as a row of the equations."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from fempop.discretisation.convolution import Convolution
from fempop.discretisation.environment import Environment, Pointwise
from fempop.discretisation.jacobian import Jacobian
from fempop.discretisation.space import add_at
from fempop.model.model import Average


class KernelCorrection(NamedTuple):
    """A kernel's part of the Jacobian, less its sparse likeness. It acts on local rows."""

    row: int
    slopes: dict[int, NDArray]
    """The derivative of what is averaged with respect to each unknown."""
    weights: NDArray
    operator: scipy.sparse.csr_array
    convolution: Convolution
    keep_tail: bool

    def __call__(self, direction: NDArray, product: NDArray) -> None:
        change = np.sum([slope * direction[n] for n, slope in self.slopes.items()], axis=0)
        average = self.convolution(change, keep_tail=self.keep_tail)
        product[self.row] += self.weights * change - self.operator @ average

    def transposed(self, direction: NDArray, product: NDArray) -> None:
        own = direction[self.row]
        change = self.weights * own - self.convolution.transposed(self.operator @ own)
        for n, slope in self.slopes.items():
            product[n] += slope * change


class AverageTerm:
    """The constraint L (φ − kernel ∗ g) = 0, where L = 1 − εΔ.

    L changes no solution. With ε from the kernel's second moment, L (kernel ∗ g) ≈ g for long
    waves, so the row is close to that of a smoothed field: sparse, and a good preconditioner.
    But the inverse of L reaches further than the kernel does, so with `keeps_tail`, ε is 0.
    """

    def __init__(self, row: int, field: Average, environment: Environment) -> None:
        if environment.space.degree > 1:
            raise field.table.error("average", "kernels need degree 1. Remove solver.degree.")
        self.row, self._kernel, self._environment = row, field.kernel, environment
        self._source = Pointwise(environment, field.source)
        space = environment.space
        self._weights = add_at(space.cell_dofs, space.corner_weights, space.local_size)
        self.keeps_tail = False
        """Whether the average must be right even where it is very small."""
        self._built_for: list[float] | None = None
        self._refresh()

    def _refresh(self) -> None:
        constants, space = self._environment.constants, self._environment.space
        numbers = [constants[name] for name in sorted(self._kernel.uses() & constants.keys())]
        if numbers != self._built_for:
            self._built_for = numbers
            self.convolution = Convolution(space, self._kernel, constants)
            self._operators = {}
            for keeps_tail, epsilon in ((False, self.convolution.epsilon), (True, 0)):
                values = epsilon * space.stiffness.data
                values[space.diagonal] += self._weights
                self._operators[keeps_tail] = space.matrix(values)

    def values(self, t: float, local: NDArray) -> NDArray[np.float64]:
        """kernel ∗ g at the local nodes."""
        self._refresh()
        source = self._environment.sites.to_nodes(self._source.values(t, local))
        return self.convolution(source, keep_sign=True, keep_tail=self.keeps_tail)

    def residual(self, t: float, local: NDArray) -> NDArray:
        difference = local[self.row] - self.values(t, local)
        return self._operators[self.keeps_tail] @ difference

    def linearise(self, t: float, local: NDArray, jacobian: Jacobian) -> None:
        self._refresh()
        row, operator = self.row, self._operators[self.keeps_tail]
        slopes = {
            column: np.array(self._environment.sites.to_nodes(slope))
            for column, slope in self._source.slopes(t, local).items()
        }
        jacobian.add_full(row, row, operator.data)
        for column, slope in slopes.items():
            jacobian.add_diagonal(row, column, -self._weights * slope)
        if slopes:
            correction = KernelCorrection(
                row, slopes, self._weights, operator, self.convolution, self.keeps_tail
            )
            jacobian.corrections.append(correction)
