"""Takes polygons from a file's reference system into the domain's, and makes them valid."""

from typing import Any

import numpy as np
import shapely

from fempop.arrays import Floats
from fempop.domain.arrays import Remarks
from fempop.domain.formats import BadFile
from fempop.domain.maps.geography import (
    from_lonlat,
    is_lonlat,
    local_projection,
    middle_longitude,
    near,
    transform,
)
from fempop.domain.maps.longitudes import shift, side_by_side

_MARGIN = 0.05
"""A layer is kept this share of the domain's extent beyond it, so that no cut touches the coast."""
_SAMPLES = 33
"""The domain's neighbourhood is traced in another system by this many points each way."""
_PIECES = 100
"""An edge is cut so that this many pieces span the polygons; bent, it is then right to 1e-4."""
_LONGEST_PIECE = 1.0
"""Degrees."""
_MUCH = 0.01
"""A repair that changes the area by more than this share was more than a slip of the hand."""


def project(
    polygons: Any,
    source: str | None,
    target: str | None,
    name: str,
    remarks: Remarks,
    box: Floats | None = None,
) -> Any:
    """The union of the polygons in the target system. Longitudes must be unwrapped.

    Given the domain's `box`, only the part near it is kept: a projection means nothing far away.
    """
    window = (
        None if box is None or not source or not target else _neighbourhood(box, source, target)
    )
    if window is not None:
        turns = (-720, -360, 0, 360, 720) if is_lonlat(source) else (0,)
        near_by = [
            shift(polygons[shapely.intersects(shapely.envelope(polygons), shift([window], -t))], t)
            for t in turns
        ]
        polygons = np.concatenate(near_by)
    elif is_lonlat(source):
        polygons = side_by_side(polygons)
    whole = _repaired(polygons, name, remarks)
    if window is not None and (whole := _union(shapely.get_parts(whole & window))).is_empty:
        raise BadFile("it covers no part of the domain. Check its place, and `crs`.")
    if whole.is_empty:
        raise BadFile("its outline encloses no area. List the points in order around it.")
    if not source or not target or source == target:
        return whole
    # Edges are straight in the file's own system, as a GIS draws them.
    piece = np.ptp(shapely.get_coordinates(whole), axis=0).max() / _PIECES
    cut = shapely.segmentize(whole, min(piece, _LONGEST_PIECE) if is_lonlat(source) else piece)
    moved = shapely.transform(cut, lambda xy: transform(source, target, xy))
    if not np.isfinite(shapely.get_coordinates(moved)).all():
        raise BadFile("it cannot be projected onto the domain's map. Check `crs`.")
    # The two sides of a cut round a pole, or at 180°, land within round-off of each other.
    grid = 2.0 ** np.floor(np.log2(1e-10 * np.ptp(shapely.get_coordinates(moved), axis=0).max()))
    return _union(
        shapely.get_parts(shapely.transform(moved, lambda xy: np.round(xy / grid) * grid))
    )


def _union(polygons: Any) -> Any:
    return shapely.union_all(_valid(polygons[shapely.get_dimensions(polygons) == 2]))


def _valid(polygons: Any) -> Any:
    return shapely.make_valid(polygons, method="structure", keep_collapsed=False)


def _repaired(polygons: Any, name: str, remarks: Remarks) -> Any:
    whole, invalid = _union(polygons), polygons[~shapely.is_valid(polygons)]
    if len(invalid) and not whole.is_empty:
        text = f"{name} was not a valid polygon, and was repaired: "
        text += f"{shapely.is_valid_reason(invalid[0])}."
        change = np.abs(shapely.area(_valid(invalid)) - shapely.area(invalid)).sum() / whole.area
        if change > _MUCH:
            cure = "Check in a GIS that its points are in order, and look at `fempop mesh`."
            remarks.warnings.append(f"{text} That changed {change:.0%} of its area. {cure}")
        else:
            remarks.notices.append(text)
    return whole


def _neighbourhood(box: Floats, source: str, target: str) -> Any:
    """A figure in the source system that holds the box, and little that is far from it."""
    low, high = box + _MARGIN * np.ptp(box, axis=0).max() * np.array([[-1], [1]])
    grid = np.stack(np.meshgrid(*np.linspace(low, high, _SAMPLES).T), axis=-1)
    points = transform(target, source, grid)
    if not len(points := points[np.isfinite(points).all(axis=1)]):
        raise BadFile("its reference system does not reach the domain. Check `crs`.")
    x, y = points.T
    south, north = y.min() - np.ptp(y) / _SAMPLES, y.max() + np.ptp(y) / _SAMPLES
    if is_lonlat(source):
        x = near(x, middle_longitude(x))
        poles = from_lonlat(target, [[0, -90], [0, 90]])
        has_south, has_north = ((low < poles) & (poles < high)).all(axis=1)
        south, north = -90 if has_south else max(south, -90), 90 if has_north else min(north, 90)
        if has_south or has_north or np.ptp(x) > 300:
            return shapely.box(-180, south, 180, north)
    x, sides = np.sort(x), []
    gaps = np.diff(x, append=x[-1])
    # A world map's own edge may run through the domain, which is then at both its ends.
    for part in np.split(x, [gaps.argmax() + 1]) if gaps.max() > np.ptp(x) / 2 else [x]:
        margin = 2 * (np.ptp(x) - gaps.max()) / _SAMPLES
        sides.append(shapely.box(part[0] - margin, south, part[-1] + margin, north))
    return shapely.union_all(sides)


def centred_projection(polygons: Any, crs: str, unit: str = "km") -> str:
    """An equal-area projection about the centre of area, which far islets do not move."""
    if not is_lonlat(crs):
        centre = shapely.get_coordinates(shapely.centroid(shapely.multipolygons(polygons)))
        return local_projection(crs, centre, unit=unit)
    polygons = side_by_side(polygons)
    west, south, east, north = shapely.total_bounds(polygons)
    if east - west > 300:
        if south < 0 < north:
            raise BadFile("it goes round the globe, which no flat map can show. Use a part of it.")
        return local_projection(crs, np.array([[0, np.copysign(90, south + north)]]), unit=unit)
    hulls = shapely.convex_hull(polygons)
    centres = shapely.get_coordinates(shapely.centroid(hulls))
    return local_projection(crs, centres, shapely.area(hulls) + 1e-30, unit)
