"""Every use of DOLFINx's private interface, which a new release of it may change."""

from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from numpy.typing import NDArray


def same(first: Any, second: Any) -> bool:
    """Whether two meshes, or two topologies, are one, however each is wrapped."""
    return getattr(first, "_cpp_object", first) is getattr(second, "_cpp_object", second)


def destinations(ranks: NDArray) -> Any:
    """The rank of each cell, in the form that a partitioner returns."""
    return dolfinx.graph.adjacencylist(ranks.astype(np.int32).reshape(-1, 1))._cpp_object


def mesh_from(
    comm: MPI.Comm,
    shape: str,
    nodes: Any,
    cells: NDArray,
    points: NDArray,
    originals: NDArray,
    inputs: NDArray,
) -> dolfinx.mesh.Mesh:
    """A mesh that is already shared out. `nodes` is the index map of this rank's `points`."""
    cells, kind = np.ascontiguousarray(cells, dtype=np.int32), dolfinx.mesh.CellType[shape]
    links = dolfinx.graph.adjacencylist(cells)._cpp_object
    owned = dolfinx.common.IndexMap(comm, len(cells))
    topology = dolfinx.cpp.mesh.Topology(kind, nodes, owned, links, originals)
    element = dolfinx.fem.coordinate_element(kind, 1)
    geometry = dolfinx.mesh.create_geometry(nodes, cells, element, points, inputs)
    symbolic = ufl.Mesh(basix.ufl.element("Lagrange", shape, 1, shape=(points.shape[1],)))
    mesh = dolfinx.cpp.mesh.Mesh_float64(comm, topology, geometry._cpp_object)
    return dolfinx.mesh.Mesh(mesh, symbolic)
