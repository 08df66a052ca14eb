"""Shapefiles, GeoPackages and KML, loose or zipped, by GDAL."""

import re
import shutil
import tempfile
import warnings
import zipfile
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple
from xml.etree import ElementTree

from fempop.domain.formats import BadFile
from fempop.domain.maps.geography import LONLAT
from fempop.scenario.table import Table

SIGNATURES = {
    ".shp": b"\x00\x00\x27\x0a",
    ".gpkg": b"SQLite format 3",
    ".zip": b"PK",
    ".kmz": b"PK",
    ".kml": b"",
}
_SHAPEFILE = (".shp", ".shx", ".dbf", ".prj", ".cpg")
_LARGEST_UNPACKED = 2**32
"""Bytes. A Shapefile's parts cannot be larger."""


class Layer(NamedTuple):
    geometries: list
    attributes: list[dict[str, Any]]
    crs: str | None


def read_gis(path: Path, table: Table) -> Layer:
    import pyogrio

    # GDAL goes by contents, and some formats that it knows refer to other files and to servers.
    with path.open("rb") as file:
        if not file.read(16).startswith(SIGNATURES[path.suffix.lower()]):
            raise BadFile(f"its contents are not those of a {path.suffix} file. Check its name.")
    if path.suffix.lower() in (".zip", ".kmz"):
        with tempfile.TemporaryDirectory() as folder:
            return read_gis(*_unpack(path, table, Path(folder)))
    if path.suffix.lower() == ".kml":
        return _read_kml(path, table)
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
        return _read_layer(path, table.text("layer", 0, layers))


def _read_layer(source: Path, name: str | int) -> Layer:
    import pyogrio.raw
    import shapely

    about, _, shapes, columns = pyogrio.raw.read(source, layer=name)
    rows = [
        {name: column[row] for name, column in zip(about["fields"], columns, strict=True)}
        for row in range(len(shapes))
    ]
    return Layer(list(shapely.from_wkb(shapes, on_invalid="fix")), rows, about["crs"])


def _read_kml(path: Path, table: Table) -> Layer:
    """Its folders are layers. Unless one is chosen, all count, as Google Earth shows them all."""
    import pyogrio

    with path.open("rb") as file:
        declared = re.match(rb"""<\?xml[^>]*encoding=["']((?!utf)[^"']+)""", file.read(200), re.I)
    if declared:  # GDAL's reader of KML knows few encodings
        text = path.read_bytes().decode(declared[1].decode()).partition("?>")[2]
        with tempfile.TemporaryDirectory() as folder:
            (copy := Path(folder) / path.name).write_text(text, encoding="utf-8")
            return _read_kml(copy, table)
    with path.open("rb") as file:
        root = next(ElementTree.iterparse(file, ["start"]))[1].tag
    if root.rpartition("}")[2] != "kml":
        raise BadFile("its contents are not those of a .kml file. Check its name.")
    with warnings.catch_warnings(action="ignore"):
        names = [name for name, _ in pyogrio.list_layers(path)]
        chosen = [table.text("layer", choices=names)] if "layer" in table else range(len(names))
        layers = [_read_layer(path, name) for name in chosen]
    geometries = [geometry for layer in layers for geometry in layer.geometries]
    return Layer(geometries, [row for layer in layers for row in layer.attributes], LONLAT)


def _unpack(path: Path, table: Table, folder: Path) -> tuple[Path, Table]:
    """Unpack the one Shapefile or KML file wanted, under a name of our own."""
    with zipfile.ZipFile(path) as archive:
        members = {
            PurePosixPath(item.filename): item
            for item in archive.infolist()
            if not item.is_dir() and "__MACOSX" not in item.filename
        }
        mains = [name for name in members if name.suffix.lower() in (".shp", ".kml")]
        if not mains:
            raise BadFile("it holds no Shapefile or KML file. Unpack it, and name the file inside.")
        main, stems = mains[0], [name.stem for name in mains]
        if main.suffix.lower() == ".shp":
            if len(mains) > 1 and "layer" not in table:
                raise BadFile(f'it has the layers {", ".join(stems)}. Choose one with layer = "…".')
            main = mains[stems.index(table.text("layer", main.stem, stems))]
            table = replace(table, data={k: v for k, v in table.data.items() if k != "layer"})
        for name, item in members.items():
            if name.with_suffix("") == main.with_suffix("") and name.suffix.lower() in (
                *_SHAPEFILE,
                ".kml",
            ):
                if item.file_size > _LARGEST_UNPACKED:
                    raise BadFile(f"{name.name} in it is too large. Unpack it, and crop it.")
                target = folder / f"layer{name.suffix.lower()}"
                with archive.open(item) as source, target.open("wb") as copy:
                    shutil.copyfileobj(source, copy)
    return folder / f"layer{main.suffix.lower()}", table
