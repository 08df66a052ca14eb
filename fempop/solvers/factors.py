"""Factors that every rank holds whole, for solvers that keep many with one pattern."""

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from petsc4py import PETSc

from fempop.arrays import Floats
from fempop.discretisation.system.equations import Equations
from fempop.solvers.factorisation import ordering
from fempop.solvers.matrix import Entries, Sparsity, entry_scale
from fempop.solvers.scales import TINY


def _matrix(starts: NDArray, columns: NDArray, values: Floats) -> PETSc.Mat:
    arrays = (np.asarray(starts, PETSc.IntType), np.asarray(columns, PETSc.IntType), values)
    return PETSc.Mat().createAIJ(len(starts) - 1, csr=arrays, comm=PETSc.COMM_SELF)


class Factors:
    """With no pivoting, tails keep their digits, and a singular matrix gives infinities."""

    def __init__(self, matrix: PETSc.Mat, factoriser: "Factoriser") -> None:
        """The matrix has its rows and columns in the factoriser's order already."""
        pc = PETSc.PC().create(PETSc.COMM_SELF)
        pc.setOperators(matrix)
        pc.setType("lu")
        pc.setFactorSolverType("petsc")
        pc.setFactorOrdering("natural")
        pc.setFactorPivot(TINY)
        pc.setUp()
        self._factoriser, self.matrix = factoriser, pc.getFactorMatrix()

    def solve(self, load: Floats, transposed: bool = False) -> Floats:
        """For this rank's values of a state."""
        shared = self._factoriser
        shared.source.array[:] = shared.gathered(load.ravel()).take(shared.order)
        solve = self.matrix.solveTranspose if transposed else self.matrix.solve
        solve(shared.source, shared.target)
        return shared.target.array_r.take(shared.own_places).reshape(load.shape)


class Factoriser:
    """Orders the nodes of the mesh, and keeps the unknowns of a node together.

    PETSc's orderings expect a symmetric pattern, which coupled unknowns seldom have. Given theirs,
    it can fill the factors of a banded matrix completely.
    """

    def __init__(self, equations: Equations, sparsity: Sparsity) -> None:
        self._comm, self._scale = equations.comm, entry_scale(equations)
        numbering, count = equations.space.numbering, equations.shape[0]
        rows, columns = map(self.gathered, sparsity.places(equations))
        first, end = numbering.starts[self._comm.rank :][:2]
        nodes = self.gathered(np.tile(np.arange(first, end), count))
        size = len(nodes)
        graph = scipy.sparse.csr_array((np.ones(len(rows)), (nodes[rows], nodes[columns])))
        graph = (graph + graph.T).sorted_indices()
        kind = ordering(graph.shape[0], equations.space.dimension)
        by_node = _matrix(graph.indptr, graph.indices, graph.data).getOrdering(kind)[0]
        self.order = np.argsort(np.argsort(by_node.array)[nodes], kind="stable")
        place = np.argsort(self.order)
        self.own_places = place[count * first : count * end]
        """Where this rank's values are in that order."""
        keys, self._entries = np.unique(place[rows] * size + place[columns], return_inverse=True)
        self._columns = (keys % size).astype(PETSc.IntType)
        self._starts = np.searchsorted(keys, size * np.arange(size + 1)).astype(PETSc.IntType)
        self.source, self.target = (PETSc.Vec().createSeq(size) for _ in range(2))

    def gathered(self, values: NDArray) -> NDArray:
        return np.concatenate(self._comm.allgather(values)) if self._comm.size > 1 else values

    def __call__(self, entries: Entries) -> Factors:
        summed = np.bincount(self._entries, self.gathered(entries.values)) / self._scale
        return Factors(_matrix(self._starts, self._columns, summed), self)
