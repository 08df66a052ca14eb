"""Takes polygons from a file's reference system into the domain's, and makes them valid."""

from typing import Any

import numpy as np
import shapely

from fempop.domain.arrays import Floats
from fempop.domain.formats import BadFile
from fempop.domain.geography import (
    is_lonlat,
    local_projection,
    middle_longitude,
    near,
    system,
    to_lonlat,
    transform,
)


def project(polygons: Any, source: str | None, target: str | None) -> tuple[Any, list[str]]:
    """The union of the polygons in the target system, and the faults that were repaired."""
    if is_lonlat(source):
        # Parts cut at 180° are joined here, where the cut is straight and they meet exactly.
        polygons = _side_by_side(polygons)
    faults = [reason for reason in shapely.is_valid_reason(polygons) if reason != "Valid Geometry"]
    whole = _union(polygons)
    if whole.is_empty:
        raise BadFile("its outline encloses no area. List the points in order around it.")
    if source and target and source != target:
        # Edges are straight in the file's own system, as a GIS draws them.
        extent = np.ptp(shapely.get_coordinates(whole), axis=0).max()
        moved = shapely.transform(
            shapely.segmentize(whole, extent / 100), lambda xy: transform(source, target, xy)
        )
        if not np.isfinite(shapely.get_coordinates(moved)).all():
            raise BadFile("it cannot be projected onto the domain's map. Check `crs`.")
        whole = _union(shapely.get_parts(moved))
    return whole, faults


def centred_projection(polygons: Any, crs: str) -> str:
    """A projection about the centre of area, which far islets do not move."""
    hulls = shapely.convex_hull(_side_by_side(polygons))
    centres = shapely.get_coordinates(shapely.centroid(hulls))
    return local_projection(crs, centres, shapely.area(hulls) + 1e-30)


def _side_by_side(polygons: Any) -> Any:
    middle = middle_longitude(shapely.get_coordinates(polygons)[:, 0])
    return np.array([_unwrap(polygon, middle) for polygon in polygons])


def _union(polygons: Any) -> Any:
    return shapely.union_all(shapely.make_valid(polygons, method="structure", keep_collapsed=False))


def _unwrap(polygon: Any, middle: float) -> Any:
    def ring(points: Floats) -> Floats:
        turns = np.round(np.diff(points[:, 0]) / 360)
        if turns.sum():
            raise BadFile("it runs around a pole. Export it in a polar projection.")
        x = points[:, 0] - 360 * np.concatenate([[0], np.cumsum(turns)])
        own = (x.min() + x.max()) / 2
        return np.column_stack([x + 360 * np.round((near(own, middle) - own) / 360), points[:, 1]])

    shell, *holes = (ring(shapely.get_coordinates(r)) for r in shapely.get_rings(polygon))
    return shapely.Polygon(shell, holes)


def distortion_notices(whole: Any, crs: str) -> list[str]:
    """Say so if lengths on the map differ much from those on the ground."""
    points = shapely.get_coordinates(shapely.convex_hull(whole))
    step = 1e-4 * np.ptp(points, axis=0).max()
    metres = step * system(crs).axis_info[0].unit_conversion_factor
    here, worst = to_lonlat(crs, points), 0.0
    for angle in np.radians([0, 45, 90, 135]):
        there = to_lonlat(crs, points + step * np.array([np.cos(angle), np.sin(angle)]))
        ground = system("EPSG:4326").get_geod().inv(*here.T, *there.T)[2]
        worst = max(worst, np.abs(metres / ground - 1).max())
    notice = f"Lengths on this map differ from those on the ground by up to {worst:.0%}."
    return [notice] if worst > 0.01 else []
