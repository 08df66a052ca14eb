"""Whether a domain's lengths are lengths on the ground, and the key that makes them so."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fempop.arrays import Floats
from fempop.domain.arrays import MeshArrays
from fempop.domain.domain import Domain
from fempop.domain.maps import geography
from fempop.scenario.table import Table

_NOTICEABLE = 0.01
"""An error in length that gets a notice, as it is beyond that of a usual mesh."""
_DISTORTED = 0.05
"""One that gets a warning, as it is twice as great in an area."""
_DIRECTIONS = 16
"""Distortion is greatest at the rim, so it is measured at the furthest node each way."""
_OFFSET = 2
"""Plain domains lie near the origin. One that is so many times its own size away may be degrees."""


def target_crs(table: Table, source: str | None, centred: Callable[[str], str]) -> str | None:
    """The system of the domain. `centred` makes an equal-area one about it, in a given unit."""
    wanted = table.get("reproject", False)
    if wanted is False:
        return centred("km") if geography.is_lonlat(source) else source
    if source is None:
        raise table.error("reproject", 'the domain is not on a map. Give crs = "EPSG:…" too.')
    if wanted is True:
        return centred("km" if geography.is_lonlat(source) else geography.unit(source))
    crs = geography.read_crs(table, key="reproject")
    if crs is None or geography.is_lonlat(crs):
        raise table.error("reproject", 'give true, or a projected system such as "EPSG:3035".')
    return crs


def projection_notice(source: str, crs: str) -> str:
    what = "Longitudes and latitudes" if geography.is_lonlat(source) else "The coordinates"
    return f"{what} were projected: {geography.describe(crs)}."


def on_map(mesh: MeshArrays, table: Table, source: str | None) -> MeshArrays:
    """Place a mesh in its system, and project it if that is in degrees or the table asks."""
    if geography.is_lonlat(source) and (reason := geography.misfit(mesh.points)):
        raise table.error("crs", f"the node {reason}. Give the mesh's own system.")
    crs = target_crs(
        table, source, lambda unit: geography.local_projection(str(source), mesh.points, unit=unit)
    )
    if crs == source or crs is None or source is None:
        return replace(mesh, crs=crs, source_crs=crs)
    if mesh.periodic:
        raise table.error("reproject", "would part the sides that are periodic. Remove one key.")
    points = geography.transform(source, crs, mesh.points)
    if not np.isfinite(points).all():
        raise table.error("crs", "the mesh covers too much of the globe to be projected.")
    placed = replace(mesh, points=points, crs=crs, source_crs=source)
    return placed.noting(projection_notice(source, crs))


def questioned(domain: Domain, table: Table) -> Domain:
    """The domain with a remark if its lengths are not those on the ground. Collective."""
    if domain.mesh.topology.dim != 2:
        return domain
    points = domain.mesh.geometry.x[:, :2]
    angles = 2 * np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS
    mine = [points[(points @ [np.cos(a), np.sin(a)]).argmax()] for a in angles if len(points)]
    rim = np.concatenate(domain.mesh.comm.allgather(np.reshape(mine, (-1, 2))))
    if domain.crs is None:
        text = None if "crs" in table else _degrees_warning(rim, table)
    elif (worst := _distortion(rim, domain.crs)) > _DISTORTED:
        cure = "Set domain.reproject = true for an equal-area map about the domain's centre."
        if "mesh" in table:
            cure = "Project the mesh's coordinates onto a local map first."
        elif domain.crs != domain.source_crs:
            cure = "Use a smaller domain, or name a map that suits it better in domain.reproject."
        text = f"{_lengths(worst)} So do speeds and rates of spread. {cure}"
    else:
        return replace(
            domain, notices=(*domain.notices, *[_lengths(worst)] * (worst > _NOTICEABLE))
        )
    return replace(domain, warnings=(*domain.warnings, *filter(None, [text])))


def _lengths(worst: float) -> str:
    return f"Lengths on this map differ from those on the ground by up to {worst:.0%}."


def _degrees_warning(rim: Floats, table: Table) -> str | None:
    low, high = rim.min(axis=0), rim.max(axis=0)
    if geography.misfit(rim) or np.abs(low + high).max() / 2 < _OFFSET * (high - low).max():
        return None
    cure = 'set domain.crs = "EPSG:4326"' if "file" in table else "give the outline as a file"
    extent = f"x from {low[0]:g} to {high[0]:g}, y from {low[1]:g} to {high[1]:g}"
    return (
        f"The coordinates look like degrees ({extent}), but were used as lengths. If they are "
        f'longitude and latitude, {cure}; if not, set domain.crs = "{geography.PLAIN}".'
    )


def _distortion(points: Floats, crs: str) -> float:
    """The greatest relative error in a short length, in any direction from these points."""
    step = 1e-4 * np.ptp(points, axis=0).max()
    metres = step * geography.system(crs).axis_info[0].unit_conversion_factor
    here, worst = geography.to_lonlat(crs, points), 0.0
    for angle in np.radians(np.arange(0, 180, 22.5)):
        there = geography.to_lonlat(crs, points + step * np.array([np.cos(angle), np.sin(angle)]))
        ground = geography.system("EPSG:4326").get_geod().inv(*here.T, *there.T)[2]
        with np.errstate(all="ignore"):
            worst = max(worst, np.nan_to_num(np.abs(metres / ground - 1), posinf=0).max())
    return float(worst)
