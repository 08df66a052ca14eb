"""Finds what lies at one place: the two sides of a cut, and the joined sides of a periodic box."""

import numpy as np
import scipy.sparse

from fempop.arrays import Floats, Indices, Mask
from fempop.domain.arrays import CUT, MeshArrays, among, exterior, faces, identify


def wrapped(points: Floats, box: Floats, periodic: tuple[int, ...]) -> Floats:
    """With each point on a far side of the box moved to the near one."""
    points = points.copy()
    for axis in periodic:
        points[points[:, axis] == box[1, axis], axis] = box[0, axis]
    return points


def box_of(points: Floats) -> Floats:
    return np.array([points.min(axis=0), points.max(axis=0)])


def on_seam(points: Floats, facets: Indices, periodic: tuple[int, ...]) -> Mask:
    """Marks the facets that lie in a periodic side."""
    found = np.zeros(len(facets), dtype=bool)
    for axis in periodic:
        for side in box_of(points)[:, axis]:
            found |= (points[facets, axis] == side).all(axis=1)
    return found


def inner_facets(mesh: MeshArrays) -> Indices:
    """Those that have a cell on each side, if only by way of a periodic seam."""
    facets = faces(mesh.cells, mesh.dimension).reshape(-1, mesh.dimension)
    _, first, counts = np.unique(identify(facets), return_index=True, return_counts=True)
    return facets[first[(counts > 1) | on_seam(mesh.points, facets[first], mesh.periodic)]]


def twins(points: Floats, facets: Indices, periodic: tuple[int, ...]) -> Indices:
    """Of facets that coincide in pairs: the two rows of each pair."""
    from scipy.spatial import KDTree

    if not len(facets):
        return np.zeros((0, 2), dtype=np.int64)
    middles = wrapped(points[facets].mean(axis=1), box_of(points), periodic)
    pairs = np.sort(KDTree(middles).query(middles, k=2)[1], axis=1)
    return pairs[pairs[:, 0] == np.arange(len(pairs))]


def aligned(points: Floats, facets: Indices, periodic: tuple[int, ...]) -> Indices:
    """The same pairs, as (pair, side, node), with the nodes of both sides in one order."""
    first, second = (facets[rows] for rows in twins(points, facets, periodic).T)
    order = matching(points[first], points[second])
    return np.stack([first, np.take_along_axis(second, order, axis=1)], axis=1)


def matching(first: Floats, second: Floats) -> Indices:
    """For figures that differ by a shift, as (figure, point, axis): the second's point at each of
    the first's."""
    first, second = (each - each.mean(axis=1, keepdims=True) for each in (first, second))
    return ((first[:, :, None] - second[:, None]) ** 2).sum(axis=3).argmin(axis=2)


def joins(mesh: MeshArrays) -> Indices:
    """For each node, the first of those to which periodic sides join it, where they are not cut."""
    if not mesh.periodic:
        return np.arange(len(mesh.points))
    facets = exterior(mesh.cells)
    facets = facets[on_seam(mesh.points, facets, mesh.periodic)]
    pairs = aligned(mesh.points, facets[~among(facets, mesh.boundaries[CUT])], mesh.periodic)
    return leaders(pairs[:, 0].ravel(), pairs[:, 1].ravel(), len(mesh.points))


def leaders(starts: Indices, ends: Indices, count: int) -> Indices:
    """For each of so many things, the first of those to which links lead from it."""
    from scipy.sparse.csgraph import connected_components

    links = scipy.sparse.coo_array((np.ones(len(starts)), (starts, ends)), (count, count))
    groups = connected_components(links, directed=False)[1]
    return np.unique(groups, return_index=True)[1][groups]


def sides(mesh: MeshArrays) -> tuple[Indices, Indices, Indices]:
    """By facet of the cut and by side: its cell, that cell's other corner, and its nodes."""
    size = mesh.dimension
    near = np.flatnonzero(np.isin(mesh.cells, mesh.boundaries[CUT]).any(axis=1))
    facets = faces(mesh.cells[near], size).reshape(-1, size)
    rows = np.flatnonzero(among(facets, mesh.boundaries[CUT]))
    rows = rows[twins(mesh.points, facets[rows], mesh.periodic)]
    return near[rows // (size + 1)], size - rows % (size + 1), facets[rows]
