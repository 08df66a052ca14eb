"""A raster as one value a cell: its exact mean over the cell."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from fempop.domain.arrays import Floats, Indices, measures
from fempop.domain.distribute import owned_cells
from fempop.domain.domain import Domain
from fempop.domain.formats import BadFile, reading
from fempop.domain.formats.grids import Grid, open_grid
from fempop.domain.geography import PLAIN, describe, is_lonlat, near, read_crs, transform
from fempop.domain.marking import bounding_box, describe_box
from fempop.domain.pixels import overlaps
from fempop.parallel import anywhere, reduce, together
from fempop.scenario.table import Table

_WINDOW = 4_000_000
"""The most pixels held at once."""
_SLIVER = 1e-3
"""A cell may lack this share of its data, as it does when a raster's edges are rounded."""


def read_raster(table: Table, domain: Domain) -> NDArray[np.float64]:
    """The value in each of this rank's own cells. Collective."""
    table.allow(["raster", "fill", "crs", "band"])
    mesh = domain.mesh
    if domain.patches or mesh.topology.dim != 2:
        raise table.error("raster", "a raster needs a plane domain. Use an expression instead.")
    nearest = table.get("fill", None) == "nearest"
    fill = None if nearest else table.number("fill", None)
    corners = mesh.geometry.x[:, :2][owned_cells(mesh)]
    box = bounding_box(domain)

    with together(mesh.comm), reading(table, "raster") as path, open_grid(path, table) as grid:
        crs = _source_crs(table, grid, domain)
        means, outside, empty = _average(grid, _in_pixels(corners, grid, domain.crs, crs), crs)
    areas = measures(corners)
    total, *lacking = reduce(mesh.comm, np.array([np.ones_like(areas), outside, empty]) @ areas)
    uncovered, blank = np.divide(lacking, total)

    if not anywhere(mesh.comm, not np.isnan(means).all()):
        height, width = grid.shape
        ends = (
            np.array([[0, 0, 1], [width, 0, 1], [0, height, 1], [width, height, 1]]) @ grid.affine.T
        )
        raise table.error(
            "raster",
            f"{path.name} has data for 0% of the domain, so `fill` cannot help. It spans "
            f"{describe_box(np.array([ends.min(axis=0), ends.max(axis=0)]))} "
            f"({describe(crs) if crs else 'plain x and y'}), and the domain {describe_box(box)} "
            f"({describe(domain.crs) if domain.crs else 'plain x and y'}). "
            "Check the file and `crs`.",
        )
    if (uncovered or blank) and "fill" not in table:
        faults = [
            f"covers only {_percent(1 - uncovered)} of the domain, and misses {_percent(uncovered)}"
        ] * bool(uncovered)
        faults += [f"has no-data cells over {_percent(blank)} of the domain"] * bool(blank)
        raise table.error(
            "raster",
            f"{path.name} {', and '.join(faults)}. Give the value to use there with `fill = …`, "
            'or take that of the nearest data with `fill = "nearest"`.',
        )
    missing = np.minimum(outside + empty, 1)
    if fill is not None:
        return np.where(np.isnan(means), fill, means * (1 - missing) + fill * missing)
    return _from_nearest(means, corners, domain) if uncovered or blank else means


def _percent(share: float) -> str:
    return (
        "over 99.9%"
        if share > 0.999
        else f"{share:.1%}"
        if share > 0.001
        else f"{100 * share:.1g}%"
    )


def _source_crs(table: Table, grid: Grid, domain: Domain) -> str | None:
    """The raster's reference system. None means that it is in the domain's own coordinates."""
    crs = read_crs(table, grid.crs)
    if crs and not domain.crs:
        raise BadFile(
            f"it is on a map ({describe(crs)}), but the domain is not. Give domain.crs, or "
            f'crs = "{PLAIN}" here if the two have the same coordinates.'
        )
    if domain.crs and not crs and "crs" not in table:
        raise BadFile(
            "it names no reference system (CRS), so none of it can be placed on the domain. Give "
            'one, such as `crs = "EPSG:4326"` for longitude and latitude.'
        )
    return crs


def _in_pixels(corners: Floats, grid: Grid, own: str | None, crs: str | None) -> Floats:
    """The cells' corners as (column, row)."""
    corners = corners.astype(np.float64)
    if own and crs:
        corners = transform(own, crs, corners).reshape(corners.shape)
    off = ~np.isfinite(corners).all(axis=(1, 2))
    corners[off] = 0
    if is_lonlat(crs):
        middle = grid.affine[0] @ [grid.shape[1] / 2, grid.shape[0] / 2, 1]
        corners[:, :, 0] = near(corners[:, :, 0], near(corners[:, :1, 0], middle))
    pixels = (corners - grid.affine[:, 2]) @ np.linalg.inv(grid.affine[:, :2]).T
    pixels[off] = -2
    return pixels


def _average(grid: Grid, corners: Floats, crs: str | None) -> tuple[Floats, Floats, Floats]:
    """Each cell's mean of the data, and its shares that are off the grid and without data."""
    size, count = np.array(grid.shape[::-1]), len(corners)
    globe = is_lonlat(crs) and abs(abs(grid.affine[0, 0]) * size[0] - 360) < 1e-3
    margin = np.array([size[0] if globe else 0, 0])  # the columns of a world map wrap around
    low = np.floor(corners.min(axis=1)).clip(-margin, size + margin).astype(np.int64)
    high = np.ceil(corners.max(axis=1)).clip(-margin, size + margin).astype(np.int64)
    first, last = low.copy(), high.copy()
    seam = (low[:, 0] < 0) | (high[:, 0] > size[0])
    first[seam, 0], last[seam, 0] = 0, size[0]

    areas = np.maximum(measures(corners), 1e-300)
    sums, known, empty = np.zeros((3, count))
    least, most = np.full(count, np.inf), np.full(count, -np.inf)
    for batch in _batches(np.flatnonzero((high > low).all(axis=1)), first, last):
        (left, top), (right, bottom) = first[batch].min(axis=0), last[batch].max(axis=0)
        window = grid.read(slice(top, bottom), slice(left, right))
        for member, pixel, shared in overlaps(corners[batch], low[batch], high[batch]):
            cell, values = batch[member], window[pixel[:, 1] - top, pixel[:, 0] % size[0] - left]
            shares = shared / areas[cell]
            # The largest single-precision numbers stand for no data, declared or not.
            blank = ~(np.abs(values) < 3e38)
            np.add.at(empty, cell[blank], shares[blank])
            keep = ~blank & (shared > 1e-9 * np.minimum(areas[cell], 1))  # more than rounding
            cell, values, shares = cell[keep], values[keep], shares[keep]
            np.add.at(known, cell, shares)
            np.add.at(sums, cell, shares * values)
            np.minimum.at(least, cell, values)
            np.maximum.at(most, cell, values)
    # Rounding must not take a mean out of the data's range: a class 3 stays 3.
    means = np.divide(sums, known, out=np.full(count, np.nan), where=known > 0).clip(least, most)
    outside = 1 - known - empty
    return means, outside * (outside > _SLIVER), empty * (empty > _SLIVER)


def _batches(cells: Indices, low: Indices, high: Indices) -> Iterator[Indices]:
    """Groups of nearby cells, each with a window that fits in memory."""
    if not len(cells):
        return
    extent = high[cells].max(axis=0) - low[cells].min(axis=0)
    if len(cells) == 1 or extent.prod() <= _WINDOW:
        yield cells
        return
    for half in np.array_split(cells[np.argsort(low[cells, extent.argmax()])], 2):
        yield from _batches(half, low, high)


def _from_nearest(means: Floats, corners: Floats, domain: Domain) -> Floats:
    """Give each cell that has no data the value of the nearest cell that has."""
    from scipy.spatial import KDTree

    centres, lacking = np.sort(corners, axis=1).mean(axis=1), np.isnan(means)
    known = np.concatenate(domain.mesh.comm.allgather(np.column_stack([centres, means])[~lacking]))
    known = known[np.lexsort(known.T)]  # so that ties fall the same way on any count of ranks
    means[lacking] = known[KDTree(known[:, :2]).query(centres[lacking])[1], 2]
    return means
