"""The entries of a square PETSc matrix, open to NumPy."""

from mpi4py import MPI

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from petsc4py import PETSc

from fempop.discretisation.spaces.numbering import star_forest


class Pattern:
    """The places of this rank's entries. It holds the diagonal, and (j, i) wherever (i, j) is.

    A matrix is an array of values in these places, and a vector has a value for each local row.
    """

    def __init__(self, comm: MPI.Comm, pointers: NDArray, columns: NDArray) -> None:
        self.comm, self.size, self._pointers = comm, len(pointers) - 1, pointers
        self._starts = np.cumsum([0, *comm.allgather(self.size)])
        self.start, self.total = int(self._starts[comm.rank]), int(self._starts[-1])
        self.rows = np.repeat(np.arange(self.size), np.diff(pointers))
        """The local row of each entry."""
        self.columns = columns
        """The global column of each entry."""
        self.diagonal = np.flatnonzero(self.rows + self.start == columns)

    def at_columns(self, vector: NDArray) -> NDArray:
        """For each entry, the value of a real vector at its column."""
        if self.comm.size == 1:
            return vector[self.columns]
        graph, fetched = (
            star_forest(self.comm, self._starts, self.columns),
            np.empty(len(self.rows)),
        )
        arguments = (MPI.DOUBLE, vector.astype(float), fetched, MPI.REPLACE)
        graph.bcastBegin(*arguments)
        graph.bcastEnd(*arguments)
        graph.destroy()
        return fetched.astype(vector.dtype)

    def row_sums(self, values: NDArray) -> NDArray[np.float64]:
        return np.bincount(self.rows, values, self.size).astype(float)

    def transpose(self, values: NDArray) -> NDArray:
        return _entries(self.petsc(values).transpose())[2]

    def restricted(self, kept: NDArray[np.bool_]) -> tuple["Pattern", NDArray[np.bool_]]:
        """The pattern of the rows and columns that are `kept`, and which entries stay in it."""
        offset = sum(self.comm.allgather(int(kept.sum()))[: self.comm.rank])
        columns = self.at_columns(np.where(kept, offset + np.cumsum(kept) - 1, -1))
        entries = kept[self.rows] & (columns >= 0)
        counts = np.bincount(self.rows[entries], minlength=self.size)[kept]
        return Pattern(self.comm, np.append(0, np.cumsum(counts)), columns[entries]), entries

    def pruned(self, entries: NDArray[np.bool_]) -> "Pattern":
        """The pattern of these entries alone."""
        counts = np.bincount(self.rows[entries], minlength=self.size)
        return Pattern(self.comm, np.append(0, np.cumsum(counts)), self.columns[entries])

    def dense(self, values: NDArray) -> NDArray[np.float64]:
        """This rank's rows, in full."""
        rows = np.zeros((self.size, self.total))
        rows[self.rows, self.columns] = values
        return rows

    def petsc(self, values: NDArray) -> PETSc.Mat:
        """The matrix, which the caller must destroy. A complex a + ib becomes [[a, −b], [b, a]]."""
        pointers, columns = self._pointers, self.columns
        if np.iscomplexobj(values):
            a, b = values.real, values.imag
            blocks = np.stack([a, -b, b, a], axis=1).reshape(-1, 2, 2)
            shape = (2 * self.size, 2 * self.total)
            real = scipy.sparse.bsr_array((blocks, columns, pointers), shape).tocsr()
            pointers, columns, values = real.indptr, real.indices, real.data
        csr = (pointers.astype(PETSc.IntType), columns.astype(PETSc.IntType), values)
        return PETSc.Mat().createAIJ(((len(pointers) - 1, None),) * 2, csr=csr, comm=self.comm)


class Product:
    """Call it to multiply a real vector by the matrix of these values."""

    def __init__(self, pattern: Pattern, values: NDArray) -> None:
        self._matrix = pattern.pruned(values != 0).petsc(values[values != 0])
        self._source, self._target = self._matrix.createVecs()

    def __call__(self, v: NDArray) -> NDArray[np.float64]:
        self._source.array[:] = v
        self._matrix.mult(self._source, self._target)
        return self._target.array_r.copy()

    def __del__(self) -> None:
        for item in (self._matrix, self._source, self._target):
            item.destroy()


def assemble(
    comm: MPI.Comm, size: int, rows: NDArray, columns: NDArray, values: NDArray
) -> tuple[Pattern, NDArray, NDArray]:
    """Sum complex entries at global places, into real and imaginary parts. It owns `size` rows."""
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes(((size, None),) * 2)
    matrix.setType("aij")
    matrix.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
    matrix.setValuesCOO(values.real.copy())
    real = matrix.getValuesCSR()[2]
    matrix.setValuesCOO(values.imag.copy())
    pointers, columns, imaginary = _entries(matrix)
    return Pattern(comm, pointers, columns), real, imaginary


def _entries(matrix: PETSc.Mat) -> tuple[NDArray, NDArray, NDArray]:
    """In compressed rows. The matrix is destroyed."""
    arrays = matrix.getValuesCSR()
    matrix.destroy()
    return arrays
