"""The Jacobian as a PETSc matrix, with the parts of kernels and totals applied on the side."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from fempop.arrays import Owned
from fempop.discretisation.system.equations import Equations
from fempop.discretisation.system.jacobian import Action, TotalSlopes


class MatrixValues(NamedTuple):
    values: NDArray
    shift: float
    actions: list[Action]
    totals: list[TotalSlopes]


def dense_product(
    equations: Equations, actions: list[Action], totals: list[TotalSlopes], v: Owned
) -> Owned:
    """With the parts of a Jacobian that its sparse blocks leave out."""
    numbering = equations.space.numbering
    direction = numbering.spread(v)
    extra = np.zeros(direction.shape)
    for act in actions:
        act(direction, extra)
    product = numbering.collect(extra)
    for total in totals:
        product[total.row] -= equations.space.node_volumes * total.change(v)
    return product


class Linearisation:
    """J = ∂R/∂x at some state. Calling it gives (J + shift M) v for any shift."""

    def __init__(self, equations: Equations, symmetric_pattern: bool) -> None:
        self.equations, self._symmetric_pattern = equations, symmetric_pattern
        self.size = equations.shape[0] * equations.shape[1]
        self.scale = equations.space.numbering.starts[-1] / equations.space.measure
        """Makes the entries independent of the unit of length, as PETSc's pivot tests expect."""
        self.shift = 0.0
        self.matrix = PETSc.Mat().create(equations.comm)
        """scale × (J + shift M), with a sparse approximation of each kernel, and totals held."""
        self.matrix.setSizes(((self.size, None),) * 2)
        self.matrix.setType("aij")
        self.actions: list[Action] = []
        self.totals: list[TotalSlopes] = []
        self.blocks: set[tuple[int, int]] = set()
        self.count = 0
        rows, nodes = equations.shape
        start = rows * int(equations.space.numbering.starts[equations.comm.rank])
        self.index_sets = [
            PETSc.IS().createStride(nodes, start + row * nodes, 1, equations.comm)
            for row in range(rows)
        ]
        self.source, self.target = self.vector(), self.vector()

    def vector(self) -> PETSc.Vec:
        return PETSc.Vec().createMPI((self.size, None), comm=self.equations.comm)

    def update(self, t: float, x: Owned, shift: float) -> MatrixValues:
        jacobian = self.equations.jacobian(t, x, shift)
        if self._symmetric_pattern:
            jacobian.symmetrise_pattern()
        blocks = jacobian.blocks()
        if self.count == 0:
            numbering, fields = self.equations.space.numbering, self.equations.shape[0]
            index = [numbering.rows(field, fields) for field in range(fields)]
            self.blocks = {(row, column) for row, column, *_ in blocks}
            self.matrix.setPreallocationCOO(
                np.concatenate([index[row][rows] for row, _, rows, _, _ in blocks]),
                np.concatenate([index[column][columns] for _, column, _, columns, _ in blocks]),
            )
        values = np.concatenate([block[-1] for block in blocks])
        values *= self.scale
        self.count += 1
        self.load(snapshot := MatrixValues(values, shift, jacobian.actions, jacobian.totals))
        return snapshot

    def load(self, snapshot: MatrixValues) -> None:
        """Go back to what an `update` of the same equations left. It must have had one itself."""
        self.matrix.setValuesCOO(snapshot.values)
        _, self.shift, self.actions, self.totals = snapshot

    def sparse_product(self, v: NDArray) -> NDArray[np.float64]:
        """With `matrix` alone, less its scale."""
        self.source.array[:] = v.ravel()
        self.matrix.mult(self.source, self.target)
        return self.target.array_r.reshape(self.equations.shape) / self.scale

    def __call__(self, v: NDArray, shift: float) -> NDArray[np.float64]:
        equations, product = self.equations, self.sparse_product(v)
        if shift != self.shift:
            product += (shift - self.shift) * equations.apply_mass(v)
        if self.actions or self.totals:
            product += dense_product(equations, self.actions, self.totals, v)
        return product

    def close(self) -> None:
        for item in (self.matrix, self.source, self.target, *self.index_sets):
            item.destroy()
