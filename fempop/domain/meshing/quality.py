"""How well a mesh suits the discretisation."""

import itertools

import basix
import dolfinx
import numpy as np

from fempop.arrays import Floats
from fempop.domain.arrays import measures
from fempop.domain.meshing.distribute import owned_cells
from fempop.parallel import anywhere, reduce


def gradients(corners: Floats) -> Floats:
    """Of the barycentric coordinates of simplices, as (simplex, corner, coordinate)."""
    sides = corners[:, 1:] - corners[:, :1]
    if sides.shape[1] == 2:  # in closed form, as LAPACK is slow on a million small matrices
        (a, b), (c, d) = sides.transpose(1, 2, 0)
        others = (np.array([[d, -c], [-b, a]]) / (a * d - b * c)).transpose(2, 0, 1)
    else:
        others = np.linalg.inv(sides).transpose(0, 2, 1)
    return np.concatenate([-others.sum(axis=1, keepdims=True), others], axis=1)


def angles(corners: Floats) -> Floats:
    """The angles of triangles, or between the faces of tetrahedra, in degrees."""
    normals = gradients(corners)
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    i, j = np.transpose(list(itertools.combinations(range(corners.shape[1]), 2)))
    return np.degrees(np.arccos(-(normals[:, i] * normals[:, j]).sum(axis=2).clip(-1, 1)))


def negative_edges(mesh: dolfinx.mesh.Mesh) -> tuple[int, int]:
    """The count of edges whose weights −∫∇λᵢ·∇λⱼ sum below zero, and of all edges. Collective."""
    dimension, topology = mesh.topology.dim, mesh.topology
    if dimension == 1:
        return 0, topology.index_map(1).size_global
    corners = mesh.geometry.x[:, :dimension][owned_cells(mesh)].astype(np.float64)
    slopes, sizes = gradients(corners), measures(corners)
    pairs = basix.topology(mesh.basix_cell())[1]
    weights = np.column_stack(
        [-sizes * np.einsum("ck,ck->c", slopes[:, i], slopes[:, j]) for i, j in pairs]
    )
    weights += 1e-6 * np.abs(weights).max(axis=1, keepdims=True)  # right angles, as rounded
    topology.create_connectivity(dimension, 1)
    edges = topology.index_map(1)
    if not anywhere(mesh.comm, (weights < 0).any()):
        return 0, edges.size_global
    total = dolfinx.la.vector(edges)
    numbers = topology.connectivity(dimension, 1).array[: weights.size]
    total.array[:] = np.bincount(numbers, weights.ravel(), len(total.array))
    total.scatter_reverse(dolfinx.la.InsertMode.add)
    return int(reduce(mesh.comm, (total.array[: edges.size_local] < 0).sum())), edges.size_global


def delaunay_notices(mesh: dolfinx.mesh.Mesh) -> tuple[str, ...]:
    count, total = negative_edges(mesh)
    notice = (
        f"The mesh is not Delaunay: the weights of {count:,} of its {total:,} edges sum below "
        "zero, so positivity rests on the limiter there."
    )
    return (notice,) if count else ()
