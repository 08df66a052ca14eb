"""Polygons and their attributes, from GIS files, lists of points and the pixels of rasters."""

import json
import unicodedata
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fempop.domain.arrays import Remarks
from fempop.domain.formats import BadFile, grids, reading
from fempop.domain.formats.gis import SIGNATURES, Layer, read_gis
from fempop.domain.formats.points import read_points
from fempop.domain.maps.geography import LONLAT, PLAIN, is_lonlat, misfit, read_crs
from fempop.errors import suggest
from fempop.scenario.table import Table, is_list
from fempop.scenario.text import read_text

_LISTS = (".csv", ".tsv", ".txt")
SUFFIXES = (".geojson", ".json", *SIGNATURES, *_LISTS, *grids.SUFFIXES)
KEYS = ("file", "select", "layer", "crs", "nodata", *grids.KEYS)

_LAYERED = (".gpkg", ".zip", ".kml", ".kmz")


class Outline(NamedTuple):
    polygons: Any
    """An array of shapely polygons, as they were written: they may be invalid, and overlap.
    Longitudes are unwrapped."""
    crs: str | None


def read_outline(table: Table, remarks: Remarks) -> Outline:
    """The polygons that the keys `file`, `select`, `layer` and `crs` describe."""
    with reading(table, "file") as path:
        import shapely

        suffix = path.suffix.lower()
        parts, own = _read_parts(path, table, remarks)
        polygons = [part for part in parts if part.geom_type == "Polygon"]
        if not polygons:  # a coast may be drawn as closed lines, with islands inside them
            rings = [part for part in parts if part.geom_type == "LineString" and part.is_closed]
            polygons = list(shapely.get_parts(shapely.build_area(shapely.MultiLineString(rings))))
            polygons = [part for part in polygons if not part.is_empty]
        elif others := len(parts) - len(polygons):
            remarks.notices.append(f"{path.name}: {others} points or lines were left out.")
        if not polygons:
            raise BadFile("it holds no polygons or closed lines. Export the outline as a polygon.")

        points, crs = shapely.get_coordinates(polygons), read_crs(table, own)
        if not (np.abs(points) < 1e100).all():
            raise BadFile("some of its coordinates are not finite. Export it again.")
        cure = f'Say what they are with crs = "EPSG:…", or crs = "{PLAIN}" for plain x and y.'
        if is_lonlat(crs) and (reason := misfit(points)):
            raise BadFile(f"its coordinates should be degrees, but {reason}. {cure}")
        if crs is None and "crs" not in table and suffix in SIGNATURES and not misfit(points):
            raise BadFile(
                "it names no reference system, and its coordinates could be degrees "
                f'(crs = "EPSG:4326"). {cure}'
            )
        if not is_lonlat(crs):
            return Outline(np.array(polygons), crs)
        from fempop.domain.maps.longitudes import unwrap

        unwrapped, texts = unwrap(polygons)
        remarks.warnings += [f"{path.name} {text}" for text in texts]
        return Outline(unwrapped, crs)


def read_curves(table: Table, remarks: Remarks) -> tuple[Any, str | None]:
    """The lines of a GIS file, and the edges of its polygons, with their reference system."""
    with reading(table, "file") as path:
        import shapely

        if path.suffix.lower() not in (known := (".geojson", ".json", *SIGNATURES)):
            raise BadFile(f"expected lines, in one of: {', '.join(known)}. Or give `points`.")
        parts, own = _read_parts(path, table, remarks)
        curves = [part.boundary if part.area else part for part in parts if part.length]
        if not curves:
            raise BadFile("it holds no lines or polygons. Export the line as a line.")
        if not (np.abs(shapely.get_coordinates(curves)) < 1e100).all():
            raise BadFile("some of its coordinates are not finite. Export it again.")
        return np.array(curves), read_crs(table, own)


def _read_parts(path: Path, table: Table, remarks: Remarks) -> tuple[list, str | None]:
    """The single shapes that are selected, and the system that the file names."""
    import shapely

    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        raise BadFile(f"expected an outline, in one of: {', '.join(SUFFIXES)}.")
    if "layer" in table and suffix not in _LAYERED:
        raise table.error("layer", f"a {suffix} file has no layers. Remove this key.")
    for key in ("nodata", *grids.KEYS):
        if key in table and suffix not in grids.SUFFIXES:
            raise table.error(key, "is for a raster, and this file is none. Remove this key.")
    if suffix in grids.SUFFIXES:
        from fempop.domain.formats.footprint import read_footprint

        shapes, own = read_footprint(path, table, remarks)
        layer = Layer(shapes, [{}] * len(shapes), own)
    elif suffix in SIGNATURES:
        layer = read_gis(path, table)
    elif suffix.endswith("json"):
        layer = _read_geojson(path)
    else:
        from fempop.domain.formats.rings import polygons_of

        features, lonlat = read_points(path)
        layer = Layer(polygons_of(features), [{}] * len(features), LONLAT if lonlat else None)

    parts = shapely.get_parts(shapely.get_parts(_select(layer, table.table("select"))))
    return [shapely.force_2d(part) for part in parts if not part.is_empty], layer.crs


def _read_geojson(path: Path) -> Layer:
    import shapely.geometry

    try:
        document = json.loads(read_text(path), strict=False)
    except json.JSONDecodeError as error:
        raise BadFile(
            f"it is not valid JSON at line {error.lineno}, column {error.colno} ({error.msg}). "
            "Check that it is whole, and is GeoJSON."
        ) from None
    kind = document.get("type") if isinstance(document, dict) else None
    if not isinstance(kind, str) or kind == "Topology":
        raise BadFile("it is JSON, but not GeoJSON. Export the outline as GeoJSON.")
    features = document["features"] if kind == "FeatureCollection" else [document]
    features = [item if "geometry" in item else {"geometry": item} for item in features]
    features = [item for item in features if item["geometry"]]
    named = (document.get("crs") or {}).get("properties", {})
    geometries = []
    with warnings.catch_warnings(action="ignore"):
        for number, item in enumerate(features, 1):
            try:
                geometries.append(shapely.geometry.shape(item["geometry"]))
            except (ValueError, TypeError, KeyError, shapely.errors.ShapelyError) as error:
                cure = "Each position must be a pair of finite numbers."
                raise BadFile(f"feature {number} has a bad geometry ({error}). {cure}") from None
    attributes = [item.get("properties") or {} for item in features]
    return Layer(geometries, attributes, named.get("name") or named.get("code") or LONLAT)


def _select(layer: Layer, select: Table) -> list:
    """The features that have, for each attribute in `select`, one of the values given."""
    chosen = np.ones(len(layer.geometries), dtype=bool)
    known = list(dict.fromkeys(name for row in layer.attributes for name in row))
    for name, wanted in select.data.items():
        if name not in known:
            raise select.error(name, f"no feature has this attribute. {suggest(name, known)}")
        values = np.array([_plain(row.get(name)) for row in layer.attributes])
        wanted = list(map(_plain, wanted if is_list(wanted) else [wanted]))
        for value in wanted:
            if value not in values:
                cure = suggest(value, sorted(set(values.tolist())))
                if any("\ufffd" in other for other in values):
                    cure += " The file is in a legacy code page: save it with the UTF-8 encoding."
                raise select.error(name, f"no feature has the value '{value}'. {cure}")
        chosen &= np.isin(values, wanted)
    if list(select) and not chosen.any():
        raise select.error(None, "no feature has all of these values at once. Remove one.")
    return [geometry for geometry, keep in zip(layer.geometries, chosen, strict=True) if keep]


def _plain(value: Any) -> str:
    """One spelling for 7, 7.0 and "7", and for the two ways to write an accent."""
    whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return unicodedata.normalize("NFC", str(int(value) if whole else value).strip())
