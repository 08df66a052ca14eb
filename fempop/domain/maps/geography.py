"""Coordinate reference systems. Each is passed around as WKT, and points are (east, north)."""

import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fempop.arrays import Floats
from fempop.errors import InputError
from fempop.scenario.table import Table

LONLAT = "OGC:CRS84"
PLAIN = "none"
"""The value of a `crs` key that says that coordinates are plain x and y."""


@functools.cache
def system(crs: str) -> Any:
    """The horizontal part of a reference system, as a `pyproj.CRS`."""
    try:
        import pyproj
    except ImportError:
        raise InputError("Maps need the package pyproj. Install fempop's `gis` extra.") from None
    return pyproj.CRS(crs).to_2d()


def read_crs(table: Table, own: str | None = None, key: str = "crs") -> str | None:
    """The table's `crs` if it has one, or else the file's `own`. None is for plain coordinates."""
    if key not in table:
        located = own and (system(own).is_geographic or system(own).is_projected)
        # A GeoPackage must name a system, and has stand-ins for when there is none.
        defined = located and not system(own).name.lower().startswith("undefined")
        return system(own).to_wkt() if defined else None
    value = table.get(key)
    if isinstance(value, str) and value.lower() == PLAIN:
        return None
    try:
        found = system(f"EPSG:{value}" if str(value).isdigit() else str(value))
    except RuntimeError:
        found = None
    if found is None or not (found.is_geographic or found.is_projected):
        raise table.error(
            key,
            f"{str(value)[:60]!r} is not the reference system of a map. Give a code such as "
            f'"EPSG:4326" (longitude and latitude), WKT, or "{PLAIN}" for plain x and y.',
        )
    return found.to_wkt()


def is_lonlat(crs: str | None) -> bool:
    return crs is not None and system(crs).is_geographic


@functools.cache
def _transformer(source: str, target: str) -> Any:
    systems = system(source), system(target)
    import pyproj

    return pyproj.Transformer.from_crs(*systems, always_xy=True)


def transform(source: str, target: str, points: ArrayLike) -> Floats:
    """Points that have no place in the target system come out infinite."""
    points = np.array(points, dtype=np.float64).reshape(-1, 2)
    if source != target and len(points):
        x, y = points.tolist()[0] if len(points) == 1 else points.T.copy()
        points[:, 0], points[:, 1] = _transformer(source, target).transform(x, y)
    return points


def to_lonlat(crs: str, points: ArrayLike) -> Floats:
    """Degrees on WGS 84, with longitudes from −180 to 180."""
    return transform(crs, LONLAT, points)


def from_lonlat(crs: str, points: ArrayLike) -> Floats:
    return transform(LONLAT, crs, points)


def compass(crs: str, points: Floats) -> list[Floats]:
    """The x and y on the map of a unit step east over the ground, and then of one north."""
    lonlat, metres = to_lonlat(crs, points), 10.0
    length = metres / system(crs).axis_info[0].unit_conversion_factor
    here, components = from_lonlat(crs, lonlat), []
    for azimuth in (90.0, 0.0):
        bearings, distances = np.full(len(points), azimuth), np.full(len(points), metres)
        there = system("EPSG:4326").get_geod().fwd(*lonlat.T, bearings, distances)[:2]
        components += list((from_lonlat(crs, np.column_stack(there)) - here).T / length)
    return components


def near(longitudes: Floats | float, centre: Floats | float) -> Floats:
    """The same longitudes, moved by whole turns to within half a turn of `centre`."""
    return longitudes - 360 * np.round(np.subtract(longitudes, centre) / 360)


def middle_longitude(longitudes: Floats) -> float:
    """The middle of the shortest arc that holds them all, which may lie across 180°."""
    longitudes = np.sort(longitudes % 360)
    gaps = np.diff(longitudes, append=longitudes[0] + 360)
    middle = longitudes[gaps.argmax()] + gaps.max() / 2 + 180
    return float(near(middle, 0))


def local_projection(
    crs: str, points: Floats, weights: Floats | None = None, unit: str = "km"
) -> str:
    """An equal-area projection with this unit of length, centred on these points."""
    lonlat = to_lonlat(crs, points)
    lonlat[:, 0] = near(lonlat[:, 0], middle_longitude(lonlat[:, 0]))
    lon, lat = np.average(lonlat, axis=0, weights=weights)
    lon, lat = round(float(near(lon, 0)), 2) + 0.0, round(float(lat), 2) + 0.0
    place = f"{abs(lon):g}°{'EW'[lon < 0]} {abs(lat):g}°{'NS'[lat < 0]}"
    metres = 1000 if unit == "km" else system(crs).axis_info[0].unit_conversion_factor
    length = f"+units={unit}" if unit in ("km", "m") else f"+to_meter={metres!r}"
    projection = system(f"+proj=laea +lon_0={lon} +lat_0={lat} +datum=WGS84 {length}")
    return projection.to_wkt().replace("unknown", f"Equal-area projection about {place}", 1)


def misfit(lonlat: Floats) -> str | None:
    """What shows that these points are not longitudes and latitudes, if anything does."""
    wrong = (np.abs(lonlat) > [360, 90]).any(axis=1)
    if not wrong.any():
        return None
    x, y = lonlat[wrong][0]
    return f"({x:g}, {y:g}) is not a longitude and a latitude, in that order"


def unit(crs: str) -> str:
    """The short name of the unit of length."""
    name = system(crs).axis_info[0].unit_name
    return {"metre": "m", "meter": "m", "kilometre": "km", "degree": "°"}.get(name.lower(), name)


def describe(crs: str) -> str:
    """A few words for a caption."""
    found = system(crs)
    name = found.name
    if name == "unknown" and found.coordinate_operation:
        name = found.coordinate_operation.method_name
    return name if found.is_geographic else f"{name}, in {unit(crs)}"
