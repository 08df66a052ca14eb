"""Rasters, read a window at a time."""

import contextlib
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fempop.arrays import Floats
from fempop.domain.formats import BadFile
from fempop.domain.formats.ascii_grid import read_ascii
from fempop.domain.maps.geography import LONLAT
from fempop.scenario.table import Table
from fempop.scenario.text import read_text

KEYS = ("band", "variable")
# GDAL goes by contents, and some formats that it knows refer to other files and to servers. So it
# is given only these: for each, its driver, its name, its extensions, and how a file of it starts.
_FORMATS = (
    ("GTiff", "GeoTIFF", (".tif", ".tiff"), (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")),
    ("netCDF", "NetCDF file", (".nc", ".nc4"), (b"CDF\1", b"CDF\2", b"CDF\5", b"\x89HDF")),
    ("PNG", "PNG image", (".png",), (b"\x89PNG",)),
    ("JPEG", "JPEG image", (".jpg", ".jpeg"), (b"\xff\xd8\xff",)),
    ("HFA", "Imagine file", (".img",), (b"EHFA_HEADER_TAG",)),
)
SUFFIXES = (".asc", *(suffix for _, _, suffixes, _ in _FORMATS for suffix in suffixes))


class PixelGrid(NamedTuple):
    shape: tuple[int, int]
    """The counts of rows and of columns."""
    affine: Floats
    """The 2 × 3 matrix that takes (column, row, 1) to (x, y)."""
    read: Callable[[slice, slice], Floats]
    """The stored numbers in these rows and columns, with NaN for no data."""
    crs: str | None
    scale: float = 1.0
    offset: float = 0.0
    """A value is its stored number times the scale, plus the offset."""
    whole: bool = False
    """Whether the values are whole numbers by their type."""
    palette: bool = False
    """Whether each number has a colour of its own."""


class Layers(NamedTuple):
    bands: list[int]
    """Those that hold data."""
    times: Floats | None
    """Of each, if the file has a time axis, and no other."""
    unit: str
    calendar: str


def _driver(path: Path) -> str | None:
    with path.open("rb") as file:
        start = file.read(16)
    return next((driver for driver, _, _, starts in _FORMATS if start.startswith(starts)), None)


def layers_of(path: Path, table: Table) -> Layers:
    if (driver := _driver(path)) is None:
        return Layers([1], None, "", "")
    with warnings.catch_warnings(action="ignore"), _open(path, driver, table) as source:
        bands = [n for n, kind in enumerate(source.colorinterp, 1) if kind.name != "alpha"]
        about = source.tags()
        for axis in about.get("NETCDF_DIM_EXTRA", "").strip("{}").split(","):
            unit = about.get(f"{axis}#units", "")
            if " since " in unit or about.get(f"{axis}#axis") == "T" or axis.lower() == "time":
                times = np.array([float(source.tags(n)[f"NETCDF_DIM_{axis}"]) for n in bands])
                if len(np.unique(times)) == len(times):
                    return Layers(bands, times, unit, about.get(f"{axis}#calendar", ""))
    return Layers(bands, None, "", "")


@contextlib.contextmanager
def open_grid(path: Path, table: Table) -> Iterator[PixelGrid]:
    driver = _driver(path)
    if "variable" in table and driver != "netCDF":
        raise table.error("variable", "only a NetCDF file has variables. Remove this key.")
    if driver is None:
        for _, name, suffixes, _ in _FORMATS:
            if path.suffix.lower() in suffixes:
                raise BadFile(f"its contents are not those of a {name}. Check its name.")
        grid = PixelGrid(*read_ascii(path), _sidecar(path))
        _band(table, [1])
        yield grid
        return
    with warnings.catch_warnings(action="ignore"):
        source = _open(path, driver, table)
    with source:
        yield _grid(source, path, table)


def _open(path: Path, driver: str, table: Table) -> Any:
    import rasterio

    source = rasterio.open(path, driver=driver)
    if driver != "netCDF":
        return source
    # A file of one variable is that variable; another lists its variables as subdatasets.
    variables = {name.rpartition(":")[2].strip("/"): name for name in source.subdatasets}
    if source.count:
        table.text("variable", "", [source.tags(1).get("NETCDF_VARNAME", "")])
        return source
    source.close()
    if not variables:
        raise BadFile("it holds no variable on a grid.")
    maps = [name for name in variables if not name.endswith(("_bnds", "_bounds"))]
    if len(maps) != 1 and "variable" not in table:
        raise BadFile(f'it has the variables {", ".join(maps)}. Choose one with variable = "…".')
    return rasterio.open(variables[table.text("variable", (maps or [""])[0], variables)])


def _grid(source: Any, path: Path, table: Table) -> PixelGrid:
    if source.transform.is_identity or source.transform.is_degenerate:
        if source.driver == "netCDF":
            raise BadFile("its grid is not evenly spaced. Resample it: gdalwarp FILE map.tif")
        raise BadFile(
            "this image does not say where it lies. Put its world file beside it, or export it "
            "as a GeoTIFF."
        )
    kinds = {band: kind.name for band, kind in enumerate(source.colorinterp, 1)}
    alphas = [band for band, kind in kinds.items() if kind == "alpha"]
    band = _band(table, [band for band in kinds if band not in alphas], source.count)

    def read(rows: slice, columns: slice) -> Floats:
        window = (rows.start, rows.stop), (columns.start, columns.stop)
        values = source.read(band, window=window, masked=True, out_dtype=np.float64).filled(np.nan)
        for alpha in set(alphas) - {band}:  # GDAL's own mask takes in only those of 8 or 16 bits
            values[~(source.read(alpha, window=window) > 0)] = np.nan
        return values

    crs = source.crs.to_wkt() if source.crs else _sidecar(path)
    if crs is None and {"degrees_east", "degrees_north"} <= set(source.tags().values()):
        crs = LONLAT
    scale, offset = source.scales[band - 1], source.offsets[band - 1]
    whole = np.issubdtype(source.dtypes[band - 1], np.integer) and (scale, offset) == (1, 0)
    affine = np.array(source.transform[:6]).reshape(2, 3)
    return PixelGrid(
        source.shape, affine, read, crs, scale, offset, whole, kinds[band] == "palette"
    )


def _band(table: Table, with_data: list[int], count: int = 1) -> int:
    if len(with_data) != 1 and "band" not in table:
        raise BadFile(
            f"it has {count} bands. Choose one with `band = 1`, or give each a time in `times`."
        )
    band = table.integer("band", (with_data or [1])[0], least=1)
    if band > count:
        raise table.error("band", f"must be at most {count}, the raster's count of bands.")
    return band


def _sidecar(path: Path) -> str | None:
    for suffix in (".prj", ".PRJ"):
        if path.with_suffix(suffix).is_file():
            text = read_text(path.with_suffix(suffix)).strip()
            return _from_arc_info(text) if text.lower().startswith("projection") else text
    return None


def _from_arc_info(text: str) -> str:
    """GDAL reads this older form of a .prj only beside a grid, so it is given one."""
    import rasterio

    with tempfile.TemporaryDirectory() as folder:
        grid = Path(folder) / "grid.asc"
        grid.write_text("ncols 1\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 2\n0\n")
        grid.with_suffix(".prj").write_text(text + "\n")
        with rasterio.open(grid, driver="AAIGrid") as source:
            if not source.crs:
                raise BadFile('its .prj is not understood. Remove it, and give crs = "EPSG:…".')
            return source.crs.to_wkt()
