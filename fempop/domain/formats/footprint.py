"""The pixels of a raster that have data, as polygons."""

from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import shapely

from fempop.domain.arrays import Remarks
from fempop.domain.formats import BadFile
from fempop.domain.formats.grids import open_grid
from fempop.domain.maps.pixel_values import PixelValues
from fempop.scenario.table import Table

_STRIP = 4_000_000
"""The most pixels whose values are held at once."""
_MOST_PIXELS = 2 * 10**9
"""Their mask takes a byte each."""


def read_footprint(path: Path, table: Table, remarks: Remarks) -> tuple[list[Any], str | None]:
    """The polygons, and the raster's reference system."""
    import rasterio.features

    with open_grid(path, table) as grid:
        (height, width), values = grid.shape, PixelValues(table, grid)
        if height * width > _MOST_PIXELS:
            raise BadFile(f"it has {height * width:,} pixels. Crop it, or make it coarser.")
        valid, step = np.zeros(grid.shape, dtype=np.uint8), max(1, _STRIP // width)
        for top in range(0, height, step):
            rows = slice(top, min(top + step, height))
            valid[rows].flat = ~np.isnan(values(grid.read(rows, slice(0, width)).ravel()))
    values.question_sentinels(MPI.COMM_SELF, path.name, remarks)
    if not valid.any():
        raise BadFile("none of its pixels has data. Check `nodata` and `band`.")
    place = rasterio.Affine(*grid.affine.ravel())
    shapes = rasterio.features.shapes(valid, valid > 0, transform=place)
    # With points along them, long sides are not taken to cross 180°.
    longest = 50 * float(np.abs(grid.affine[:, :2]).max())
    return [shapely.geometry.shape(shape).segmentize(longest) for shape, _ in shapes], grid.crs
