"""A square sparse matrix whose rows are shared among ranks, with its entries open to NumPy."""

import functools

from mpi4py import MPI

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from petsc4py import PETSc


class Pattern:
    """The places of this rank's entries. It holds the diagonal, and (j, i) wherever (i, j) is.

    A matrix is an array of values in these places, and a vector has a value for each local row.
    """

    def __init__(self, comm: MPI.Comm, pointers: NDArray, columns: NDArray) -> None:
        self.comm, self.size = comm, len(pointers) - 1
        self.starts = np.cumsum([0, *comm.allgather(self.size)])
        self.start, self.total = int(self.starts[comm.rank]), int(self.starts[-1])
        self.pointers = pointers
        self.rows = np.repeat(np.arange(self.size), np.diff(pointers))
        """The local row of each entry."""
        self.columns = self._compact = columns
        """The global column of each entry."""
        self.diagonal = np.flatnonzero(self.rows + self.start == columns)
        self._width = self.size
        if comm.size > 1:
            needed, self._compact = np.unique(columns, return_inverse=True)
            parts = np.split(needed, np.searchsorted(needed, self.starts[1:-1]))
            asked = comm.alltoall(parts)
            self._sent, self._width = np.concatenate(asked) - self.start, len(needed)
            self._counts = [[len(part) for part in side] for side in (asked, parts)]

    def _fetch(self, vector: NDArray) -> NDArray:
        if self.comm.size == 1:
            return vector
        received = np.empty(self._width, dtype=vector.dtype)
        self.comm.Alltoallv([vector[self._sent], self._counts[0]], [received, self._counts[1]])
        return received

    def at_columns(self, vector: NDArray) -> NDArray:
        """For each entry, the vector's value at its column."""
        return self._fetch(vector)[self._compact]

    def row_sums(self, values: NDArray) -> NDArray[np.float64]:
        return np.bincount(self.rows, values, self.size).astype(float)

    def matrix(self, values: NDArray) -> scipy.sparse.csr_array:
        """The rows in the form that `product` takes."""
        shape = (self.size, self._width)
        matrix = scipy.sparse.csr_array((values, self._compact, self.pointers), shape, copy=True)
        matrix.eliminate_zeros()
        return matrix

    def product(self, matrix: scipy.sparse.csr_array, vector: NDArray) -> NDArray:
        return matrix @ self._fetch(vector)

    @functools.cached_property
    def _by_column(self) -> tuple[NDArray, NDArray, NDArray]:
        order = np.argsort(self.columns, kind="stable")
        cuts = np.searchsorted(self.columns[order], self.starts[1:-1])
        received = np.concatenate(self.comm.alltoall(np.split(self.columns[order], cuts)))
        return order, cuts, np.argsort(received, kind="stable")

    def transpose(self, values: NDArray) -> NDArray:
        order, cuts, arrangement = self._by_column
        if self.comm.size == 1:
            return values[order]
        return np.concatenate(self.comm.alltoall(np.split(values[order], cuts)))[arrangement]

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
        pointers, columns = self.pointers, self.columns
        if np.iscomplexobj(values):
            a, b = values.real, values.imag
            blocks = np.stack([a, -b, b, a], axis=1).reshape(-1, 2, 2)
            shape = (2 * self.size, 2 * self.total)
            real = scipy.sparse.bsr_array((blocks, columns, pointers), shape).tocsr()
            pointers, columns, values = real.indptr, real.indices, real.data
        csr = (pointers.astype(PETSc.IntType), columns.astype(PETSc.IntType), values)
        return PETSc.Mat().createAIJ(((len(pointers) - 1, None),) * 2, csr=csr, comm=self.comm)


def assemble(
    comm: MPI.Comm, size: int, rows: NDArray, columns: NDArray, values: NDArray
) -> tuple[Pattern, NDArray]:
    """Sum entries, at global places, on the ranks that own their rows. This one owns `size`."""
    starts = np.cumsum([0, *comm.allgather(size)])
    if comm.size > 1:
        owners = np.searchsorted(starts, rows, side="right") - 1
        rows, columns, values = (
            np.concatenate(comm.alltoall([array[owners == rank] for rank in range(comm.size)]))
            for array in (rows, columns, values)
        )
    places = (rows - starts[comm.rank], columns)
    matrix = scipy.sparse.coo_array((values, places), (size, starts[-1])).tocsr()
    return Pattern(comm, matrix.indptr, matrix.indices), matrix.data
