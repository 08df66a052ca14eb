"""Writes distributed values as frames, in an order that does not depend on the rank count."""

import hashlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from fempop.discretisation.spaces.numbering import star_forest
from fempop.discretisation.spaces.space import Space
from fempop.domain.arrays import signed_measures
from fempop.parallel import gather_rows, together
from fempop.storage.frames import write_frame


class FrameWriter:
    """Nodes are sorted by position. Rank 0 keeps the mesh, and takes values a piece at a time."""

    def __init__(self, space: Space) -> None:
        self.comm = comm = space.comm
        index_map = space.functions.dofmap.index_map
        self._size = size = index_map.size_local
        everywhere = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
        inputs, corners = space.input_nodes, space.dimension + 1  # to tell apart nodes at one place
        if space.twins is not None:
            inputs = np.rint(
                space.interpolated(space.mesh.geometry.input_global_indices) * space.degree
            )
            inputs = inputs.astype(np.int64)
        bins = np.floor(space.unit_points()[:size, : space.dimension] * 2.0**30 + 0.3183)
        cells = everywhere[space.cell_dofs][:, space.linear_cells()].reshape(-1, corners)
        mine = (space.points[:size], bins.astype(np.int64), inputs[:size], cells.astype(np.int64))
        parts = [part for array in mine if (part := gather_rows(comm, array)) is not None]
        self._starts = np.concatenate([[0], np.cumsum(comm.allgather(size))])
        places, self.fingerprint = None, ""
        if parts:
            points, bins, inputs, cells = parts
            order = _sorted(np.column_stack([bins, inputs]))
            place = np.empty(len(order), dtype=np.int32)
            place[order] = np.arange(len(order))
            self.points, self.cells = points[order], _in_order(points[order], place[cells])
            box = np.array2string(np.append(space.lower, space.upper), precision=10).encode()
            self.fingerprint = hashlib.sha256(
                box + bins[order].tobytes() + self.cells.tobytes()
            ).hexdigest()
            places = place
        self.fingerprint = comm.bcast(self.fingerprint)
        self.places = np.empty(size, dtype=np.int32)
        comm.Scatterv(None if places is None else [places, np.diff(self._starts)], self.places)
        """The place in a frame of each node that this rank owns, periodic copies included."""
        self._graph = star_forest(comm, self._starts, self.places)

    def write(
        self,
        path: Path,
        t: float,
        values: Mapping[str, NDArray],
        notes: Mapping[str, Any] | None = None,
    ) -> None:
        """Write local arrays."""
        mine = []
        for local in values.values():
            source, target = np.ascontiguousarray(local[: self._size]), np.empty(self._size)
            self._graph.reduceBegin(MPI.DOUBLE, source, target, MPI.REPLACE)
            self._graph.reduceEnd(MPI.DOUBLE, source, target, MPI.REPLACE)
            mine.append(target)
        with together(self.comm):
            if self.comm.rank > 0:
                for piece in mine:
                    self.comm.Ssend(piece, dest=0)
            else:
                pieces = self._receive(mine)
                try:
                    write_frame(path, self.points, self.cells, t, list(values), pieces, notes)
                finally:
                    for _ in pieces:  # the other ranks are waiting, even if the disk is full
                        pass

    def _receive(self, mine: list[NDArray]) -> Iterator[NDArray]:
        for own in mine:
            yield own
            for rank in range(1, self.comm.size):
                piece = np.empty(self._starts[rank + 1] - self._starts[rank])
                self.comm.Recv(piece, source=rank)
                yield piece

    def close(self) -> None:
        self._graph.destroy()


def _in_order(points: NDArray, cells: NDArray) -> NDArray[np.int32]:
    """The cells sorted, and all turned the positive way."""
    cells = np.sort(cells, axis=1)
    cells = cells[_sorted(cells)]
    corners = points[:, : cells.shape[1] - 1][cells]
    turned = signed_measures(corners) < 0
    cells[turned, :2] = cells[turned, 1::-1]
    return cells


def _sorted(rows: NDArray) -> NDArray:
    """The order of rows of numbers below 2³¹, by their first column, then their second, and so
    on."""
    columns = np.ascontiguousarray(rows.T, dtype=np.int64)
    pairs = [
        columns[n] << 31 | columns[min(n + 1, len(columns) - 1)] for n in range(0, len(columns), 2)
    ]
    order = np.argsort(pairs[0])
    return order if np.diff(pairs[0][order]).all() else np.lexsort(pairs[::-1])
