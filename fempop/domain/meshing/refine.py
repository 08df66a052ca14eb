"""Uniform refinement, which halves every edge."""

from dataclasses import replace

import numpy as np

from fempop.arrays import Floats, Indices
from fempop.domain.arrays import MeshArrays, faces

# A simplex's nodes are its corners and then its edges' midpoints, in the order of `faces`.
_CHILDREN = {
    1: [[0]],
    2: [[0, 2], [2, 1]],
    3: [[0, 3, 4], [3, 1, 5], [4, 5, 2], [3, 5, 4]],
    4: [[0, 4, 5, 6], [4, 1, 7, 8], [5, 7, 2, 9], [6, 8, 9, 3]]
    + [[5, 8, 4, 6], [5, 8, 6, 9], [5, 8, 9, 7], [5, 8, 7, 4]],
}


def refine(mesh: MeshArrays) -> MeshArrays:
    cells = _shortest_diagonal(mesh.points, mesh.cells) if mesh.dimension == 3 else mesh.cells
    count = len(mesh.points)

    def edges(simplices: Indices) -> Indices:
        ends = faces(simplices, 2)
        return ends.min(axis=2) * count + ends.max(axis=2)

    keys = np.unique(edges(cells))

    def split(simplices: Indices) -> Indices:
        size = simplices.shape[1]
        if size == 1:
            return simplices
        nodes = np.hstack([simplices, count + np.searchsorted(keys, edges(simplices))])
        return nodes[:, _CHILDREN[size]].reshape(-1, size)

    children = np.arange(2**mesh.dimension)

    def with_middles(values: Floats) -> Floats:
        return np.concatenate([values, (values[keys // count] + values[keys % count]) / 2])

    return replace(
        mesh,
        points=with_middles(mesh.points),
        depth=None if mesh.depth is None else with_middles(mesh.depth),
        cells=split(cells),
        regions={
            name: (parents[:, None] * len(children) + children).ravel()
            for name, parents in mesh.regions.items()
        },
        boundaries={name: split(facets) for name, facets in mesh.boundaries.items()},
        lines={name: split(facets) for name, facets in mesh.lines.items()},
    )


def _shortest_diagonal(points: Floats, cells: Indices) -> Indices:
    """Order corners so that the inner octahedron is cut where its children are least flat."""
    orders = np.array([[0, 1, 2, 3], [0, 2, 1, 3], [0, 1, 3, 2]])
    signs = np.array([1, -1, 1, -1])
    lengths = [np.linalg.norm(signs @ points[cells[:, order]], axis=1) for order in orders]
    return np.take_along_axis(cells, orders[np.argmin(lengths, axis=0)], axis=1)
