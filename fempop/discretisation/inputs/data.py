"""Samples the values that are given as data: lists, rasters, tables, stored states and Python
objects."""

from collections.abc import Mapping

import dolfinx
import numpy as np
from numpy.typing import NDArray

from fempop.arrays import Floats
from fempop.discretisation.inputs.series import Series
from fempop.discretisation.inputs.stored import stored_values
from fempop.discretisation.inputs.tabulated import tabulated
from fempop.discretisation.spaces.sites import Sites
from fempop.domain import internals
from fempop.domain.arrays import Remarks
from fempop.domain.integration.integrand import PlaceFunction
from fempop.domain.maps import raster, raster_times
from fempop.parallel import anywhere, on_root, together
from fempop.scenario.table import Table, is_list

_ALIKE = 1e-9
"""Two calls at one place that differ by more than this share differ by more than round-off."""


def sample(
    table: Table, key: str, sites: Sites, remarks: Remarks, compared: bool
) -> tuple[Floats, PlaceFunction | None]:
    """The value at each site, and a function that gives it anywhere else, if there is one.

    It is `compared` if an expression tests it for equality.
    """
    value, space = table.get(key), sites.space
    if isinstance(value, dolfinx.fem.Function):
        return _function(table, key, sites), None
    if is_list(value):
        return space.listed_values(table, key)[sites.dofs], None
    if isinstance(value, Mapping):
        if "state" in value:
            at_nodes, function = stored_values(table.table(key), space)
            return at_nodes[sites.dofs], function
        if "table" in value:
            at_nodes, function = tabulated(table.table(key), space, remarks)
            return at_nodes[sites.dofs], function
        if "raster" not in value:
            kinds = '{ raster = "…" }, { table = "…" } or { state = "…" }'
            raise table.error(key, f"expected a number, an expression, {kinds}.")
        means = raster.read_raster(table.table(key), space.domain, remarks, compared)
        return sites.from_corners(means[:, None]), None
    return _called(table, key, sites)


def _called(table: Table, key: str, sites: Sites) -> tuple[Floats, PlaceFunction | None]:
    """A function that draws random numbers, or returns a stored array, serves the nodes alone."""
    points, comm = sites.space.inner_points()[sites.dofs].T, sites.space.comm

    def function(places: Floats) -> Floats:
        return np.broadcast_to(np.asarray(table.get(key)(places), dtype=float), places.shape[1:])

    with together(comm):
        try:
            values = function(points)
        except Exception as error:
            cure = "It is given coordinates of shape (3, n), and must return n numbers."
            raise table.error(key, f"the function failed: {error!r}. {cure}") from error
    try:
        is_pure = np.allclose(function(points[:, :0:-1]), values[:0:-1], rtol=_ALIKE, atol=0)
    except Exception:
        is_pure = False

    def between_nodes(places: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return function(places)

    return values, None if anywhere(comm, not is_pure) else between_nodes


def changing_map(
    table: Table, key: str, sites: Sites, remarks: Remarks, compared: bool
) -> Series | None:
    """The series that this key gives, if it gives a raster with times."""
    if not isinstance(table.get(key), Mapping) or "raster" not in (given := table.table(key)):
        return None
    given.allow([*raster.KEYS, *raster_times.KEYS])
    slices = on_root(sites.space.comm, lambda: raster_times.read_slices(given))
    if slices is None:
        return None
    remarks.notices += filter(None, [slices.notice])
    return Series(given, slices, sites, remarks, compared)


def _function(table: Table, key: str, sites: Sites) -> NDArray[np.float64]:
    source, space = table.get(key), sites.space
    if source.ufl_shape:
        raise table.error(key, "the Function must be a scalar. Pass one component of it.")
    target = dolfinx.fem.Function(space.broken)
    if internals.same(source.function_space.mesh, space.mesh):
        target.interpolate(source)
    else:
        cells = np.arange(len(space.cell_dofs), dtype=np.int32)
        # Two meshes of one curved domain differ by a little at the boundary.
        padding = 1e-2 * float(np.max(space.upper - space.lower))
        links = dolfinx.fem.create_interpolation_data(
            space.broken, source.function_space, cells, padding
        )
        one = dolfinx.fem.Function(source.function_space)
        one.interpolate(lambda x: np.ones(x.shape[1]))
        target.interpolate_nonmatching(one, cells, links)
        with together(space.comm):
            if np.any(target.x.array[space.broken.dofmap.list[cells]] < 0.5):
                raise table.error(key, "the Function's mesh does not cover this domain.")
        target.interpolate_nonmatching(source, cells, links)
    values = target.x.array[space.broken.dofmap.list[: len(space.cell_dofs)]]
    # Interpolation leaves round-off of either sign where a Function is zero.
    values[np.abs(values) < 1e-13 * np.abs(values).max(axis=1, keepdims=True, initial=0)] = 0
    return sites.from_corners(values)
