"""Simplices in pieces, which can be halved, cut along a level, or clipped by a figure."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from fempop.arrays import Floats, Indices, Mask
from fempop.domain.arrays import lattice_simplices, measures

_PARTS = {2: 16, 3: 4, 4: 2}
"""By a simplex's count of corners, the parts of each edge in a round of refinement. They are many,
since a round costs more than its pieces do."""
_MOST_EDGE_POINTS = 100_000
"""A figure's edge is stepped along in no more steps than this."""
_ON_LEVEL = 1e-12
"""A corner this near to a level, as a share of the piece's range, is on it but for round-off."""


class Pieces(NamedTuple):
    parents: Indices
    """The simplex that each is a piece of."""
    shares: Floats
    """Of that simplex's measure."""
    corners: Floats
    """As (piece, corner, barycentric coordinate in that simplex)."""
    flags: Mapping[str, Floats]
    """Symbols that have one value throughout each piece."""

    @classmethod
    def whole(cls, parents: Indices, size: int) -> "Pieces":
        """These simplices of `size` corners, each in one piece."""
        corners = np.broadcast_to(np.eye(size), (len(parents), size, size))
        return cls(parents, np.ones(len(parents)), corners, {})

    @classmethod
    def joined(cls, parts: Iterable["Pieces"]) -> "Pieces":
        parents, shares, corners, flags = zip(*parts, strict=True)
        return cls(
            np.concatenate(parents),
            np.concatenate(shares),
            np.concatenate(corners),
            {name: np.concatenate([each[name] for each in flags]) for name in flags[0]},
        )

    def only(self, chosen: Indices | Mask) -> "Pieces":
        flags = {name: values[chosen] for name, values in self.flags.items()}
        return Pieces(self.parents[chosen], self.shares[chosen], self.corners[chosen], flags)

    def among(self, parents: Indices) -> "Pieces":
        """Those of these sorted simplices, which are numbered anew."""
        kept = self.only(np.isin(self.parents, parents))
        return kept._replace(parents=np.searchsorted(parents, kept.parents))

    def flagged(self, name: str, values: Floats) -> "Pieces":
        return self._replace(flags={**self.flags, name: values})

    @property
    def children(self) -> int:
        """How many parts of each are `refined`."""
        return len(_children(self.corners.shape[1]))

    def refined(self) -> "Pieces":
        more = self.only(np.repeat(np.arange(len(self.parents)), self.children))
        corners = _children(self.corners.shape[1]) @ self.corners[:, None]
        shares = more.shares / self.children
        return more._replace(shares=shares, corners=corners.reshape(more.corners.shape))

    def cut(self, levels: Floats, at_integers: bool) -> tuple["Pieces", Floats]:
        """Cut where the plane through these values at the corners is 0, or is any integer.

        It also gives the mean of that plane over each new piece.
        """
        pieces, done, means = self, [], []
        while True:
            low, high = least(levels), most(levels)
            crossing = np.rint((low + high) / 2) if at_integers else np.zeros(len(low))
            slack = _ON_LEVEL * (high - low + np.abs(crossing))
            is_cut = (low < crossing - slack) & (high > crossing + slack)
            done.append(pieces.only(~is_cut))
            means.append(levels[~is_cut].mean(axis=1))
            if not is_cut.any():
                return Pieces.joined(done), np.concatenate(means)
            pieces, levels = pieces.only(is_cut)._split(levels[is_cut], crossing[is_cut])

    def _split(self, levels: Floats, crossing: Floats) -> tuple["Pieces", Floats]:
        """In two, at the crossing on the edge from the lowest corner to the highest."""
        rows, low, high = np.arange(len(levels)), levels.argmin(axis=1), levels.argmax(axis=1)
        share = (crossing - levels[rows, low]) / (levels[rows, high] - levels[rows, low])
        start, end = self.corners[rows, low], self.corners[rows, high]
        halves, values = [], []
        for moved, part in ((high, share), (low, 1 - share)):
            corners, new = self.corners.copy(), levels.copy()
            corners[rows, moved], new[rows, moved] = (
                start + share[:, None] * (end - start),
                crossing,
            )
            halves.append(self._replace(shares=self.shares * part, corners=corners))
            values.append(new)
        return Pieces.joined(halves), np.concatenate(values)

    def clipped(self, name: str, figure: Any, places: Floats) -> "Pieces":
        """Cut along the edge of a Shapely figure, with the flag `name` for the pieces inside it.

        `places` are the corners of the whole simplices, as (simplex, corner, x and y).
        """
        import shapely

        shapely.prepare(figure)
        own, size = self.corners @ places[self.parents], self.corners.shape[1]
        is_inside, is_cut = (
            shapely.intersects_xy(figure, *own.mean(axis=1).T),
            _is_near(figure, own),
        )
        shapes = (shapely.polygons if size == 3 else shapely.linestrings)(own[is_cut])
        is_crossed = shapely.intersects(figure, shapes) & ~shapely.covers(figure, shapes)
        shapes, is_cut[is_cut.copy()] = shapes[is_crossed], is_crossed
        parts, crossed = [self.flagged(name, 1.0 * is_inside).only(~is_cut)], self.only(is_cut)
        for flag, clip in ((1.0, shapely.intersection), (0.0, shapely.difference)):
            points, owners = _simplices(clip(shapes, figure), size)
            whole = places[crossed.parents[owners]]
            inner = (points - whole[:, :1]) @ np.linalg.pinv(whole[:, 1:] - whole[:, :1])
            corners = np.concatenate([1 - inner.sum(axis=2, keepdims=True), inner], axis=2)
            shares = crossed.shares[owners] * measures(points) / measures(own[is_cut][owners])
            part = crossed.only(owners)._replace(shares=shares, corners=corners)
            parts.append(part.flagged(name, np.full(len(owners), flag)))
        return Pieces.joined(parts)


def _is_near(figure: Any, corners: Floats) -> Mask:
    """Marks the simplices that could touch its edge. Making shapes of all would be slow."""
    import shapely
    from scipy.spatial import KDTree

    if not len(corners):
        return np.zeros(0, dtype=bool)
    centres = corners.mean(axis=1)
    radii = most(np.linalg.norm(corners - centres[:, None], axis=2))
    step = max(np.median(radii), figure.length / _MOST_EDGE_POINTS)
    edge = shapely.get_coordinates(shapely.segmentize(figure.boundary, step))
    return KDTree(edge).query(centres, distance_upper_bound=radii.max() + step)[0] < radii + step


def _simplices(shapes: Any, size: int) -> tuple[Floats, Indices]:
    """The triangles or segments that make up these shapes, with the shape that each is from."""
    import shapely

    parts, owners = shapely.get_parts(shapes, return_index=True)
    kept = (shapely.get_dimensions(parts) == size - 1) & ~shapely.is_empty(parts)
    parts, owners = parts[kept], owners[kept]
    if size == 2:
        ends = [shapely.get_coordinates(shapely.get_point(parts, n)) for n in (0, -1)]
        return np.stack(ends, axis=1), owners
    triangles = shapely.constrained_delaunay_triangles(parts)
    triangles, which = shapely.get_parts(triangles, return_index=True)
    return shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3], owners[which]


def most(values: Floats) -> Floats:
    """The greatest in each row. NumPy's own reduction is slow along a short axis."""
    return functools.reduce(np.maximum, values.T[1:], values[:, 0].copy())


def least(values: Floats) -> Floats:
    return -most(-values)


@functools.cache
def _children(size: int) -> Floats:
    """The barycentric corners of the equal parts of a simplex."""
    inner = lattice_simplices(size - 1, _PARTS[size]) / _PARTS[size]
    return np.concatenate([1 - inner.sum(axis=2, keepdims=True), inner], axis=2)
