"""From arrays on rank 0 to a domain on all ranks."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from numpy.typing import NDArray

from fempop.arrays import Indices
from fempop.domain import internals
from fempop.domain.arrays import CELL_NAMES, MeshArrays, among, compact
from fempop.domain.domain import Domain
from fempop.parallel import together

_FEW_CELLS_PER_RANK = 50


def distribute(build: Callable[[], MeshArrays], comm: MPI.Comm) -> Domain:
    """Call `build` on rank 0, and share out its mesh. Node numbers become the input indices."""
    with together(comm):
        whole = build() if comm.rank == 0 else None
    header = whole and replace(whole, points=whole.points[:0], cells=whole.cells[:0], regions={})
    shared, count = comm.bcast((header, whole and len(whole.cells)))
    mine = whole or shared

    dimension = shared.dimension
    element = basix.ufl.element("Lagrange", CELL_NAMES[dimension], 1, shape=(dimension,))
    few = comm.size > 1 and count < _FEW_CELLS_PER_RANK * comm.size
    mesh = dolfinx.mesh.create_mesh(
        comm, mine.cells, ufl.Mesh(element), mine.points, _in_blocks() if few else None
    )

    originals = comm.gather(np.asarray(mesh.topology.original_cell_index))
    shares: list[dict[str, NDArray[np.int32]]] = [{} for _ in range(comm.size)]
    for name, cells in mine.regions.items():
        inside = np.zeros(count, dtype=bool)
        inside[cells] = True
        for share, original in zip(shares, originals or (), strict=True):
            share[name] = np.flatnonzero(inside[original]).astype(np.int32)

    facets = exterior_facets(mesh)
    nodes = mesh.geometry.input_global_indices[facet_nodes(mesh, facets)]
    return Domain(
        mesh,
        regions=comm.scatter(shares),
        boundaries={name: facets[among(nodes, rows)] for name, rows in shared.boundaries.items()},
        periodic=shared.periodic,
        crs=shared.crs,
        source_crs=shared.source_crs,
        notices=shared.notices,
        warnings=shared.warnings,
        depth=None if shared.depth is None else shared.depth[mesh.geometry.input_global_indices],
        lines=shared.lines,
    )


def collect(domain: Domain) -> MeshArrays | None:
    """The whole mesh on rank 0, in the order in which it was made. Collective."""
    if domain.cuts is not None:
        return domain.cuts.whole
    mesh, cells = domain.mesh, owned_cells(domain.mesh)
    nodes = np.asarray(mesh.geometry.input_global_indices, dtype=np.int64)
    mine = MeshArrays(
        mesh.geometry.x[:, : mesh.topology.dim],
        nodes[cells],
        {name: rows.astype(np.int64) for name, rows in domain.regions.items()},
        {name: nodes[facet_nodes(mesh, facets)] for name, facets in domain.boundaries.items()},
        depth=domain.depth,
    )
    shares = mesh.comm.gather(
        (nodes, np.array(mesh.topology.original_cell_index[: len(cells)]), mine)
    )
    if shares is None:
        return None
    numbers, originals, parts = zip(*shares, strict=True)
    points = np.zeros((np.concatenate(numbers).max() + 1, mesh.topology.dim))
    points[np.concatenate(numbers)] = np.concatenate([part.points for part in parts])
    depth = None if domain.depth is None else np.zeros(len(points))
    if depth is not None:
        depth[np.concatenate(numbers)] = np.concatenate([part.depth for part in parts])
    order = np.argsort(np.concatenate(originals))
    places = np.split(np.argsort(order), np.cumsum([len(part.cells) for part in parts])[:-1])
    whole = MeshArrays(
        points,
        np.concatenate([part.cells for part in parts])[order],
        {
            name: np.concatenate([at[p.regions[name]] for at, p in zip(places, parts, strict=True)])
            for name in domain.regions
        },
        {name: np.concatenate([p.boundaries[name] for p in parts]) for name in domain.boundaries},
        depth=depth,
        lines=domain.lines,
    )
    return replace(
        compact(whole), periodic=domain.periodic, crs=domain.crs, source_crs=domain.source_crs
    )


def _in_blocks() -> Any:
    """Graph partitioners can fail with few cells a rank, so these are dealt out in order."""

    def deal(comm: Any, parts: int, graph: Any, *_: Any) -> Any:
        ranks = np.arange(graph.num_nodes) * parts // max(graph.num_nodes, 1)
        return internals.destinations(ranks)

    return dolfinx.mesh.create_cell_partitioner(deal, dolfinx.mesh.GhostMode.none, 2)


def owned_cells(mesh: dolfinx.mesh.Mesh) -> Indices:
    """The rows of `mesh.geometry.x` at the nodes of each cell that this rank owns."""
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    return mesh.geometry.dofmaps[0][:count]


def exterior_facets(mesh: dolfinx.mesh.Mesh) -> NDArray[np.int32]:
    """The exterior facets of this rank's own cells. Collective."""
    topology, dimension = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dimension - 1, dimension)
    topology.create_connectivity(dimension, dimension - 1)
    # Those with one cell, over all ranks. On a line, DOLFINx's own list takes in the places where
    # two ranks meet; and with ghost cells, a facet's owner need not own its cell.
    around, counts = (
        topology.connectivity(dimension, dimension - 1),
        dolfinx.la.vector(topology.index_map(dimension - 1)),
    )
    own = around.array[: around.offsets[topology.index_map(dimension).size_local]]
    counts.array[:] = mine = np.bincount(own, minlength=len(counts.array))
    counts.scatter_reverse(dolfinx.la.InsertMode.add)
    counts.scatter_forward()
    return np.flatnonzero((counts.array == 1) & (mine == 1)).astype(np.int32)


def facet_nodes(mesh: dolfinx.mesh.Mesh, facets: NDArray[np.int32]) -> Indices:
    """The rows of `mesh.geometry.x` at the nodes of these facets."""
    return dolfinx.mesh.entities_to_geometry(mesh, mesh.topology.dim - 1, facets)
