"""Polygons in longitude and latitude, whose edges may or may not cross 180°."""

from typing import Any

import numpy as np
import shapely

from fempop.arrays import Floats
from fempop.domain.maps.geography import near

_HOP = 10
"""Degrees. An edge that is this short across 180° was not meant to run round the world."""
_WIDE = 90
"""Degrees. An edge that is this long even across 180° is straight, as a GIS draws it."""
_SLIVER = 20
"""A box so many times as tall as it is wide, across 180°, is a band from −179.9 to 179.9."""


def unwrap(polygons: Any) -> tuple[Any, list[str]]:
    """The polygons with no jumps in longitude, and a warning if that took a guess."""
    polygons, warnings = np.array(polygons, dtype=object), []
    bounds = shapely.bounds(polygons)
    for n in np.flatnonzero(bounds[:, 2] - bounds[:, 0] > 180):
        rings = [unwrap_ring(shapely.get_coordinates(r)) for r in shapely.get_rings(polygons[n])]
        warnings += [warning for _, warning in rings if warning]
        shell, *holes = (points for points, _ in rings)
        polygons[n] = shapely.Polygon(shell, [hole + [_turns(hole, shell), 0] for hole in holes])
    return polygons, warnings[:1]


def _turns(points: Floats, beside: Floats) -> float:
    own, other = ((ring[:, 0].min() + ring[:, 0].max()) / 2 for ring in (points, beside))
    return 360 * float(np.round((other - own) / 360))


def unwrap_ring(points: Floats) -> tuple[Floats, str | None]:
    """A closed ring. An edge of over 180° is either that long, or a short one across 180°."""
    steps = np.diff(points[:, 0])
    long = np.abs(steps) > 180
    if not long.any():
        return points, None
    turns = np.round(steps / 360)
    across = points - np.outer(np.cumsum(np.append(0, turns)), [360, 0])
    hop, usual = np.abs(steps - 360 * turns)[long].max(), np.abs(steps[~long]).max(initial=0)
    drawn = shapely.Polygon(points)
    if hop >= _WIDE:
        return points, None
    if turns.sum():
        if drawn.is_valid and (hop < 1e-9 or hop > 1.5 * usual):
            return points, None
        pole = np.copysign(90, points[:, 1].mean())
        return np.vstack([across, [across[-1, 0], pole], [across[0, 0], pole], across[0]]), None
    width, height = np.ptp(across, axis=0)
    if 0 < usual >= hop / 3 or not drawn.is_valid:
        return across, None
    if _SLIVER * width < height:
        return points, None
    if hop < _HOP:
        return across, None
    # Both readings are boxes. GeoJSON's rings run anticlockwise, which is all there is to go by.
    crosses = not drawn.exterior.is_ccw
    west, east = sorted(points[np.flatnonzero(long)[0] + np.arange(2), 0])
    warning = (
        f"has an edge from longitude {west:g} to {east:g}, which was taken to "
        f"{'cross 180°' if crosses else 'run the long way round'}. To be sure of it, add a point "
        "in the middle of that edge."
    )
    return across if crosses else points, warning


def side_by_side(polygons: Any) -> Any:
    """Unwrapped polygons moved by whole turns, so that parts cut at 180° meet exactly."""
    bounds = shapely.bounds(polygons)
    centres = (bounds[:, 0] + bounds[:, 2]) / 2
    weights = shapely.area(shapely.envelope(polygons)) + 1e-30
    middle = np.degrees(np.angle(weights @ np.exp(1j * np.radians(centres))))
    return shift(polygons, 360 * np.round((near(centres, middle) - centres) / 360))


def shift(polygons: Any, degrees: Floats | float) -> Any:
    counts = shapely.get_num_coordinates(polygons)
    moves = np.repeat(np.broadcast_to(degrees, counts.shape), counts)
    return shapely.transform(polygons, lambda xy: xy + np.outer(moves, [1, 0]))
