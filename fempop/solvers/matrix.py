"""The sparse part of the Jacobian as a PETSc matrix, which all states of one problem share."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from fempop.arrays import Floats, Owned
from fempop.discretisation.system.equations import Equations
from fempop.discretisation.system.jacobian import Jacobian


class Entries(NamedTuple):
    """This rank's contributions to `scale` × (J + shift M), in the order of their `Sparsity`."""

    values: Floats
    shift: float


class Sparsity(NamedTuple):
    """Where the entries go. It is the same at every state."""

    blocks: list[tuple[int, int, NDArray, NDArray]]
    """Each block's row and column, and the local nodes of its entries' rows and columns."""

    @classmethod
    def of(cls, jacobian: Jacobian) -> "Sparsity":
        return cls([block[:4] for block in jacobian.blocks()])

    def transposed(self) -> "Sparsity":
        return Sparsity([(j, i, columns, rows) for i, j, rows, columns in self.blocks])

    def places(self, equations: Equations) -> tuple[NDArray, NDArray]:
        """The global row and column of each entry."""
        count = equations.shape[0]
        index = [equations.space.numbering.rows(row, count) for row in range(count)]
        return (
            np.concatenate([index[i][rows] for i, _, rows, _ in self.blocks]),
            np.concatenate([index[j][columns] for _, j, _, columns in self.blocks]),
        )


def state_vector(equations: Equations) -> PETSc.Vec:
    """A PETSc vector with room for a state. The caller must destroy it."""
    size = equations.shape[0] * equations.shape[1]
    return PETSc.Vec().createMPI((size, None), comm=equations.comm)


def entry_scale(equations: Equations) -> float:
    """Makes the entries independent of the unit of length, as PETSc's pivot tests expect."""
    return float(equations.space.numbering.starts[-1] / equations.space.measure)


class SparseMatrix:
    """Holds one set of `Entries` at a time, so a state that is kept costs only its values.

    Each kernel has its sparse approximation here, and totals are held still.
    """

    def __init__(self, equations: Equations, sparsity: Sparsity) -> None:
        self.equations, self.sparsity, self.scale = equations, sparsity, entry_scale(equations)
        self.blocks = {(row, column) for row, column, *_ in sparsity.blocks}
        self._loaded = Entries(np.zeros(0), 0.0)
        rows, nodes = equations.shape
        self.matrix = PETSc.Mat().create(equations.comm)
        self.matrix.setSizes(((rows * nodes, None),) * 2)
        self.matrix.setType("aij")
        self.matrix.setPreallocationCOO(*sparsity.places(equations))
        start = rows * int(equations.space.numbering.starts[equations.comm.rank])
        self.index_sets = [
            PETSc.IS().createStride(nodes, start + row * nodes, 1, equations.comm)
            for row in range(rows)
        ]
        self.source, self.target = state_vector(equations), state_vector(equations)

    @functools.cached_property
    def transposed(self) -> "SparseMatrix":
        """One that takes the same entries, and holds their transpose."""
        return SparseMatrix(self.equations, self.sparsity.transposed())

    @property
    def shift(self) -> float:
        return self._loaded.shift

    def load(self, entries: Entries) -> None:
        if entries is not self._loaded:
            self.matrix.setValuesCOO(entries.values)
            self._loaded = entries

    def product(self, entries: Entries, v: Owned, transposed: bool = False) -> Owned:
        """With the matrix of these entries, less its scale."""
        self.load(entries)
        self.source.array[:] = v.ravel()
        (self.matrix.multTranspose if transposed else self.matrix.mult)(self.source, self.target)
        return self.target.array_r.reshape(v.shape) / self.scale

    def close(self) -> None:
        for item in (self.matrix, self.source, self.target, *self.index_sets):
            item.destroy()
        if "transposed" in vars(self):
            self.transposed.close()
