"""The `lines` that a scenario draws inside a domain, such as fences, roads and weirs."""

from typing import Any

import numpy as np

from fempop.arrays import Floats, Mask
from fempop.domain.arrays import Remarks
from fempop.domain.formats import BadFile, reading
from fempop.domain.maps.geography import LONLAT, PLAIN, from_lonlat, is_lonlat, misfit, transform
from fempop.scenario.table import Table, is_list

_KINDS = {"at": (), "points": ("lonlat",), "file": ("select", "layer", "crs"), "region": ()}
_EXAMPLES = {
    1: ("{ at = 2.5 }", ("at", "region")),
    2: ("{ points = [[0, 0], [1, 1]] }", ("points", "file", "region")),
}
_PIECES = 100
"""A line is cut into so many pieces before it is projected, since it bends."""
_ON = 1e-6
"""A point within this share of the domain's extent lies on a line."""
_DETAIL = 0.1
"""Wiggles in a file's line are dropped if they are below this share of a cell."""
_SHORTER = 0.02
"""If that takes off more than this share of its length, the user is told."""


def of_kind(lines: Table, dimension: int, *kinds: str) -> dict[str, Table]:
    """The lines that are given by any of these keys."""
    example, allowed = _EXAMPLES.get(dimension, ('{ region = "NAME" }', ("region",)))
    for name in lines:
        line = lines.table(name)
        line.allow([key for kind in allowed for key in (kind, *_KINDS[kind])])
        if len(given := [kind for kind in allowed if kind in line]) != 1:
            raise lines.error(name, f"give exactly one of {', '.join(allowed)}, as in {example}.")
        line.allow([given[0], *_KINDS[given[0]]])
    return {name: lines.table(name) for name in lines if set(kinds) & set(lines.table(name))}


def read_lines(
    lines: Table, crs: str | None, box: Floats, remarks: Remarks, size: float = 0.0
) -> dict[str, Any]:
    """Those of a plane domain, as shapely lines in its coordinates, to suit cells of a `size`."""
    figures = {}
    for name, line in of_kind(lines, 2, "points", "file").items():
        import shapely

        figure = _from_file(line, crs, remarks) if "file" in line else _from_points(line, crs)
        margin = np.ptp(box, axis=0).max() / _PIECES
        figure = shapely.line_merge(
            shapely.clip_by_rect(figure, *box[0] - margin, *box[1] + margin)
        )
        if "file" in line and not figure.is_empty:
            length, figure = figure.length, figure.simplify(_DETAIL * size)
            if (lost := 1 - figure.length / length) > _SHORTER:
                remarks.notices.append(
                    f"The line {name} was simplified to suit mesh_size, and is {lost:.0%} shorter."
                )
        figures[name] = figure
    return figures


def _from_points(line: Table, crs: str | None) -> Any:
    import shapely

    value = line.get("points")
    if not is_list(value) or not all(map(is_list, value)):
        raise line.error("points", "expected a list of points, such as [[0, 0], [1, 1]].")
    points = np.array([line.numbers("points", 2, point) for point in value]).reshape(-1, 2)
    if len(np.unique(points, axis=0)) < 2:
        raise line.error("points", "a line needs at least two different points. Add one.")
    if line.flag("lonlat", False):
        if crs is None:
            cure = "Give domain.crs, or give positions in x and y."
            raise line.error("lonlat", f"the domain is not on a map. {cure}")
        if reason := misfit(points):
            raise line.error(None, f"{reason}. Correct it, or remove `lonlat`.")
        if not np.isfinite(points := from_lonlat(crs, points)).all():
            raise line.error(None, "it is off the domain's map. Give the longitude first.")
    return shapely.node(shapely.LineString(points))


def _from_file(line: Table, crs: str | None, remarks: Remarks) -> Any:
    import shapely

    from fempop.domain.formats.features import read_curves

    curves, own = read_curves(line, remarks)
    with reading(line, "file"):
        if own and not crs:
            raise BadFile(
                f'it is on a map, but the domain is not. Give domain.crs, or crs = "{PLAIN}" here.'
            )
        if crs and not own and "crs" not in line:
            raise BadFile(
                f'it names no reference system. Give crs = "{LONLAT}" or another, or crs = '
                f'"{PLAIN}" if it is in the domain\'s own x and y.'
            )
        if own and crs and own != crs:
            if is_lonlat(own) and (reason := misfit(shapely.get_coordinates(curves))):
                raise BadFile(f"its coordinates should be degrees, but {reason}. Give its `crs`.")
            curves = shapely.segmentize(curves, shapely.length(curves) / _PIECES)
            curves = shapely.transform(curves, lambda xy: transform(own, crs, xy))
        curves = [each for each in curves if np.isfinite(shapely.get_coordinates(each)).all()]
        return shapely.union_all(curves)


def follows(figure: Any, ends: Floats, extent: float) -> Mask:
    """Marks the edges, given as (edge, end, axis), that lie along a line."""
    import shapely

    shapely.prepare(figure)
    found = np.ones(len(ends), dtype=bool)
    for points in (ends[:, 0], ends[:, 1], ends.mean(axis=1)):
        found[found] = shapely.dwithin(figure, shapely.points(points[found]), _ON * extent)
    return found


def to_the_coast(figure: Any, exact: Any, simplified: Any, size: float) -> Any:
    """Lengthen a line that reaches an `exact` coast, so that it reaches the `simplified` one."""
    import shapely

    parts = list(shapely.get_parts(figure))
    for end in shapely.get_parts(figure.boundary) if not figure.is_empty else ():
        is_at_sea = not exact.contains(end) or exact.boundary.distance(end) < _DETAIL * size
        if is_at_sea and simplified.contains(end):
            start, shore = shapely.get_coordinates(shapely.shortest_line(end, simplified.boundary))
            way = (shore - start) / np.linalg.norm(shore - start)
            parts.append(shapely.LineString([start, shore + _DETAIL * size * way]))
    return shapely.line_merge(shapely.union_all(parts))
