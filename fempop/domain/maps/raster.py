"""A raster as one value a cell: its exact mean over the cell."""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from fempop.arrays import Floats, Indices
from fempop.domain.arrays import Remarks, measures
from fempop.domain.domain import Domain
from fempop.domain.formats import BadFile, grids, reading
from fempop.domain.formats.grids import PixelGrid, open_grid
from fempop.domain.maps import pixel_values
from fempop.domain.maps.geography import PLAIN, describe, is_lonlat, near, read_crs, transform
from fempop.domain.maps.pixel_values import PixelValues
from fempop.domain.maps.pixels import overlaps
from fempop.domain.meshing.distribute import owned_cells
from fempop.domain.meshing.marking import bounding_box, describe_box
from fempop.parallel import anywhere, reduce, together
from fempop.scenario.table import Table

KEYS = ("raster", "fill", "crs", "counts", *grids.KEYS, *pixel_values.KEYS)
_WINDOW = 4_000_000
"""The most pixels held at once."""
_SLIVER = 1e-3
"""A cell may lack this share of its data, as it does when a raster's edges are rounded."""
_ROUNDED = 0.05
"""A grid goes round the globe if it misses by less than this share of a pixel."""
_MANY = 0.01
"""Losing more than this share of the individuals at the domain's edge gets a warning."""


def read_raster(
    table: Table, domain: Domain, remarks: Remarks | None = None, compared: bool = False
) -> NDArray[np.float64]:
    """The value in each of this rank's own cells. Collective.

    It is `compared` if an expression tests it for equality, as one would a class.
    """
    table.allow(KEYS)
    remarks = Remarks() if remarks is None else remarks
    mesh = domain.mesh
    if domain.patches or mesh.topology.dim != 2:
        raise table.error("raster", "a raster needs a plane domain. Use an expression instead.")
    nearest = table.get("fill", None) == "nearest"
    fill = None if nearest else table.number("fill", None)
    counts = table.flag("counts", False)
    corners = mesh.geometry.x[:, :2][owned_cells(mesh)]
    box = bounding_box(domain)

    with together(mesh.comm), reading(table, "raster") as path, open_grid(path, table) as grid:
        crs = _source_crs(table, grid, domain)
        values, pixels = PixelValues(table, grid), _in_pixels(corners, grid, domain.crs, crs)
        means, outside, empty, touched = _average(grid, values, pixels, crs, counts)
    values.question(mesh.comm, path.name, compared, remarks)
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
        means = np.where(np.isnan(means), fill, means * (1 - missing) + fill * missing)
    elif counts and nearest:
        raise table.error("fill", "would count the nearest individuals again. Give a number.")
    elif uncovered or blank:
        means = _from_nearest(means, corners, domain)
    if not counts:
        return means
    _question_counts(table, mesh.comm, touched, remarks)
    return means * measures(pixels) / areas


def _question_counts(table: Table, comm: MPI.Comm, touched: Floats, remarks: Remarks) -> None:
    """`touched` has a row for each piece of a pixel: its number, its count and its share."""
    numbers, counts, shares = np.concatenate(comm.allgather(_merged(touched))).T
    whole = counts[np.unique(numbers, return_index=True)[1]].sum()
    if (lost := whole - counts @ shares) > _SLIVER * whole:
        (remarks.warnings if lost > _MANY * whole else remarks.notices).append(
            f"{table.where('counts')}: of the {whole:.6g} individuals in the pixels that the "
            f"domain touches, {lost:.3g} are left out with the parts of pixels beyond its edge. "
            "If they all belong, widen the domain or use finer pixels."
        )


def _merged(touched: Floats) -> Floats:
    _, first, which = np.unique(touched[:, 0], return_index=True, return_inverse=True)
    return np.column_stack([touched[first, :2], np.bincount(which, touched[:, 2], len(first))])


def _percent(share: float) -> str:
    return (
        "over 99.9%"
        if share > 0.999
        else f"{share:.1%}"
        if share > 0.001
        else f"{100 * share:.1g}%"
    )


def _source_crs(table: Table, grid: PixelGrid, domain: Domain) -> str | None:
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


def _in_pixels(corners: Floats, grid: PixelGrid, own: str | None, crs: str | None) -> Floats:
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


def _average(
    grid: PixelGrid, decode: PixelValues, corners: Floats, crs: str | None, counts: bool
) -> tuple[Floats, Floats, Floats, Floats]:
    """Each cell's mean of the data, and its shares that are off the grid and without data.

    With `counts`, the last item lists the occupied pixels, as `_question_counts` takes them.
    """
    size, count, touched = np.array(grid.shape[::-1]), len(corners), [np.zeros((0, 3))]
    turn = 360 / (abs(grid.affine[0, 0]) or 1e-300)
    globe = is_lonlat(crs) and abs(turn - round(turn)) < _ROUNDED and size[0] >= round(turn)
    size[0] = round(turn) if globe else size[0]  # any more columns repeat the first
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
            real = shared > 1e-9 * np.minimum(areas[batch[member]], 1)  # more than rounding
            cell, (column, row), shared = batch[member[real]], pixel[real].T, shared[real]
            values = decode(window[row - top, column % size[0] - left])
            shares, blank = shared / areas[cell], np.isnan(values)
            np.add.at(empty, cell[blank], shares[blank])
            if counts:
                numbers = row * size[0] + column % size[0]
                touched.append(_merged(np.column_stack([numbers, values, shared])[values > 0]))
            cell, values, shares = cell[~blank], values[~blank], shares[~blank]
            np.add.at(known, cell, shares)
            np.add.at(sums, cell, shares * values)
            np.minimum.at(least, cell, values)
            np.maximum.at(most, cell, values)
    # Rounding must not take a mean out of the data's range: a class 3 stays 3.
    means = np.divide(sums, known, out=np.full(count, np.nan), where=known > 0).clip(least, most)
    outside = 1 - known - empty
    return means, outside * (outside > _SLIVER), empty * (empty > _SLIVER), np.concatenate(touched)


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
