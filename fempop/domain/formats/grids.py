"""GeoTIFF and ESRI ASCII grids, read a window at a time."""

import contextlib
import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fempop.domain.arrays import Floats
from fempop.domain.formats import BadFile
from fempop.domain.formats.numbers import read_numbers
from fempop.errors import suggest
from fempop.scenario.table import Table
from fempop.scenario.text import read_text

_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_HEADER = re.compile(r"\s*(?!nan\b)([a-z_]+)[ \t]+(\S+)[ \t]*\n", re.IGNORECASE)
_KEYWORDS = (
    *("ncols", "nrows", "xllcorner", "yllcorner", "xllcenter", "yllcenter"),
    *("cellsize", "dx", "dy", "nodata_value"),
)


class Grid(NamedTuple):
    shape: tuple[int, int]
    """The counts of rows and of columns."""
    affine: Floats
    """The 2 × 3 matrix that takes (column, row, 1) to (x, y)."""
    crs: str | None
    read: Callable[[slice, slice], Floats]
    """The values in these rows and columns, with NaN for no data."""


@contextlib.contextmanager
def open_grid(path: Path, table: Table) -> Iterator[Grid]:
    with path.open("rb") as file:
        # GDAL goes by contents, and some formats that it knows refer to other files and servers.
        tiff = file.read(4) in _TIFF
    if not tiff:
        if path.suffix.lower() in (".tif", ".tiff"):
            raise BadFile("its contents are not those of a GeoTIFF. Check its name.")
        grid = _read_ascii(path)
        _band(table, 1)
        yield grid
        return

    import rasterio

    with warnings.catch_warnings(action="ignore"):
        source = rasterio.open(path, driver="GTiff")
    with source:
        if source.transform.is_identity or source.transform.is_degenerate:
            raise BadFile("this image does not say where it lies. Export it as a GeoTIFF.")
        band = _band(table, source.count)

        def read(rows: slice, columns: slice) -> Floats:
            window = (rows.start, rows.stop), (columns.start, columns.stop)
            values = source.read(band, window=window, masked=True, out_dtype=np.float64)
            return values.filled(np.nan) * source.scales[band - 1] + source.offsets[band - 1]

        affine = np.array(source.transform[:6]).reshape(2, 3)
        yield Grid(source.shape, affine, source.crs.to_wkt() if source.crs else None, read)


def _band(table: Table, count: int) -> int:
    if count > 1 and "band" not in table:
        raise BadFile(f"it has {count} bands. Choose one with `band = 1`.")
    band = table.integer("band", 1, least=1)
    if band > count:
        raise table.error("band", f"must be at most {count}, the raster's count of bands.")
    return band


def _read_ascii(path: Path) -> Grid:
    """GDAL would take a word that is not a number as 0, and round to single precision."""
    text, position, header = read_text(path), 0, {}
    if not text.lstrip().lower().startswith(_KEYWORDS):
        raise BadFile("it is neither a GeoTIFF nor an ESRI ASCII grid. Export it as one of these.")
    if "." not in text:  # white space separates the values, so a comma can only mark decimals
        text = re.sub(r",(?![0-9]{3}\b)", ".", text)
        text = text.replace(",", ".") if "." in text else text
    while match := _HEADER.match(text, position):
        if (word := match[1].lower()) not in _KEYWORDS:
            raise BadFile(f"its header has the unknown word '{word}'. {suggest(word, _KEYWORDS)}")
        header[word], position = float(read_numbers(match[2])[0]), match.end()
    try:
        height, width = int(header["nrows"]), int(header["ncols"])
        dx, dy = (header[key] if key in header else header["cellsize"] for key in ("dx", "dy"))
        left, bottom = (
            header[f"{x}llcenter"] - step / 2
            if f"{x}llcenter" in header
            else header[f"{x}llcorner"]
            for x, step in (("x", dx), ("y", dy))
        )
    except KeyError as error:
        raise BadFile(f"its header lacks {error.args[0]}. Export it again.") from None
    if not (min(height, width, dx, dy) > 0 and np.isfinite([dx, dy, left, bottom]).all()):
        raise BadFile("its header's counts and cellsize must be greater than 0. Export it again.")

    def parse(lines: list[str], count: int) -> Floats:
        values = read_numbers(" ".join(lines))
        if values.size != count * width:
            raise BadFile(
                f"it does not hold the {height} rows of {width} values that its header states. "
                "Check that it is whole."
            )
        return np.where(values == header.get("nodata_value", -9999), np.nan, values).reshape(
            -1, width
        )

    lines = [line for line in text[position:].split("\n") if line.strip()]
    # Rows may be wrapped; if they are not, only those needed are parsed.
    tidy = len(lines) == height and len(lines[-1].split()) == width
    whole = None if tidy else parse(lines, height)

    def read(rows: slice, columns: slice) -> Floats:
        return (parse(lines[rows], rows.stop - rows.start) if whole is None else whole[rows])[
            :, columns
        ]

    affine = np.array([[dx, 0, left], [0, -dy, bottom + height * dy]])
    return Grid((height, width), affine, _sidecar(path), read)


def _sidecar(path: Path) -> str | None:
    for suffix in (".prj", ".PRJ"):
        if path.with_suffix(suffix).is_file():
            return read_text(path.with_suffix(suffix)).strip()
    return None
