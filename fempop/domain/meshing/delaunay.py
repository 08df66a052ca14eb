"""Makes a triangulation Delaunay, on which the discretisation keeps densities non-negative.

Gmsh's smoothing, and edges that it must keep, leave a few edges whose opposite angles sum to more
than π (or π/2, on the boundary).
"""

from collections.abc import Callable, Mapping

import numpy as np

from fempop.arrays import Floats, Indices, Mask
from fempop.domain.arrays import among, identify

_ROUNDS = 40
_RIGHT = 1e-8
"""An angle whose cotangent is this small is a right angle, as rounded."""


def make_delaunay(
    points: Floats,
    cells: Indices,
    owners: Indices,
    periodic: Mapping[int, Floats],
    splits: list[Indices] | None = None,
    cut: Indices | None = None,
    is_kept: Callable[[Floats], Mask] | None = None,
) -> tuple[Floats, Indices, Indices]:
    """Flip bad edges, or split those on the boundary or between cells of different `owners`.

    `periodic` gives the positions of the two joined sides by axis. They go on matching. `splits`
    gets the edges in which nodes are added, in batches, in the order of those nodes.

    So do the edges of a `cut`, given as (pair, side, end). `is_kept` marks, by their ends, other
    edges that must not be flipped.
    """
    cells, splits = cells.copy(), [] if splits is None else splits
    suspects = np.arange(len(cells))
    for turn in range(_ROUNDS):
        cell, corner, other, across = _bad_edges(points, cells, suspects)
        touched = cells[np.append(cell, other)]
        apex, a, b = (cells[cell, (corner + step) % 3] for step in range(3))
        if not len(cell):
            break
        # Joined sides take turns, or the two might be split at almost the same place.
        free = np.ones(len(cell), dtype=bool)
        for axis, sides in periodic.items():
            free &= (points[a, axis] != sides[turn % 2]) | (points[b, axis] != sides[turn % 2])
        if cut is not None:
            free &= ~among(np.column_stack([a, b]), cut[:, turn % 2])
        # A cell can take part in one change a round.
        order = np.arange(len(cell))
        claim = np.full(len(cells), len(cell))
        np.minimum.at(claim, np.concatenate([cell[free], other[free]]), np.tile(order[free], 2))
        chosen = (claim[cell] == order) & (claim[other] == order)
        far, inner = cells[other, across], other != cell
        flip = chosen & inner & (owners[cell] == owners[other])
        if is_kept is not None:
            flip &= ~is_kept(points[np.column_stack([a, b])])
        cells[cell[flip]] = np.column_stack([apex, a, far])[flip]
        cells[other[flip]] = np.column_stack([apex, far, b])[flip]

        # A split at the foot of the perpendicular from the obtuse corner leaves two right angles.
        split = chosen & ~flip
        start, along = points[a], points[b] - points[a]
        foot = ((points[apex] - start) * along).sum(axis=1) / (along * along).sum(axis=1)
        new = len(points) + np.cumsum(split) - 1
        points = np.concatenate([points, (start + foot[:, None] * along)[split]])
        splits.append(np.column_stack([a, b])[split])
        for parent, tip, which in ((cell, apex, split), (other, far, split & inner)):
            cells[parent[which]] = np.column_stack([tip, a, new])[which]
            cells = np.concatenate([cells, np.column_stack([tip, new, b])[which]])
            owners = np.concatenate([owners, owners[parent[which]]])
        for node, edge in zip(new[split], splits[-1], strict=True) if cut is not None else ():
            assert cut is not None
            for pair in np.flatnonzero(np.isin(cut[:, 1 - turn % 2], edge).all(axis=1)):
                middle = np.roll([len(points), node], turn % 2)
                cell = np.flatnonzero(np.isin(cells, cut[pair, turn % 2]).sum(axis=1) == 2)[0]
                start, end = cells[cell] == cut[pair, turn % 2, :, None]
                points, cells, owners = _split(
                    points[node], cell, (start, end), points, cells, owners, splits
                )
                cut = np.concatenate([cut, [np.column_stack([middle, cut[pair, :, 1]])]])
                cut[pair, :, 1] = middle
                touched = np.vstack([touched, cells[-1]])
        for axis, sides in periodic.items():
            for twin in points[new[split]]:
                if twin[axis] == sides[1 - turn % 2]:
                    twin[axis] = sides[turn % 2]
                    points, cells, owners = _insert(twin, axis, points, cells, owners, splits)
                    touched = np.vstack([touched, cells[-1]])
        suspects = _touching(cells, touched, len(points))
    return points, cells, owners


def _insert(
    point: Floats, axis: int, points: Floats, cells: Indices, owners: Indices, splits: list[Indices]
) -> tuple[Floats, Indices, Indices]:
    """Add a node on a side that is straight across `axis`."""
    on_side, beyond = points[:, axis] == point[axis], points[:, 1 - axis] > point[1 - axis]
    before, after = (on_side & ~beyond)[cells], (on_side & beyond)[cells]
    cell = np.flatnonzero(before.any(axis=1) & after.any(axis=1))[0]
    return _split(point, cell, (before[cell], after[cell]), points, cells, owners, splits)


def _split(
    point: Floats,
    cell: int,
    ends: tuple[Mask, Mask],
    points: Floats,
    cells: Indices,
    owners: Indices,
    splits: list[Indices],
) -> tuple[Floats, Indices, Indices]:
    """Add a node on an outer edge of a cell, whose two `ends` are marked among its corners."""
    splits.append(cells[cell, ends[0] | ends[1]][None])
    second = np.where(ends[0], len(points), cells[cell])
    cells[cell, ends[1]] = len(points)
    return np.vstack([points, point]), np.vstack([cells, second]), np.append(owners, owners[cell])


def _touching(cells: Indices, nodes: Indices, count: int) -> Indices:
    marked = np.zeros(count, dtype=bool)
    marked[nodes] = True
    return np.flatnonzero(marked[cells[:, 0]] | marked[cells[:, 1]] | marked[cells[:, 2]])


def _cotangents(points: Floats, cells: Indices) -> Floats:
    z = (points[:, 0] + 1j * points[:, 1])[cells]
    products = (np.roll(z, -1, axis=1) - z).conj() * (np.roll(z, -2, axis=1) - z)
    return products.real / np.abs(products.imag)


def _bad_edges(
    points: Floats, cells: Indices, suspects: Indices
) -> tuple[Indices, Indices, Indices, Indices]:
    """For each bad edge: the cell and obtuse corner facing it, and the same on its other side.

    Only the `suspects` can have such a corner. A boundary edge has its one cell on both sides.
    """
    obtuse, corners = np.nonzero(_cotangents(points, cells[suspects]) < -_RIGHT)
    facing = cells[suspects[obtuse, None], (corners[:, None] + np.arange(1, 3)) % 3]
    near = _touching(cells, facing, len(points))
    cotangents, cells = _cotangents(points, cells[near]).ravel(), cells[near]
    ends = np.stack([np.roll(cells, -1, axis=1), np.roll(cells, -2, axis=1)], axis=2).reshape(-1, 2)
    is_end = np.zeros(len(points), dtype=bool)
    is_end[facing] = True
    halves = np.flatnonzero(is_end[ends[:, 0]] & is_end[ends[:, 1]])
    keys = identify(ends[halves])
    order = np.lexsort((cotangents[halves], keys))
    _, starts, counts = np.unique(keys[order], return_index=True, return_counts=True)
    first, second = halves[order[starts]], halves[order[starts + counts - 1]]
    bad = cotangents[first] + cotangents[second] < -10 * _RIGHT
    first, second = first[bad], second[bad]
    return near[first // 3], first % 3, near[second // 3], second % 3
