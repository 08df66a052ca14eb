"""Polygons and their attributes, from GeoJSON, Shapefiles, GeoPackages and lists of points."""

import json
import unicodedata
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fempop.domain.formats import BadFile, reading
from fempop.domain.formats.points import read_points
from fempop.domain.geography import LONLAT, PLAIN, is_lonlat, misfit, read_crs
from fempop.errors import suggest
from fempop.scenario.table import Table, is_list
from fempop.scenario.text import read_text

SUFFIXES = (".geojson", ".json", ".shp", ".gpkg", ".csv", ".tsv", ".txt")
KEYS = ("file", "select", "layer", "crs")

_SIGNATURES = {".shp": b"\x00\x00\x27\x0a", ".gpkg": b"SQLite format 3"}


class Outline(NamedTuple):
    polygons: Any
    """An array of shapely polygons, as they were written: they may be invalid, and overlap."""
    crs: str | None
    notices: tuple[str, ...]


class _Layer(NamedTuple):
    geometries: list
    attributes: list[dict[str, Any]]
    crs: str | None


def read_outline(table: Table) -> Outline:
    """The polygons that the keys `file`, `select`, `layer` and `crs` describe."""
    with reading(table, "file") as path:
        import shapely

        suffix = path.suffix.lower()
        if suffix not in SUFFIXES:
            raise BadFile(f"expected an outline, in one of: {', '.join(SUFFIXES)}.")
        if "layer" in table and suffix != ".gpkg":
            raise table.error("layer", "only a GeoPackage has layers. Remove this key.")
        if suffix in _SIGNATURES:
            layer = _read_gis(path, table)
        elif suffix.endswith("json"):
            layer = _read_geojson(path)
        else:
            points, lonlat = read_points(path)
            layer = _Layer([shapely.Polygon(points)], [{}], LONLAT if lonlat else None)

        parts = shapely.get_parts(shapely.get_parts(_select(layer, table.table("select"))))
        parts = [shapely.force_2d(part) for part in parts if not part.is_empty]
        polygons = [part for part in parts if part.geom_type == "Polygon"]
        notices = []
        if not polygons:  # a coast may be drawn as closed lines, with islands inside them
            rings = [part for part in parts if part.geom_type == "LineString" and part.is_closed]
            polygons = list(shapely.get_parts(shapely.build_area(shapely.MultiLineString(rings))))
            polygons = [part for part in polygons if not part.is_empty]
        elif others := len(parts) - len(polygons):
            notices.append(f"{path.name}: {others} points or lines were left out.")
        if not polygons:
            raise BadFile("it holds no polygons or closed lines. Export the outline as a polygon.")

        points, crs = shapely.get_coordinates(polygons), read_crs(table, layer.crs)
        if not (np.abs(points) < 1e100).all():
            raise BadFile("some of its coordinates are not finite. Export it again.")
        cure = f'Say what they are with crs = "EPSG:…", or crs = "{PLAIN}" for plain x and y.'
        if is_lonlat(crs) and (reason := misfit(points)):
            raise BadFile(f"its coordinates should be degrees, but {reason}. {cure}")
        if crs is None and "crs" not in table and suffix in _SIGNATURES and not misfit(points):
            raise BadFile(
                "it names no reference system, and its coordinates could be degrees "
                f'(crs = "EPSG:4326"). {cure}'
            )
        return Outline(np.array(polygons), crs, tuple(notices))


def _read_geojson(path: Path) -> _Layer:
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
    return _Layer(geometries, attributes, named.get("name") or named.get("code") or LONLAT)


def _read_gis(path: Path, table: Table) -> _Layer:
    import pyogrio.raw
    import shapely

    # GDAL goes by contents, and some formats that it knows refer to other files and to servers.
    with path.open("rb") as file:
        if not file.read(16).startswith(_SIGNATURES[path.suffix.lower()]):
            raise BadFile(f"its contents are not those of a {path.suffix} file. Check its name.")
    if path.suffix.lower() == ".shp":
        if not any(path.with_suffix(index).exists() for index in (".shx", ".SHX")):
            raise BadFile("its .shx is missing. Keep the .shp, .shx, .dbf and .prj together.")
        with path.open("rb") as file:
            if 2 * int.from_bytes(file.read(28)[24:]) > path.stat().st_size:
                raise BadFile("the file is cut short. Copy it again.")
    with warnings.catch_warnings(action="ignore"):
        layers = [name for name, kind in pyogrio.list_layers(path) if kind]
        if len(layers) > 1 and "layer" not in table:
            raise BadFile(f'it has the layers {", ".join(layers)}. Choose one with layer = "…".')
        about, _, shapes, columns = pyogrio.raw.read(path, layer=table.text("layer", 0, layers))
    rows = [
        {name: column[row] for name, column in zip(about["fields"], columns, strict=True)}
        for row in range(len(shapes))
    ]
    return _Layer(list(shapely.from_wkb(shapes, on_invalid="fix")), rows, about["crs"])


def _select(layer: _Layer, select: Table) -> list:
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
