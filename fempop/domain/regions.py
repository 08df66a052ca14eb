"""The `regions` of a plane domain, as figures."""

from collections.abc import Iterable

from fempop.domain.figures import Disk, Figure, Polygons, read_ring, rectangle
from fempop.domain.names import check_name
from fempop.scenario.table import Table

_KINDS = ("rectangle", "disk", "polygon")


def read_regions(regions: Table, taken: Iterable[str] = ()) -> dict[str, Figure]:
    figures: dict[str, Figure] = {}
    for name in regions:
        check_name(regions, name, "region", [*taken, *figures])
        figures[name] = _read_region(regions.table(name))
    return figures


def _read_region(region: Table) -> Figure:
    region.allow(_KINDS)
    if sum(kind in region for kind in _KINDS) != 1:
        raise region.error(None, f"give exactly one of {', '.join(_KINDS)}.")
    if "rectangle" in region:
        x0, y0, x1, y1 = region.numbers("rectangle", 4)
        if x0 >= x1 or y0 >= y1:
            raise region.error("rectangle", "write [x0, y0, x1, y1], with x0 < x1 and y0 < y1.")
        return rectangle(x0, y0, x1, y1)
    if "disk" in region:
        disk = Disk(*region.numbers("disk", 3))
        if disk.radius <= 0:
            raise region.error("disk", "write [x, y, radius], with a radius greater than 0.")
        return disk
    return Polygons([[read_ring(region, "polygon", region.get("polygon"))]])
