"""The diagonal blocks of a pencil: the strongly connected components of its graph.

Ordered by these, J and M are block triangular, so their eigenvalues are those of the blocks. An
absent species is a block of its own; so is each island, and each node of a species that stays put.
"""

from mpi4py import MPI

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from fempop.parallel import reduce
from fempop.solvers.eigen.pencil import Pencil

# Blocks this small can be as many as the nodes, so they are ranked all at once.
_SMALL = 12


class Blocks:
    """Blocks are numbered alike on every rank."""

    def __init__(self, pencil: Pencil) -> None:
        self._pencil, pattern, comm = pencil, pencil.pattern, pencil.comm
        coupled = (pencil.unscaled[0] != 0) | (pencil.unscaled[1] != 0)
        # Each rank contracts its own part first, so that only a small graph is gathered.
        columns = pattern.columns - pattern.start
        inside = coupled & (columns >= 0) & (columns < pattern.size)
        count, parts = _components(_graph(columns[inside], pattern.rows[inside], pattern.size))
        counts = comm.allgather(count)
        parts = parts.astype(np.int64) + sum(counts[: comm.rank])
        causes, effects = pattern.at_columns(parts), parts[pattern.rows]
        between = coupled & (causes != effects)
        edges = [np.stack([causes[between], effects[between]])]
        for hub, kernel in enumerate(pencil.kernels, sum(counts)):  # it may join any two nodes
            sources = np.zeros(pencil.equations.shape)
            for column, slope in kernel.slopes.items():
                local = np.abs(slope)[None]
                sources[column] = pencil.equations.space.numbering.collect(local)[0]
            into = parts[sources.ravel()[pencil.places] > 0]
            out = parts[pencil.unknowns == kernel.row]
            edges += [np.stack([into, 0 * into + hub]), np.stack([0 * out + hub, out])]
        size = sum(counts) + len(pencil.kernels)
        keys = np.unique(np.array([size, 1]) @ np.hstack(edges))
        causes, effects = np.divmod(np.concatenate(comm.allgather(keys)), max(size, 1))
        self.count, merged = _components(_graph(causes, effects, size))
        self.labels = merged[parts]
        """The block of each row."""
        self._feeds = _graph(merged[causes], merged[effects], self.count)

    def _sizes(self, rows: NDArray[np.bool_]) -> NDArray[np.float64]:
        return reduce(self._pencil.comm, np.bincount(self.labels[rows], minlength=self.count))

    def holding(self, rows: NDArray[np.bool_]) -> NDArray:
        """The blocks that hold any of these rows."""
        return np.flatnonzero(self._sizes(rows))

    def downstream(self, block: int) -> NDArray[np.bool_]:
        """Marks the rows of the other blocks that a change in this one disturbs."""
        from scipy.sparse.csgraph import breadth_first_order

        reached = breadth_first_order(self._feeds, block, return_predecessors=False)
        return np.isin(self.labels, reached[1:])

    def small_growth_rates(self) -> NDArray[np.float64]:
        """The greatest growth rate of each small block, and infinity for the others."""
        pencil, pattern, labels = self._pencil, self._pencil.pattern, self.labels
        rates = np.full(self.count, np.inf)
        sizes = self._sizes(np.ones(pattern.size, dtype=bool))
        here = np.bincount(labels[pencil.free], minlength=self.count)
        small = (here == sizes) & (sizes <= _SMALL) & (pencil.equations.space.degree == 1)
        within = pattern.at_columns(labels) == labels[pattern.rows]
        values = -pencil.stiffness / pencil.node_volumes[pattern.rows]
        for size in np.unique(here[small & (here > 0)]):
            chosen = small & (here == size)
            members = np.flatnonzero(chosen[labels])
            order = np.zeros(pattern.size, dtype=int)
            order[members[np.argsort(labels[members], kind="stable")]] = np.arange(len(members))
            entries = within & chosen[labels[pattern.rows]]
            rows, columns = pattern.rows[entries], pattern.columns[entries] - pattern.start
            stack = np.zeros((len(members), size))
            stack[order[rows], order[columns] % size] = values[entries]
            rates[chosen] = np.linalg.eigvals(stack.reshape(-1, size, size)).real.max(axis=1)
        return reduce(pencil.comm, rates, MPI.MIN)


def couplings(pencil: Pencil, entries: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Whether any of these entries lies in the rows of unknown i and the columns of unknown j."""
    count, pattern = pencil.equations.shape[0], pencil.pattern
    pairs = count * pencil.unknowns[pattern.rows] + pattern.at_columns(pencil.unknowns)
    counts = reduce(pencil.comm, np.bincount(pairs[entries], minlength=count**2))
    return counts.reshape(count, count) > 0


def _graph(tails: NDArray, heads: NDArray, size: int) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array((np.ones(len(tails)), (tails, heads)), (size, size))


def _components(graph: scipy.sparse.csr_array) -> tuple[int, NDArray]:
    from scipy.sparse.csgraph import connected_components

    return connected_components(graph, connection="strong")
