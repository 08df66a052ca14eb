"""Finds points in a mesh of simplices."""

import numpy as np
from numpy.typing import NDArray

NEAR = 0.3
"""A point this many cell sizes from the mesh counts as on it, as beside a curved boundary."""
_NUDGE = 1e-7
"""A share of a cell that is well above round-off, and far below any error."""


def nudged(points: NDArray, cells: NDArray) -> NDArray:
    """Each node moved a little into one of its cells, which tells apart the sides of a cut."""
    centres = points.copy()
    centres[cells] = points[cells].mean(axis=1, keepdims=True)
    return points + _NUDGE * (centres - points)


def locate(points: NDArray, cells: NDArray, targets: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """For each target: its cell, its barycentric coordinates, and its gap from it in cell sizes."""
    from scipy.spatial import KDTree

    found = np.zeros(len(targets), dtype=int)
    weights, gaps = np.zeros((len(targets), cells.shape[1])), np.full(len(targets), np.inf)
    if len(cells) == 0:
        return found, weights, gaps
    corners = points[cells]
    edges = corners[:, 1:] - corners[:, :1]
    inverses, sizes = np.linalg.inv(edges), np.linalg.norm(edges, axis=2).max(axis=1)
    tree = KDTree(corners.mean(axis=1))
    for count in (3, 24, 192):  # on a graded mesh, the right cell need not have the nearest centre
        pending = np.flatnonzero(gaps > 1e-9)
        for batch in np.array_split(pending, 1 + len(pending) * count // 500_000):
            near = tree.query(targets[batch], k=range(1, min(count, len(cells)) + 1))[1]
            offsets = targets[batch, None] - corners[near, 0]
            local = np.einsum("tki,tkij->tkj", offsets, inverses[near])
            shares = np.concatenate([1 - local.sum(axis=2, keepdims=True), local], axis=2)
            shares[shares < 1e-10] = 0
            shares /= shares.sum(axis=2, keepdims=True)
            missed = np.einsum("tki,tkij->tkj", shares[..., 1:], edges[near]) - offsets
            distances = np.linalg.norm(missed, axis=2)
            best = (np.arange(len(batch)), distances.argmin(axis=1))
            found[batch], weights[batch] = near[best], shares[best]
            gaps[batch] = distances[best] / sizes[near[best]]
    return found, weights, gaps


def interpolation(
    points: NDArray, cells: NDArray, targets: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Nodes and weights that interpolate linearly at each target, and whether it is outside."""
    if points.shape[1] == 1 and np.diff(x := np.sort(points[:, 0])).min() > 0:
        # Between neighbours, where the links of patches may skip over others.
        right = np.searchsorted(x, targets[:, 0]).clip(1, len(x) - 1)
        shares = (targets[:, 0] - x[right - 1]) / (x[right] - x[right - 1])
        nodes, inside = (
            np.argsort(points[:, 0])[np.column_stack([right - 1, right])],
            shares.clip(0, 1),
        )
        return nodes, np.column_stack([1 - inside, inside]), np.abs(shares - inside) > NEAR
    found, weights, gaps = locate(points, cells, targets)
    return cells[found], weights, gaps > NEAR
