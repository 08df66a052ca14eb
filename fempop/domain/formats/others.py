"""Every other mesh format, through meshio."""

import contextlib
import difflib
import io
import pickle
import re
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from fempop.domain.formats import BadFile
from fempop.domain.formats.elements import Block, Elements, by_tag, choose_tags
from fempop.scenario.text import read_text

_ALWAYS_TEXT = (".mesh", ".off", ".obj", ".su2", ".avs")
_ALWAYS_RETURN = ("vtu", "vtk", "xdmf", "medit", "med", "stl", "dolfin-xml")
_PATIENCE = 15
"""In seconds, for a small file."""
_READER = """
import pickle, sys, meshio
with open(sys.argv[3], "wb") as file:
    pickle.dump(meshio.read(sys.argv[1], sys.argv[2]), file)
"""
_OURS = (".geo", ".geojson", ".shp", ".gpkg", ".csv", ".kml", ".tif", ".2dm", ".gr3", ".pvd")
_FROM_VECTORS = "Convert it with GDAL: ogr2ogr outline.gpkg FILE"
_FROM_RASTERS = "Convert it with GDAL: gdal_translate FILE map.tif"
_FROM_CAD = "Open it in Gmsh, mesh it, and save it as a .msh file."
# Formats that users bring and no reader here knows: their extensions, names and cures.
_FOREIGN = (
    ((".tab", ".mif"), "a MapInfo file", _FROM_VECTORS),
    ((".gml", ".gpx", ".fgb", ".topojson", ".sqlite", ".e00"), "a GIS vector file", _FROM_VECTORS),
    ((".parquet", ".geoparquet"), "a GeoParquet file", _FROM_VECTORS),
    ((".dxf", ".dwg"), "an AutoCAD drawing", _FROM_VECTORS),
    ((".dbf", ".shx", ".prj", ".cpg"), "a part of a Shapefile", "Name the .shp beside it."),
    ((".adf", ".bil", ".flt", ".hdf", ".grib", ".grb", ".jp2", ".vrt"), "a raster", _FROM_RASTERS),
    ((".xlsx", ".xls", ".ods"), "a spreadsheet", "Save its points as a CSV file."),
    ((".step", ".stp", ".iges", ".igs", ".brep"), "a CAD model", _FROM_CAD),
    ((".7z", ".rar", ".tar", ".tgz"), "an archive", "Unpack it, and name the file inside."),
    ((".rds", ".rdata"), "an R object", 'Save it with sf::st_write(x, "outline.gpkg").'),
    ((".slf",), "a TELEMAC mesh", "Export it as a .2dm file, from QGIS or BlueKenue."),
    ((".bp",), "an ADIOS2 file", "Write the mesh with DOLFINx's XDMFFile or VTKFile."),
    ((".poly", ".edge"), "one of Triangle's files", "Name the .ele file of the finished mesh."),
)


def suits_meshio(path: Path) -> bool:
    """Whether a VTK file is plain enough for meshio, which starts much faster than VTK does."""
    with path.open("rb") as file:
        start = file.read(1000)
    if path.suffix.lower() == ".vtk":
        return not re.search(rb"DATASET\s+(?!UNSTRUCTURED_GRID)[A-Z_]{8,}\s", start)
    version = re.search(rb'<VTKFile[^>]* version="([^"]*)"', start)
    if path.suffix.lower() != ".vtu" or (version and version[1] not in (b"0.1", b"1.0")):
        return False
    content = path.read_bytes()
    return b"vtkGhostType" not in content and content.count(b"<Piece") < 2


def read_other(path: Path) -> Elements:
    mesh = _read(path)
    data = {
        name: np.concatenate([np.ravel(part) for part in parts])
        for name, parts in mesh.cell_data.items()
        if all(np.size(part) == len(cells) for part, cells in zip(parts, mesh.cells, strict=True))
    }
    tags = choose_tags(data)
    blocks = []
    for index, cells in enumerate(mesh.cells):
        groups: dict[Any, Any] = (
            {} if tags is None else by_tag(np.ravel(mesh.cell_data[tags][index]))
        )
        if tags == "gmsh:physical":
            groups.pop(0, None)
        for name, members in mesh.cell_sets.items():
            if not name.startswith("gmsh:") and index < len(members) and members[index] is not None:
                groups[name] = np.asarray(members[index], dtype=np.int64)
        kind = re.sub(r"\d+$", "", cells.type.lower().removeprefix("vtk_lagrange_"))
        kind = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}.get(kind, kind)
        nodes = np.asarray(cells.data if kind != "polyhedron" else [[0]], dtype=np.int64)
        if kind == "polygon":
            kind = {3: "triangle", 4: "quad"}.get(nodes.shape[1], kind)
        blocks.append(Block(kind, nodes, groups))
    names = {
        (int(value[1]), int(value[0])): name
        for name, value in mesh.field_data.items()
        if np.shape(value) == (2,) and np.asarray(value).dtype.kind in "iu"
    }
    return Elements(np.asarray(mesh.points), blocks, names)


def _read(path: Path) -> Any:
    import meshio

    suffix, known = path.suffix.lower(), meshio.extension_to_filetypes
    formats = known.get("".join(path.suffixes[-2:]).lower()) or known.get(suffix)
    if not formats:
        for suffixes, name, cure in _FOREIGN:
            if suffix in suffixes:
                raise BadFile(f"this is {name}, which fempop does not read. {cure}")
        near = difflib.get_close_matches(suffix, [*_OURS, ".msh", ".vtu", ".xdmf"], 1, 0.8)
        cure = f"Did you mean '{near[0]}'?" if near else "Convert it to a .msh or a .gpkg file."
        raise BadFile(f"no reader knows the extension '{suffix}'. {cure}")
    with tempfile.TemporaryDirectory() as folder:
        if suffix in _ALWAYS_TEXT:
            text, path = read_text(path), Path(folder) / f"mesh{suffix}"
            path.write_text(text, encoding="ascii", errors="replace")
        if formats[0] not in _ALWAYS_RETURN:
            return _read_apart(path, formats[0], Path(folder) / "mesh.pickle")
        # meshio prints its complaints, and then exits.
        with (
            contextlib.redirect_stdout(io.StringIO()),
            contextlib.redirect_stderr(io.StringIO()),
            warnings.catch_warnings(action="ignore"),
            contextlib.suppress(SystemExit),
        ):
            return meshio.read(path, formats[0])
        raise ValueError


def _read_apart(path: Path, form: str, result: Path) -> Any:
    """Several of meshio's readers wait for ever at the end of a file that is cut short."""
    try:
        done = subprocess.run(
            [sys.executable, "-P", "-c", _READER, path, form, result],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_PATIENCE + path.stat().st_size / 2e5,
        )
    except subprocess.TimeoutExpired:
        raise ValueError("its reader found no end to it") from None
    if done.returncode:
        said = done.stderr.decode(errors="replace")
        missing = re.search(r"No module named '(\w+)", said)
        raise ImportError(name=missing[1]) if missing else ValueError
    return pickle.loads(result.read_bytes())
