"""The `regions` that a scenario adds to a domain."""

from collections.abc import Iterable

import numpy as np

from fempop.arrays import Floats
from fempop.domain.arrays import Remarks
from fempop.domain.formats import BadFile, reading
from fempop.domain.geometry.figures import (
    Disk,
    Figure,
    Polygons,
    from_shapely,
    read_ring,
    rectangle,
)
from fempop.domain.maps.geography import LONLAT, PLAIN, from_lonlat, misfit, near
from fempop.domain.names import check_name
from fempop.scenario.table import Table

_KINDS = ("rectangle", "disk", "polygon", "file")
_NO_MAP = "the domain is not on a map. Give domain.crs"


def read_spans(regions: Table, taken: Iterable[str] = ()) -> dict[str, list[float]]:
    """The regions of an interval."""
    spans: dict[str, list[float]] = {}
    for name in regions:
        check_name(regions, name, "region", [*taken, *spans])
        region = regions.table(name)
        if list(region) != ["interval"]:
            raise regions.error(name, "on an interval, write a region as { interval = [a, b] }.")
        a, b = spans[name] = region.numbers("interval", 2)
        if a >= b:
            raise region.error(
                "interval", f"{a:g} is not less than {b:g}. Give the left end first."
            )
    return spans


def read_regions(
    regions: Table, taken: Iterable[str], crs: str | None, box: Floats, remarks: Remarks
) -> dict[str, Figure]:
    """The regions of a plane domain that lies within `box`, in its own coordinates."""
    figures: dict[str, Figure] = {}
    for name in regions:
        check_name(regions, name, "region", [*taken, *figures])
        region = regions.table(name)
        region.allow([*_KINDS, *(("select", "layer", "crs") if "file" in region else ("lonlat",))])
        if sum(kind in region for kind in _KINDS) != 1:
            raise region.error(None, f"give exactly one of {', '.join(_KINDS)}.")
        if "file" in region:
            figures[name] = _from_file(region, crs, box, remarks)
        elif region.flag("lonlat", False):
            figures[name] = _from_lonlat(region, crs, box, remarks)
        else:
            figures[name] = _figure(region)
    return figures


def _figure(region: Table, lonlat: Remarks | None = None) -> Disk | Polygons:
    """Positions are in degrees if there is a place for remarks on `lonlat`."""
    if "rectangle" in region:
        x0, y0, x1, y1 = region.numbers("rectangle", 4)
        if lonlat and x1 < 0 < x0:  # across 180°
            x1 += 360
        if x0 >= x1 or y0 >= y1:
            raise region.error("rectangle", "write [x0, y0, x1, y1], with x0 < x1 and y0 < y1.")
        return rectangle(x0, y0, x1, y1)
    if "disk" in region:
        disk = Disk(*region.numbers("disk", 3))
        if disk.radius <= 0:
            raise region.error("disk", "write [x, y, radius], with a radius greater than 0.")
        return disk
    return Polygons([[read_ring(region, "polygon", region.get("polygon"), lonlat)]])


def _from_lonlat(region: Table, crs: str | None, box: Floats, remarks: Remarks) -> Figure:
    import shapely

    from fempop.domain.maps.projection import project

    if crs is None:
        raise region.error("lonlat", f"{_NO_MAP}, or give positions in x and y.")
    figure = _figure(region, remarks)
    points: Floats = np.array([figure[:2]]) if isinstance(figure, Disk) else figure.parts[0][0]
    if reason := misfit(np.column_stack([near(points[:, 0], 0), points[:, 1]])):
        raise region.error(None, f"{reason}. Correct it, or remove `lonlat`.")
    if isinstance(figure, Disk):
        if not np.isfinite(placed := from_lonlat(crs, points)).all():
            raise region.error(None, "it is off the domain's map. Give the longitude first.")
        return Disk(placed[0, 0], placed[0, 1], figure.radius)
    try:
        polygons = np.array([shapely.Polygon(points)])
        curved = project(polygons, LONLAT, crs, region.where(), remarks, box)
    except BadFile as error:
        raise region.error(None, str(error)) from None
    return from_shapely(curved.simplify(1e-4 * curved.area**0.5))


def _from_file(region: Table, crs: str | None, box: Floats, remarks: Remarks) -> Polygons:
    from fempop.domain.formats.features import read_outline
    from fempop.domain.maps.projection import project

    outline = read_outline(region, remarks)
    with reading(region, "file") as path:
        if outline.crs and not crs:
            raise BadFile(f'it is on a map, but {_NO_MAP}, or crs = "{PLAIN}" here for plain x, y.')
        if crs and not outline.crs and "crs" not in region:
            raise BadFile(
                f'it names no reference system. Give crs = "EPSG:…", or crs = "{PLAIN}" if it is '
                "in the domain's own x and y."
            )
        return from_shapely(project(outline.polygons, outline.crs, crs, path.name, remarks, box))
