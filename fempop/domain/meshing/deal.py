"""Shares out a mesh that is adaptive or cut, some twenty times as quickly as `distribute`.

Cells are sorted along a curve that fills space, and each rank gets an equal stretch. That balances
the load exactly, and keeps neighbours near in memory, with no graph to build or to partition.
"""

import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from mpi4py import MPI

import dolfinx
import numpy as np
from numpy.typing import NDArray

from fempop.arrays import Floats, Indices
from fempop.domain import internals
from fempop.domain.arrays import CELL_NAMES, CUT, MeshArrays, among
from fempop.domain.domain import Cuts, Domain
from fempop.domain.meshing.distribute import exterior_facets, facet_nodes
from fempop.domain.meshing.pairing import joins, leaders, sides
from fempop.parallel import together

_BITS = 16
"""Of each coordinate. Cells that share a square of this grid stay in the order of their making."""


class _Share(NamedTuple):
    """One rank's part. Its nodes are those that it owns, and then its ghosts."""

    mesh: MeshArrays
    originals: Indices
    """The number of each cell in the whole mesh."""
    inputs: Indices
    """The same for each node."""
    ghosts: Indices
    owners: NDArray[np.int32]
    cuts: Cuts | None


def deal(build: Callable[[], MeshArrays], comm: MPI.Comm) -> Domain:
    """Call `build` on rank 0, and share out its mesh. Node numbers become the input indices."""
    with together(comm):
        whole = build() if comm.rank == 0 else None
        shares = None if whole is None else list(_shares(whole, comm.size))
    share = comm.scatter(shares) if comm.size > 1 or shares is None else shares[0]
    mine, owned = share.mesh, len(share.inputs) - len(share.ghosts)
    nodes = dolfinx.common.IndexMap(comm, owned, share.ghosts, share.owners, 0)
    mesh = internals.mesh_from(
        comm,
        CELL_NAMES[mine.dimension],
        nodes,
        mine.cells,
        mine.points,
        share.originals,
        share.inputs,
    )
    return Domain(
        mesh,
        regions={name: cells.astype(np.int32) for name, cells in mine.regions.items()},
        boundaries=_Boundaries(mesh, {n: f for n, f in mine.boundaries.items() if n != CUT}),
        periodic=mine.periodic,
        crs=mine.crs,
        source_crs=mine.source_crs,
        depth=mine.depth,
        cuts=share.cuts and replace(share.cuts, whole=whole),
    )


def _shares(whole: MeshArrays, count: int) -> Iterator[_Share]:
    order = np.argsort(_along_curve(whole.points)[whole.cells[:, 0]], kind="stable")
    ends = np.arange(count + 1) * len(order) // count
    if is_cut := CUT in whole.boundaries:  # the cells on the two sides must stay together
        pairs, apexes, facets = sides(whole)
        lines = {name: among(facets[:, 0], whole.boundaries[name]) for name in whole.lines}
        groups, joined = leaders(*np.argsort(order)[pairs].T, len(order)), joins(whole)  # type: ignore[call-arg]
        order, groups = order[np.argsort(groups, kind="stable")], np.append(np.sort(groups), np.inf)
        ends, pairs = np.searchsorted(groups, groups[ends]), np.argsort(order)[pairs]
    corners, size = whole.cells[order].ravel(), whole.cells.shape[1]
    # Nodes are numbered as the cells first meet them, and belong to the rank of that cell.
    first = np.empty(len(whole.points), dtype=np.int64)
    first[corners[::-1]] = np.arange(len(corners))[::-1]
    is_first = np.zeros(len(corners), dtype=bool)
    is_first[first] = True
    inputs, met = corners[is_first], np.append(0, np.cumsum(is_first))
    numbers = met[first][corners].reshape(-1, size)
    starts = met[ends * size]
    members = {
        name: np.bincount(rows, minlength=len(order)) for name, rows in whole.regions.items()
    }
    for rank in range(count):
        cells, originals = numbers[ends[rank] : ends[rank + 1]], order[ends[rank] : ends[rank + 1]]
        is_ghost, local = cells < starts[rank], cells - starts[rank]
        ghosts, places = np.unique(cells[is_ghost], return_inverse=True)
        local[is_ghost] = starts[rank + 1] - starts[rank] + places
        nodes = np.append(inputs[starts[rank] : starts[rank + 1]], inputs[ghosts])
        mesh = replace(
            whole,
            points=whole.points[nodes],
            cells=local,
            regions={name: np.flatnonzero(inside[originals]) for name, inside in members.items()},
            depth=None if whole.depth is None else whole.depth[nodes],
        )
        owners = np.searchsorted(starts, ghosts, side="right") - 1
        cuts = None
        if is_cut:
            mine = (ends[rank] <= pairs[:, 0]) & (pairs[:, 0] < ends[rank + 1])
            named = {name: members[mine] for name, members in lines.items()}
            cuts = Cuts(pairs[mine] - ends[rank], apexes[mine], named, joined[nodes], None)
        yield _Share(mesh, originals, nodes, ghosts, owners.astype(np.int32), cuts)


def _along_curve(points: Floats) -> NDArray:
    """Each point's place along Morton's curve."""
    if points.shape[1] == 1:
        return points[:, 0]
    keys, extent = np.zeros(len(points), dtype=np.int64), max(np.ptp(axis) for axis in points.T)
    for shift, axis in enumerate(points.T):
        steps = (axis - axis.min()) / extent * (2**_BITS - 1)
        keys |= _spread_bits(points.shape[1])[steps.astype(np.int64)] << shift
    return keys


@functools.cache
def _spread_bits(dimension: int) -> Indices:
    """Each number with room after each of its bits for those of the other axes."""
    numbers = np.arange(2**_BITS)
    return np.sum([(numbers >> bit & 1) << dimension * bit for bit in range(_BITS)], axis=0)


class _Boundaries(Mapping[str, NDArray[np.int32]]):
    """Found when one is first asked for, which is collective. Many models need no facets at all."""

    def __init__(self, mesh: dolfinx.mesh.Mesh, nodes: Mapping[str, Indices]) -> None:
        self._mesh, self._nodes = mesh, nodes

    @functools.cached_property
    def _facets(self) -> dict[str, NDArray[np.int32]]:
        facets = exterior_facets(self._mesh)
        nodes = self._mesh.geometry.input_global_indices[facet_nodes(self._mesh, facets)]
        return {name: facets[among(nodes, rows)] for name, rows in self._nodes.items()}

    def __getitem__(self, name: str) -> NDArray[np.int32]:
        return self._facets[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._nodes)

    def __len__(self) -> int:
        return len(self._nodes)
