"""Plane figures, and the plan that Gmsh meshes."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fempop.arrays import Floats
from fempop.domain.arrays import Remarks
from fempop.scenario.table import Table, is_list


class Disk(NamedTuple):
    x: float
    y: float
    radius: float


class Polygons(NamedTuple):
    parts: Sequence[Sequence[Floats]]
    """Each part is its outer ring and then its holes. A ring does not repeat its first point."""


class Difference(NamedTuple):
    whole: Figure
    removed: Sequence[Figure]


class Union(NamedTuple):
    """A region made of some of a plan's bodies."""

    bodies: Sequence[Figure]


type Figure = Disk | Polygons | Difference


@dataclass(frozen=True)
class Layout:
    bodies: Sequence[Figure]
    """The domain is their union."""
    boundaries: Callable[[Floats], Mapping[str, NDArray[np.bool_]]]
    """Sorts boundary facets into named boundaries by their midpoints."""
    regions: Mapping[str, Figure | Union] = field(default_factory=dict)
    periodic: tuple[int, ...] = ()
    rugged: bool = False
    """Whether there are many edges shorter than a cell, whose size must not spread inland."""
    lines: Mapping[str, Any] = field(default_factory=dict)
    """Shapely lines, which the mesh must follow where they are inside the domain."""

    @property
    def bounds(self) -> Floats:
        """The lower and the upper corner."""
        corners = np.concatenate([bounds(body) for body in self.bodies])
        return np.array([corners.min(axis=0), corners.max(axis=0)])

    @property
    def area(self) -> float:
        return sum(map(area, self.bodies))


def rectangle(x0: float, y0: float, x1: float, y1: float) -> Polygons:
    return Polygons([[np.array([[x0, y0], [x1, y0], [x1, y1], [x0, y1]], dtype=float)]])


def bounds(figure: Figure) -> Floats:
    if isinstance(figure, Difference):
        return bounds(figure.whole)
    if isinstance(figure, Disk):
        return np.add([figure.x, figure.y], [[-figure.radius], [figure.radius]])
    points = np.concatenate([part[0] for part in figure.parts])
    return np.array([points.min(axis=0), points.max(axis=0)])


def area(figure: Figure) -> float:
    """Exact, except for a difference, where it is an upper bound."""
    if isinstance(figure, Difference):
        return area(figure.whole)
    if isinstance(figure, Disk):
        return math.pi * figure.radius * figure.radius
    return sum(_enclosed(part[0]) - sum(map(_enclosed, part[1:])) for part in figure.parts)


def _enclosed(ring: Floats) -> float:
    x, y = (ring - ring[0]).T
    with np.errstate(all="ignore"):  # an absurd size is refused by its area
        return abs(float(x @ np.roll(y, 1) - y @ np.roll(x, 1))) / 2


def contains(figure: Figure, points: Floats) -> NDArray[np.bool_]:
    import shapely

    if isinstance(figure, Disk):
        return np.hypot(*(points - figure[:2]).T) < figure.radius
    return shapely.intersects_xy(to_shapely(figure), *points.T)


def to_shapely(figure: Figure) -> Any:
    """Circles become fine polygons."""
    import shapely

    if isinstance(figure, Disk):
        return shapely.Point(figure.x, figure.y).buffer(figure.radius, quad_segs=64)
    if isinstance(figure, Difference):
        removed = shapely.union_all([to_shapely(other) for other in figure.removed])
        return to_shapely(figure.whole).difference(removed)
    return shapely.MultiPolygon([shapely.Polygon(part[0], part[1:]) for part in figure.parts])


def from_shapely(geometry: Any) -> Polygons:
    """The polygons in any geometry; its points and lines are left out."""
    import shapely

    parts = shapely.get_parts(shapely.get_parts(geometry))
    return Polygons(
        [
            [shapely.get_coordinates(ring)[:-1] for ring in shapely.get_rings(part)]
            for part in parts
            if isinstance(part, shapely.Polygon) and not part.is_empty
        ]
    )


def read_ring(table: Table, key: str, value: Any, lonlat: Remarks | None = None) -> Floats:
    """The corners of a simple polygon, which are `key`'s value or a part of it.

    They are in degrees if there is a place for remarks on `lonlat`.
    """
    import shapely

    if not is_list(value) or not all(map(is_list, value)):
        raise table.error(key, "expected a list of points, such as [[0, 0], [1, 0], [0, 1]].")
    ring = np.array([table.numbers(key, 2, point) for point in value]).reshape(-1, 2)
    ring = ring[(ring != np.roll(ring, -1, axis=0)).any(axis=1)]
    if len(ring) < 3:
        raise table.error(key, "a polygon needs at least three different points. Add some.")
    if lonlat:
        from fempop.domain.maps.longitudes import unwrap_ring

        closed, warning = unwrap_ring(np.vstack([ring, ring[:1]]))
        ring = closed[:-1]
        lonlat.warnings += [f"{table.where(key)} {warning}"] * bool(warning)
    if not shapely.is_valid(polygon := shapely.Polygon(ring)):
        raise table.error(
            key,
            f"the polygon crosses or touches itself ({shapely.is_valid_reason(polygon)}). "
            "List its corners in order around it.",
        )
    return ring
