"""Fields on a mesh as a GeoTIFF, for a GIS."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fempop.arrays import Floats, Indices
from fempop.domain.arrays import measures
from fempop.domain.maps import geography
from fempop.domain.maps.pixels import in_boxes
from fempop.errors import InputError
from fempop.storage.reader import StoredResult, arrival_frame

_DEFAULT_PIXELS = 16e6
"""Unless a resolution is given, there are no more, so that a GIS opens the file at once."""
_MOST_PIXELS = 400e6
"""So many take 1.6 GB for each band."""


def export(
    result: StoredResult, path: Path, time: float | None, resolution: float | None, arrival: bool
) -> None:
    """Write the densities at a time, or else the times of `arrival`."""
    domain = result.summary["domain"]
    if "crs" not in domain:
        raise InputError(f"{result.directory}: the domain has no CRS, which a GeoTIFF needs.")
    if arrival and time is not None:
        raise InputError("time: arrival times are of the whole run. Leave it out.")
    names = result.summary.get("arrival", result.species) if arrival else result.species
    frames = {
        name: arrival_frame(result, name) if arrival else result.frame(time) for name in names
    }
    values, frame = {name: frames[name][name] for name in names}, next(iter(frames.values()))
    systems = domain["crs"], domain.get("source_crs")
    write_geotiff(path, frame.points, frame.cells, values, *systems, resolution)


def write_geotiff(
    path: Path | str,
    points: Floats,
    cells: NDArray[np.integer],
    values: Mapping[str, NDArray],
    crs: str,
    source_crs: str | None,
    resolution: float | None = None,
) -> None:
    """Write a band for each of `values`, which are given at the points or else on the cells.

    The grid is in `source_crs`, if there is one. Each pixel holds the value at its centre, or NaN
    outside the domain. `resolution` is a pixel's side in the mesh's own unit of length.
    """
    try:
        import rasterio
    except ImportError:
        raise InputError(
            "GeoTIFF needs the package rasterio. Install fempop's `gis` extra."
        ) from None
    if resolution is not None and not 0 < resolution < np.inf:
        raise InputError(f"resolution: must be greater than 0, but is {resolution:g}.")
    points, target = np.asarray(points)[:, :2], source_crs or crs
    placed, scale = _place(points, crs, target)
    low, high = placed.min(axis=0), placed.max(axis=0)
    box = ((high - low) / scale).prod()
    if resolution is None:
        resolution = max(
            0.75 * np.median(measures(points[cells])) ** 0.5, (box / _DEFAULT_PIXELS) ** 0.5
        )
    if box > _MOST_PIXELS * resolution**2:
        least = (box / _MOST_PIXELS) ** 0.5
        raise InputError(
            f"resolution: {resolution:g} gives too many pixels. Use {1.1 * least:.2g} or more."
        )
    step = resolution * scale
    width, height = np.ceil((high - low) / step).astype(int).tolist()

    bands = np.full((len(values), height, width), np.nan, dtype=np.float32)
    pixels = (placed - [low[0], high[1]]) / [step[0], -step[1]] - 0.5
    for cell, column, row, weights in _locate(pixels[cells], width, height):
        for band, field in zip(bands, values.values(), strict=True):
            nodal = len(field) == len(points)
            band[row, column] = (field[cells[cell]] * weights).sum(axis=1) if nodal else field[cell]

    system = geography.system(target)
    # A GIS knows plain longitude and latitude best by this code. GeoTIFF has no axis order.
    plain = system.equals("EPSG:4326", ignore_axis_order=True)
    profile = {
        "width": width,
        "height": height,
        "count": len(values),
        "crs": "EPSG:4326" if plain else system.to_wkt(),
        "transform": rasterio.Affine(step[0], 0, low[0], 0, -step[1], high[1]),
    }
    try:
        with rasterio.open(
            path, "w", "GTiff", dtype="float32", nodata=np.nan, compress="deflate", **profile
        ) as file:
            file.write(bands)
            file.descriptions = tuple(values)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error}. Choose another place.") from None


def _place(points: Floats, crs: str, target: str) -> tuple[Floats, Floats]:
    """The points in the target system, and its units to one of the mesh's, along each axis."""
    middle, step = points.mean(axis=0), 1e-4 * np.ptp(points, axis=0).max()
    placed = geography.transform(crs, target, np.vstack([middle + step * np.eye(3, 2, -1), points]))
    if geography.is_lonlat(target):  # across 180°, longitudes run on past it
        placed[:, 0] = geography.near(placed[:, 0], placed[0, 0])
    return placed[3:], np.linalg.norm(placed[1:3] - placed[0], axis=0) / step


def _locate(
    corners: Floats, width: int, height: int
) -> Iterator[tuple[Indices, Indices, Indices, Floats]]:
    """Batches of the pixel centres in each cell: cell, column, row and barycentric coordinates."""
    low = np.ceil(corners.min(axis=1)).clip(0).astype(np.int64)
    high = (np.floor(corners.max(axis=1)) + 1).clip(max=[width, height]).astype(np.int64)
    inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    for cell, pixel in in_boxes(low, high):
        weights = np.einsum("pi,pij->pj", pixel - corners[cell, 0], inverses[cell])
        weights = np.column_stack([1 - weights.sum(axis=1), weights])
        inside = (weights > -1e-9).all(axis=1)
        yield cell[inside], pixel[inside, 0], pixel[inside, 1], weights[inside].clip(0)
