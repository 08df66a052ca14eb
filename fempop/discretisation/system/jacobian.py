"""The Jacobian of the discrete equations, as this rank's share of its blocks."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from fempop.arrays import Floats, Local
from fempop.discretisation.spaces.space import Space
from fempop.parallel import reduce


class Action(Protocol):
    """A part of the Jacobian that is not sparse, such as a kernel's, in one `row` of unknowns."""

    @property
    def row(self) -> int: ...

    @property
    def slopes(self) -> Mapping[int, NDArray]:
        """For each unknown that it acts on, local values that are zero where it does not."""

    @property
    def size(self) -> int:
        """How many entries it would have as a matrix."""

    def __call__(self, direction: Local, product: NDArray) -> None:
        """Add its product with `direction` to this rank's contributions."""

    def transposed(self, direction: Local, product: NDArray) -> None:
        """The same for its transpose."""

    def tilted(self, decay: NDArray) -> "Action":
        """The same, on φ for disturbances exp(−decay · x) φ."""

    def entries(self, index: Sequence[NDArray]) -> list[tuple[NDArray, NDArray, NDArray]]:
        """The whole row, sparse blocks included, as rows, columns and values.

        `index` gives, for each unknown, the global row of each local value.
        """


class TotalSlopes(NamedTuple):
    """The Jacobian's part of rank one in this `row`: minus the nodes' volumes times `change`."""

    row: int
    slopes: Mapping[int, Floats]
    """For each unknown that it depends on, the total's derivative by each owned value."""
    comm: MPI.Comm

    def change(self, direction: NDArray) -> float:
        """In the total, for this change in the owned state."""
        return float(reduce(self.comm, sum(s @ direction[n] for n, s in self.slopes.items())))

    def add_slopes(self, factor: float, product: NDArray) -> None:
        """Add a multiple of the slopes to an owned state: the transpose of `change`."""
        for n, slope in self.slopes.items():
            product[n] += factor * slope

    def sums(self, unknowns: Sequence[int]) -> Floats:
        """The change for a rise of 1 everywhere, in each of these unknowns."""
        return reduce(self.comm, [np.sum(self.slopes.get(n, 0.0)) for n in unknowns])


class Jacobian:
    """Each block is absent, diagonal, or has the mesh's full pattern; no zeros are stored for it.

    A kernel is not sparse. It adds a sparse approximation of itself to the blocks, which serves to
    precondition, and the difference as one of the `actions`. A total adds only its diagonal block,
    and the rest as one of the `totals`.
    """

    def __init__(self, space: Space) -> None:
        self.space = space
        self.diagonal: dict[tuple[int, int], NDArray] = {}
        self.full: dict[tuple[int, int], NDArray] = {}
        self.actions: list[Action] = []
        self.totals: list[TotalSlopes] = []

    def add_diagonal(self, row: int, column: int, values: NDArray) -> None:
        if (row, column) in self.full:
            self.full[row, column][self.space.diagonal] += values
        else:
            self.diagonal[row, column] = self.diagonal.get((row, column), 0) + values

    def add_full(self, row: int, column: int, values: NDArray) -> None:
        self.full[row, column] = self.full.get((row, column), 0) + values
        if (row, column) in self.diagonal:
            self.add_diagonal(row, column, self.diagonal.pop((row, column)))

    def symmetrise_pattern(self) -> None:
        """Store zeros opposite every block, for orderings that need a symmetric pattern."""
        for row, column in list(self.full):
            self.add_full(column, row, np.zeros(len(self.space.rows)))
        for row, column in list(self.diagonal):
            self.add_diagonal(column, row, np.zeros(self.space.local_size))

    def clear_rows(self, row: int, dofs: NDArray[np.bool_]) -> None:
        entries = dofs[self.space.rows]
        for blocks, mask in ((self.diagonal, dofs), (self.full, entries)):
            for key, values in blocks.items():
                if key[0] == row:
                    values[mask] = 0

    def blocks(self) -> list[tuple[int, int, NDArray, NDArray, NDArray]]:
        """Each block's row and column, and its entries' local rows, columns and values."""
        space, nodes = self.space, np.arange(self.space.local_size)
        return [
            *((*key, nodes, nodes, values) for key, values in sorted(self.diagonal.items())),
            *(
                (*key, space.rows, space.columns, values)
                for key, values in sorted(self.full.items())
            ),
        ]
