"""Factors of whole matrices on one rank, for solvers that keep many with one pattern."""

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from petsc4py import PETSc

from fempop.arrays import Floats
from fempop.solvers.factorisation import ordering
from fempop.solvers.scales import TINY

type Indices = NDArray[np.integer]


def _matrix(starts: Indices, columns: Indices, values: Floats) -> PETSc.Mat:
    arrays = (np.asarray(starts, PETSc.IntType), np.asarray(columns, PETSc.IntType), values)
    return PETSc.Mat().createAIJ(len(starts) - 1, csr=arrays, comm=PETSc.COMM_SELF)


class Factors:
    """With no pivoting, tails keep their digits, and a singular matrix gives infinities."""

    def __init__(self, matrix: PETSc.Mat, order: Indices) -> None:
        """The matrix has its rows and columns in this `order` already."""
        pc = PETSc.PC().create(PETSc.COMM_SELF)
        pc.setOperators(matrix)
        pc.setType("lu")
        pc.setFactorSolverType("petsc")
        pc.setFactorOrdering("natural")
        pc.setFactorPivot(TINY)
        pc.setUp()
        self._order, (self._source, self._target) = order, matrix.createVecs()
        self._factors = pc.getFactorMatrix()  # which outlast the matrix
        self.size = self._factors.getInfo()["nz_used"]

    def solve(self, loads: Floats) -> Floats:
        """For each of a stack."""
        found = np.empty((len(loads), len(self._order)))
        for load, each in zip(loads, found, strict=True):
            self._source.array[:] = load.take(self._order)
            self._factors.solve(self._source, self._target)
            each[self._order] = self._target.array_r
        return found.reshape(loads.shape)


class Factoriser:
    """Orders the nodes of the mesh, and keeps the unknowns of a node together.

    PETSc's orderings expect a symmetric pattern, which coupled unknowns seldom have. Given theirs,
    it can fill the factors of a banded matrix completely.
    """

    def __init__(self, rows: Indices, columns: Indices, nodes: Indices, dimension: int) -> None:
        """Takes the places of the entries, which may repeat, and the node of each unknown."""
        size, ends = len(nodes), (nodes[rows], nodes[columns])
        graph = scipy.sparse.csr_array((np.ones(len(rows)), ends))
        graph = (graph + graph.T).sorted_indices()
        kind = ordering(graph.shape[0], dimension)
        by_node = _matrix(graph.indptr, graph.indices, graph.data).getOrdering(kind)[0]
        self._order = np.argsort(np.argsort(by_node.array)[nodes], kind="stable")
        place = np.argsort(self._order)
        keys, self._entries = np.unique(place[rows] * size + place[columns], return_inverse=True)
        self._columns = (keys % size).astype(PETSc.IntType)
        self._starts = np.searchsorted(keys, size * np.arange(size + 1)).astype(PETSc.IntType)

    def __call__(self, values: Floats) -> Factors:
        summed = np.bincount(self._entries, values).astype(float, copy=False)
        return Factors(_matrix(self._starts, self._columns, summed), self._order)
