"""Numbers the nodes across ranks, with periodic copies joined, and moves values between them."""

from mpi4py import MPI

import dolfinx
import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from fempop.arrays import Local, Owned
from fempop.errors import InputError


class Numbering:
    """Relates two layouts.

    A *local* array has a value for each of DOLFINx's degrees of freedom on this rank, ghosts and
    periodic copies included. An *owned* array has one for each distinct node that this rank owns.
    """

    def __init__(
        self,
        index_map: dolfinx.common.IndexMap,
        comm: MPI.Comm,
        unit_points: NDArray[np.float64],
        periodic: tuple[int, ...],
        joins: NDArray | None = None,
    ) -> None:
        """On a mesh that is cut, only nodes with equal `joins` are copies of each other."""
        self.comm = comm
        self.local_size = index_map.size_local + index_map.num_ghosts
        own = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
        here = np.arange(self.local_size) < index_map.size_local
        labels = None if joins is None else joins[here]
        copies, originals = _periodic_pairs(comm, own[here], unit_points[here], periodic, labels)
        is_copy = np.isin(own, copies)
        joined = own.copy()
        joined[is_copy] = originals[np.searchsorted(copies, own[is_copy])]

        self.index = joined - np.searchsorted(copies, joined)
        """The global node of each local value."""
        self.owned = np.flatnonzero(here & ~is_copy)
        """The place in a local array of each owned value."""
        self.size = len(self.owned)
        self.starts = np.concatenate([[0], np.cumsum(comm.allgather(self.size))])
        self.rank_of = np.searchsorted(self.starts, self.index, side="right") - 1

        self._take = self.owned if len(copies) else slice(0, self.size)
        self._others = np.flatnonzero(~here | is_copy)
        self._graph = None
        if comm.size > 1:
            self._graph = star_forest(comm, self.starts, self.index[self._others])

    def spread(self, owned: Owned) -> Local:
        """Local rows of values from owned rows. The result must not be written to."""
        if self._graph is None:
            return Local(owned.take(self.index, axis=1) if len(self._others) else owned)
        local = np.empty((len(owned), self.local_size))
        local[:, self._take] = owned
        received = np.empty(len(self._others))
        for source, target in zip(np.ascontiguousarray(owned), local, strict=True):
            self._graph.bcastBegin(MPI.DOUBLE, source, received, MPI.REPLACE)
            self._graph.bcastEnd(MPI.DOUBLE, source, received, MPI.REPLACE)
            target[self._others] = received
        return Local(local)

    def collect(self, local: NDArray, operation: MPI.Op = MPI.SUM) -> Owned:
        """Owned rows of sums, or with `MPI.MAX` of maxima, from local rows of contributions."""
        if self._graph is None and not len(self._others):
            return local
        owned = np.array(local[:, self._take], order="C")
        if self._graph is None:
            combine = np.add if operation == MPI.SUM else np.maximum
            combine.at(owned.T, self.index[self._others], local.T[self._others])
            return owned
        for source, target in zip(local, owned, strict=True):
            sent = source[self._others]
            self._graph.reduceBegin(MPI.DOUBLE, sent, target, operation)
            self._graph.reduceEnd(MPI.DOUBLE, sent, target, operation)
        return owned

    def greatest(self, local: NDArray) -> NDArray[np.float64]:
        """At each local node, the greatest that any rank or periodic copy has there."""
        return self.spread(self.collect(local[None], MPI.MAX))[0]

    def on_owners(self, owned: NDArray | float) -> NDArray[np.float64]:
        """Local contributions whose sums are these values."""
        local = np.zeros(self.local_size)
        local[self.owned] = owned
        return local

    def rows(self, field: int, count: int) -> NDArray[np.int32]:
        """The PETSc row of each local value of one of `count` fields, stored rank by rank."""
        start, size = self.starts[self.rank_of], np.diff(self.starts)[self.rank_of]
        return (self.index + (count - 1) * start + field * size).astype(PETSc.IntType)

    def close(self) -> None:
        if self._graph is not None:
            self._graph.destroy()


def star_forest(comm: MPI.Comm, starts: NDArray, indices: NDArray) -> PETSc.SF:
    """Links this rank's leaves to `indices` of an array that is split among ranks at `starts`."""
    ranks = np.searchsorted(starts, indices, side="right") - 1
    remote = np.column_stack([ranks, indices - starts[ranks]]).astype(PETSc.IntType)
    graph = PETSc.SF().create(comm)
    graph.setGraph(int(np.diff(starts)[comm.rank]), None, remote.ravel())
    return graph


def _periodic_pairs(
    comm: MPI.Comm,
    indices: NDArray,
    unit_points: NDArray,
    axes: tuple[int, ...],
    joins: NDArray | None,
) -> tuple[NDArray, NDArray]:
    """The sorted nodes on the far sides of the unit box, and the near nodes that they repeat."""
    if not axes:
        return np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64)
    from scipy.spatial import KDTree

    on_side = (np.abs(unit_points[:, axes] - 0.5) > 0.5 - 1e-9).any(axis=1)
    indices = np.concatenate(comm.allgather(indices[on_side]))
    points = np.concatenate(comm.allgather(unit_points[on_side]))
    far = np.zeros(points.shape, dtype=bool)
    far[:, axes] = points[:, axes] > 1 - 1e-9
    if joins is not None:
        places = np.column_stack([points - far, np.concatenate(comm.allgather(joins[on_side]))])
        groups = KDTree(places).query_ball_point(places, 1e-7)
        first = np.array([min(group, key=lambda n: tuple(far[n])) for group in groups])
        return indices[is_copy := first != np.arange(len(first))], indices[first[is_copy]]
    is_copy = far.any(axis=1)
    distances, nearest = KDTree(points[~is_copy]).query((points - far)[is_copy])
    if distances.max() > 1e-7:
        raise InputError("domain.periodic: the nodes on opposite sides differ. Mesh them alike.")
    return indices[is_copy], indices[~is_copy][nearest]
