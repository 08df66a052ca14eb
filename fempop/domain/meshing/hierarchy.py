"""Refines a mesh of intervals or triangles where a size field asks.

A cell is cut into parts of its own shape, by halving its edges, and neighbours differ by one
halving at most. Those at a change of level are then cut to meet the extra nodes, and the
triangulation is made Delaunay. Every mesh starts again from the same base, so cells coarsen as
easily as they refine, and their quality never decays. A node has the same `id` in every mesh that
has it.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fempop.arrays import Floats, Indices, Mask, hashed
from fempop.domain.arrays import CUT, MeshArrays, cell_sizes, measures, snapped, typical_size
from fempop.domain.meshing.delaunay import make_delaunay
from fempop.domain.meshing.pairing import aligned, box_of, leaders, on_seam, wrapped
from fempop.domain.meshing.size_field import SizeField

type Ids = NDArray[np.uint64]

OVERSIZE = math.sqrt(2)
"""A cell is halved if it is so much larger than is wanted, so cells are right in geometric mean."""
_DEEPEST = 24
"""Halvings. Smaller cells would have too few digits in their coordinates."""

# A cell's nodes are its corners, and then the midpoints of the edges from each corner to the next.
_CHILDREN = {2: [[0, 2], [2, 1]], 3: [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]}
# The cuts of a triangle whose first edge, or first two, or all three have a midpoint.
_CLOSURES = {1: [[0, 3, 2], [3, 1, 2]], 2: [[3, 1, 4], [0, 3, 4], [0, 4, 2]], 3: _CHILDREN[3]}


class TooManyCells(Exception):
    """The size field asks for more than the limit."""


class Generation(NamedTuple):
    """Nodes that lie between earlier ones."""

    nodes: Indices
    parents: Indices
    shares: Floats | float
    """How far each is from its first parent to its second."""

    def interpolate(self, values: NDArray) -> NDArray:
        """Their values, from those along the last axis."""
        first, second = (values[..., parents] for parents in self.parents.T)
        return (1 - self.shares) * first + self.shares * second


@dataclass(frozen=True, eq=False)
class RefinedMesh:
    arrays: MeshArrays
    ids: Ids
    """0 for the few nodes that only mend a bad angle, which no other mesh need have."""
    generations: list[Generation]
    """All nodes but the base's, in the order of their making."""
    parts: Indices
    """For each node, the separate part of the domain that it is in."""

    @functools.cached_property
    def masses(self) -> Floats:
        cells = self.arrays.cells
        shares = measures(self.arrays.points[cells]) / cells.shape[1]
        return np.bincount(cells.ravel(), np.repeat(shares, cells.shape[1]))

    def extended(self, values: NDArray) -> NDArray:
        """Values at the base's nodes, interpolated to all."""
        whole = np.zeros((*values.shape[:-1], len(self.ids)))
        whole[..., : values.shape[-1]] = values
        for generation in self.generations:
            whole[..., generation.nodes] = generation.interpolate(whole)
        return whole


class Hierarchy:
    def __init__(self, base: MeshArrays) -> None:
        self.base, cells = base, base.cells
        members = np.zeros((len(cells), len(base.regions) + 1), dtype=bool)
        for column, rows in enumerate(base.regions.values()):
            members[rows, column] = True
        self._zones, self._owners = np.unique(members, axis=0, return_inverse=True)
        widths = cell_sizes(base.points[cells])
        self.unit = typical_size(widths, base.dimension)
        """Cells of about this size are all halved alike, so that none is needlessly small."""
        self.widths = snapped(widths, self.unit)
        self._parts = _separate_parts(base)
        self._box = box_of(base.points)

    def refined(self, sizes: SizeField, most_cells: float = math.inf) -> RefinedMesh:
        base, nodes, disks = (
            self.base,
            _Nodes(self.base),
            _Disks(sizes, self._box, self.base.periodic),
        )
        cells, owners = base.cells, self._owners.ravel()
        widths, count = self.widths, len(cells)
        finished: list[tuple[Indices, Indices]] = []
        for level in itertools.count():
            wanted = disks.smallest(nodes.points, cells, widths)
            marked = (widths > OVERSIZE * wanted) & (level < _DEEPEST)
            # The neighbours of a cell that is halved twice must be halved once.
            deep = cells[widths > 2 * OVERSIZE * wanted]
            marked |= np.logical_or.reduce(nodes.alike(deep)[cells.T]) & (level < _DEEPEST)
            children = _CHILDREN[cells.shape[1]]
            count += int(marked.sum()) * (len(children) - 1)
            if count > most_cells and marked.any():
                raise TooManyCells
            with_middles = nodes.halve(cells, marked)
            finished += _closed(with_middles[~marked], owners[~marked], cells.shape[1])
            if not marked.any():
                break
            cells = with_middles[marked][:, children].reshape(-1, cells.shape[1])
            owners = np.repeat(owners[marked], len(children))
            widths = np.repeat(widths[marked] / 2, len(children))
        cells, owners = map(np.concatenate, zip(*finished, strict=True))
        if base.dimension == 2:
            cells, owners = nodes.mend(
                cells, owners, self._box, self._edges(nodes.generations).get(CUT)
            )
        regions = {n: np.flatnonzero(self._zones[owners, k]) for k, n in enumerate(base.regions)}
        arrays = replace(base, points=nodes.points, cells=cells, regions=regions)
        mesh = RefinedMesh(arrays, nodes.ids, nodes.generations, self._parts)
        depth = None if base.depth is None else mesh.extended(base.depth)
        arrays = replace(arrays, depth=depth, boundaries=self._edges(mesh.generations))
        return replace(mesh, arrays=arrays, parts=np.rint(mesh.extended(self._parts)).astype(int))

    def _edges(self, generations: list[Generation]) -> dict[str, Indices]:
        """Each boundary's edges, with the nodes that have been put into them."""
        named = dict(self.base.boundaries)
        for generation in generations if self.base.dimension == 2 else ():
            keys = identify_pairs(generation.parents)
            order = np.argsort(keys)
            for name, edges in named.items():
                at = order[np.searchsorted(keys[order], identify_pairs(edges)) % len(keys)]
                split = keys[at] == identify_pairs(edges)
                halves = [
                    np.column_stack([end, generation.nodes[at[split]]]) for end in edges[split].T
                ]
                named[name] = np.concatenate([edges[~split], *halves])
        return named


class _Disks:
    def __init__(self, sizes: SizeField, box: Floats, periodic: tuple[int, ...]) -> None:
        from scipy.spatial import KDTree

        self._groups = []
        for size, radius, centres in sizes.disks():
            for axis in periodic:
                shift = np.eye(box.shape[1])[axis] * (box[1] - box[0])
                centres = np.concatenate([centres - shift, centres, centres + shift])
            self._groups.append((size, radius, KDTree(centres, balanced_tree=False)))

    def smallest(self, points: Floats, cells: Indices, widths: Floats) -> Floats:
        """The least size that any part of each cell is asked for, if that would halve it."""
        wanted, pending = np.full(len(cells), np.inf), np.arange(len(cells))
        if self._groups:
            pending = np.flatnonzero(widths > OVERSIZE * self._groups[0][0])
        corners = points[cells[pending].T]
        centres = corners.mean(axis=0)
        reaches = np.sqrt(np.einsum("ijk,ijk->ij", *[corners - centres] * 2).max(axis=0))
        cells, pending = pending, np.arange(len(pending))
        for size, radius, tree in self._groups:
            pending = pending[widths[cells[pending]] > OVERSIZE * size]
            if not len(pending):
                break
            bound = radius + reaches[pending]
            near = tree.query(centres[pending], distance_upper_bound=bound.max())[0] < bound
            wanted[cells[pending[near]]], pending = size, pending[~near]
        return wanted


class _Nodes:
    def __init__(self, base: MeshArrays) -> None:
        self.points, self._periodic = base.points, base.periodic
        self.ids = hashed(np.arange(len(base.points), dtype=np.uint64))
        self._has_copies = bool(base.periodic) or CUT in base.boundaries
        first = representatives(base.points, base.periodic, base.boundaries.get(CUT))
        self.classes = self.ids[first]
        """Like the ids, but the same for a node and its copies across a seam or a cut."""
        self.generations: list[Generation] = []

    def alike(self, nodes: Indices) -> Mask:
        """Marks these nodes, and their copies."""
        marked = np.zeros(len(self.points), dtype=bool)
        marked[nodes] = True
        return np.isin(self.classes, self.classes[marked]) if self._has_copies else marked

    def halve(self, cells: Indices, marked: Mask) -> Indices:
        """Halve the marked cells' edges. Give all cells with their midpoints, or −1 for none."""
        following = np.roll(cells, -1, axis=1)
        edges = np.stack([cells, following], axis=2)[:, : 1 if cells.shape[1] == 2 else 3]
        split = np.repeat(marked[:, None], edges.shape[1], axis=1)
        touched = self.alike(cells[marked])
        beside = touched[edges[:, :, 0]] & touched[edges[:, :, 1]] & ~split
        if cells.shape[1] > 2 and beside.any():
            near = self.alike(edges[beside])
            rim = split & near[edges[:, :, 0]] & near[edges[:, :, 1]]
            split[beside] = np.isin(
                _child(self.classes[edges[beside]]), _child(self.classes[edges[rim]])
            )
        _, first, numbers = np.unique(
            identify_pairs(edges[split]), return_index=True, return_inverse=True
        )
        middles, parents = np.full(split.shape, -1), edges[split][first]
        middles[split] = len(self.points) + numbers
        if len(parents):
            self.generations.append(
                Generation(len(self.points) + np.arange(len(first)), parents, 0.5)
            )
            self.points = np.concatenate([self.points, self.points[parents.T].mean(axis=0)])
            self.ids = np.append(self.ids, _child(self.ids[parents]))
            self.classes = np.append(self.classes, _child(self.classes[parents]))
        return np.hstack([cells, middles])

    def mend(
        self, cells: Indices, owners: Indices, box: Floats, cut: Indices | None
    ) -> tuple[Indices, Indices]:
        """Make the triangulation Delaunay. The two sides of its `cut` go on matching."""
        if cut is not None:
            cut = aligned(self.points, cut[~on_seam(self.points, cut, self._periodic)], ())
        sides = {axis: box[:, axis] for axis in self._periodic}
        splits: list[Indices] = []
        count = len(self.points)
        self.points, cells, owners = make_delaunay(self.points, cells, owners, sides, splits, cut)
        for parents in filter(len, splits):
            nodes, count = count + np.arange(len(parents)), count + len(parents)
            start, end = self.points[parents.T]
            shares = np.hypot(*(self.points[nodes] - start).T) / np.hypot(*(end - start).T)
            self.generations.append(Generation(nodes, parents, shares))
        self.ids = np.pad(self.ids, (0, count - len(self.ids)))
        return cells, owners


def _closed(cells: Indices, owners: Indices, corners: int) -> Iterator[tuple[Indices, Indices]]:
    """Cells that are not halved, cut to meet the midpoints that their neighbours gave them."""
    has_middle = cells[:, corners:] >= 0
    counts = has_middle.sum(axis=1)
    yield cells[counts == 0, :corners], owners[counts == 0]
    for count, cuts in _CLOSURES.items() if corners == 3 else ():
        present = has_middle[counts == count]
        first = present.argmax(axis=1) if count == 1 else present.argmin(axis=1) + 1
        turn = (first[:, None] + np.arange(3)) % 3
        turned = np.take_along_axis(cells[counts == count], np.hstack([turn, turn + 3]), axis=1)
        yield turned[:, cuts].reshape(-1, 3), np.repeat(owners[counts == count], len(cuts))


def _separate_parts(mesh: MeshArrays) -> Indices:
    cells, first = mesh.cells, representatives(mesh.points, mesh.periodic)
    starts = np.concatenate([cells[:, 0], cells[:, 0], np.arange(len(first))])
    ends = np.concatenate([cells[:, 1], cells[:, -1], first])
    return np.unique(leaders(starts, ends, len(first)), return_inverse=True)[1]


def representatives(
    points: Floats, periodic: tuple[int, ...], cut: Indices | None = None
) -> Indices:
    """For each node, the first of it and its periodic copies, and of those across the `cut`."""
    box = box_of(points)
    places = wrapped(points, box, periodic)
    is_shared = (places[:, periodic] == box[0, periodic]).any(axis=1)
    if cut is not None:
        is_shared[cut] = True
    found, nodes = np.arange(len(points)), np.flatnonzero(is_shared)
    _, first, which = np.unique(places[nodes], axis=0, return_index=True, return_inverse=True)
    found[nodes] = nodes[first][which.ravel()]
    return found


def identify_pairs(pairs: Indices) -> Indices:
    """A number for each edge, whichever way round it is given."""
    first, second = pairs.T.astype(np.int64)
    return np.minimum(first, second) << 32 | np.maximum(first, second)


def _child(parents: Ids) -> Ids:
    """Among ten million nodes, two get the same id in one mesh out of 400,000."""
    return hashed(parents[:, 0] + parents[:, 1])
