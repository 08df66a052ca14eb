"""Values at the points of a table, as a parameter or as initial data."""

from collections.abc import Callable

import numpy as np

from fempop.arrays import Floats
from fempop.discretisation.spaces.space import Space
from fempop.domain.arrays import Remarks
from fempop.domain.integration.integrand import PlaceFunction
from fempop.model.model import AXES
from fempop.parallel import reduce, together
from fempop.scenario.sheet import Sheet, some_lines
from fempop.scenario.table import Table

PLACE_KEYS = (*AXES, "lon", "lat", "crs", "patch")
_HEADINGS = {
    "x": ("x", "easting"),
    "y": ("y", "northing"),
    "z": ("z",),
    "lon": ("lon", "longitude", "long", "lng", "decimallongitude"),
    "lat": ("lat", "latitude", "decimallatitude"),
    "patch": ("patch",),
    "t": ("t", "time", "date"),
}
_FAR = 3
"""A place is far from a table's points beyond so many times their usual spacing."""
_MUCH = 0.02
"""It is a warning if more than this share of the domain is far from them."""
_ALIKE = 1e-9


def coordinate(sheet: Sheet, key: str) -> Floats:
    """What the key gives; by default, the column with a heading that is usual for it."""
    default = next(filter(sheet.has, _HEADINGS[key]), None)
    if key not in sheet.table and default is None:
        raise sheet.table.error(
            key, f'{sheet.path} has no column {key}. Say which holds it, as in {key} = "my_column".'
        )
    return sheet.evaluate(key, default)


def row_positions(sheet: Sheet, space: Space) -> Floats:
    """In the domain's coordinates, or as the numbers of patches. NaN where one is missing."""
    table, crs = sheet.table, space.domain.crs
    if not space.has_geometry:
        is_lone = space.domain.patches == 1 and "patch" not in table and not sheet.has("patch")
        return np.zeros((len(sheet.lines), 1)) if is_lone else coordinate(sheet, "patch")[:, None]
    has_degrees = crs is not None and all(any(map(sheet.has, _HEADINGS[k])) for k in ("lon", "lat"))
    is_lonlat = (
        "lon" in table or "lat" in table or (has_degrees and not {"x", "y", "crs"} & set(table))
    )
    points = np.column_stack(
        [coordinate(sheet, k) for k in (("lon", "lat") if is_lonlat else AXES[: space.dimension])]
    )
    if not is_lonlat and "crs" not in table:
        return points
    from fempop.domain.maps import geography

    if crs is None:
        cure = "Give x and y in the domain's own units, or give domain.crs."
        raise table.error("lon" if is_lonlat else "crs", f"the domain is not on a map. {cure}")
    if is_lonlat and (warning := geography.misfit(points)):
        raise sheet.error(None, f"{warning}. Check the columns.")
    placed = geography.transform(
        geography.read_crs(table) or geography.LONLAT, crs, np.nan_to_num(points)
    )
    return np.where(
        np.isnan(points), np.nan, np.nan_to_num(placed, posinf=1 / _ALIKE**2, neginf=1 / _ALIKE**2)
    )


def tabulated(table: Table, space: Space, remarks: Remarks) -> tuple[Floats, PlaceFunction | None]:
    """Local values, and those anywhere: linear between the points, and beyond them the nearest."""
    from scipy.spatial import KDTree

    table.allow(["table", "value", "select", "nodata", *PLACE_KEYS])
    with together(space.comm):
        text = table.text("value")
        sheet = Sheet(table, "table", [text, *_HEADINGS["x"], *_HEADINGS["lon"], "patch"])
        values, points = sheet.evaluate("value"), row_positions(sheet, space)
        is_whole = np.isfinite(values) & np.isfinite(points).all(axis=1)
        if not is_whole.any():
            raise sheet.error(None, "no row has both a place and a value.")
    if len(lines := np.union1d(sheet.lines[~is_whole], sheet.unselectable)):
        remarks.notices.append(
            f"{table.where()}: {len(lines)} of the rows lack a value, and are left out "
            f"({some_lines(lines)})."
        )
    points, which = np.unique(points[is_whole], axis=0, return_inverse=True)
    values = np.bincount(which.ravel(), values[is_whole]) / np.bincount(which.ravel())
    if len(points) < is_whole.sum():
        remarks.notices.append(
            f"{table.where()}: rows at the same place are averaged. If they are of "
            "different times, use `select`."
        )
    nodes, tree = space.positions()[:, : points.shape[1]], KDTree(points)
    distances, nearest = tree.query(nodes)
    if not space.has_geometry:
        with together(space.comm):
            if distances.any():
                raise sheet.error(
                    None, f"it has no row for patch {nodes[distances.argmax(), 0]:g}. Add one."
                )
        return values[nearest], None
    interpolate = _interpolator(points, values)
    between = interpolate(nodes)
    spacing = np.median(tree.query(points, k=2)[0][:, 1])
    is_far = np.isnan(between) & (distances > _FAR * spacing)
    if (
        share := reduce(space.comm, is_far[space.numbering.owned] @ space.node_volumes)
        / space.measure
    ) > _MUCH:
        remarks.warnings.append(
            f"{table.where()}: {share:.0%} of the domain lies far beyond the table's "
            "points, and takes "
            "the value of the nearest. Check their units, and that they cover the domain."
        )

    def anywhere(places: Floats) -> Floats:
        found = interpolate(places := places[: points.shape[1]].T)
        found[np.isnan(found)] = values[tree.query(places[np.isnan(found)])[1]]
        return found

    return np.where(np.isnan(between), values[nearest], between), anywhere


def _interpolator(points: Floats, values: Floats) -> Callable[[Floats], Floats]:
    """It gives NaN outside the points."""
    from scipy.interpolate import LinearNDInterpolator, RegularGridInterpolator
    from scipy.spatial import QhullError

    axes = [np.unique(column) for column in points.T]
    shape = tuple(map(len, axes))
    if np.prod(shape) == len(points) and min(shape) > 1:  # a whole grid, which `unique` has sorted
        return RegularGridInterpolator(axes, values.reshape(shape), bounds_error=False)
    try:
        linear = LinearNDInterpolator(points - points[0], values)
    except (QhullError, ValueError):  # they are too few, or in a line
        return lambda nodes: np.full(len(nodes), np.nan)
    return lambda nodes: linear(nodes - points[0])
