"""From the `[domain]` table to a domain."""

from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

from fempop.domain.arrays import MeshArrays, Remarks
from fempop.domain.domain import Domain
from fempop.domain.formats import features
from fempop.domain.geometry.lines import read_lines
from fempop.domain.geometry.regions import read_regions
from fempop.domain.geometry.shapes import SHAPES
from fempop.domain.maps import geography
from fempop.domain.maps.placement import on_map, questioned
from fempop.domain.meshing import adopt
from fempop.domain.meshing.distribute import distribute
from fempop.domain.meshing.files import read_mesh
from fempop.domain.meshing.interval import mesh_interval
from fempop.domain.meshing.marking import mark_boundaries, mark_lines, mark_regions
from fempop.domain.meshing.mesher import mesh_plan
from fempop.domain.meshing.quality import delaunay_notices
from fempop.domain.meshing.sizing import read_sizing
from fempop.errors import suggest
from fempop.parallel import on_root
from fempop.scenario.limits import Limits
from fempop.scenario.table import Table

_SOURCES = ("shape", "file", "mesh")
_COMMON = ("refine", "regions", "boundaries", "lines")
_PLANE = (*_COMMON, "mesh_size", "grading", "crs", "reproject")


def is_meshed_here(table: Table) -> bool:
    """Whether the domain is a shape or an outline, whose mesh can have any size."""
    if "file" in table:
        return str(table.get("file")).lower().endswith(tuple(features.SUFFIXES))
    return table.get("shape", "patches") != "patches"


def build_domain(
    table: Table, comm: MPI.Comm, limits: Limits, scale: float | None = None
) -> Domain:
    """Build or read the domain that `table` describes, at a `scale` as in `read_sizing`.
    Collective."""
    sources = [key for key in _SOURCES if key in table]
    if len(sources) > 1:
        raise table.error(sources[1], f"give either {sources[0]} or {sources[1]}. Remove one.")
    if not sources:
        for key in table:
            if (cure := suggest(key, _SOURCES[:2])).startswith("Did") and key != "side":
                raise table.error(key, f"unknown key '{key}'. {cure}")
        raise table.error(None, 'say what the domain is, with shape = "square" or file = "…".')

    if "mesh" in table:
        table.allow([*adopt.KEYS, *_COMMON, "crs"])
        domain = adopt.adopt_mesh(table, limits)
        crs = _flat_crs(table, domain.mesh.topology.dim)
        domain = mark_regions(replace(domain, crs=crs, source_crs=crs), table.table("regions"))
    elif "file" in table:
        domain = _from_file(table, comm, limits, scale)
    elif (shape := table.text("shape", choices=["interval", *SHAPES, "patches"])) == "patches":
        from fempop.domain.patches import build_patches

        return build_patches(table, comm, limits)
    else:
        domain = distribute(lambda: _mesh_shape(shape, table, limits, scale), comm)
    domain = questioned(mark_boundaries(domain, table.table("boundaries")), table)
    domain = mark_lines(domain, table.table("lines"), is_meshed_here(table))
    return replace(domain, notices=(*domain.notices, *delaunay_notices(domain.mesh)))


def _mesh_shape(shape: str, table: Table, limits: Limits, scale: float | None) -> MeshArrays:
    if shape == "interval":
        table.allow(["shape", *_COMMON, "mesh_size", "length", "periodic"])
        return mesh_interval(table, limits, scale)
    read_plan, keys = SHAPES[shape]
    if "periodic" in table and "periodic" not in keys:
        message = "only an interval, a square or a rectangle can be periodic. Remove this key."
        raise table.error("periodic", message)
    table.allow(["shape", *_PLANE, *keys])
    plan, crs = read_plan(table), _flat_crs(table, 2)
    remarks = Remarks()
    regions = read_regions(table.table("regions"), plan.regions, crs, plan.bounds, remarks)
    sizing = read_sizing(table, limits, plan.area, 2, scale)
    lines = read_lines(table.table("lines"), crs, plan.bounds, remarks, sizing.size)
    mesh = mesh_plan(
        replace(plan, regions={**plan.regions, **regions}, lines=lines), sizing, table, crs
    )
    return on_map(mesh, table, crs).remarking(remarks)


def _flat_crs(table: Table, dimension: int) -> str | None:
    crs = geography.read_crs(table)
    if crs and (dimension != 2 or geography.is_lonlat(crs)):
        raise table.error(
            "crs",
            "this must be a projected system, of a plane domain. For longitudes and latitudes, "
            "give the outline or the mesh as a file.",
        )
    return crs


def _from_file(table: Table, comm: MPI.Comm, limits: Limits, scale: float | None) -> Domain:
    path = on_root(comm, lambda: table.path("file"))
    suffix = path.suffix.lower()
    if suffix in features.SUFFIXES:
        from fempop.domain.meshing.outline import mesh_outline

        table.allow([*features.KEYS, *_PLANE])
        return distribute(lambda: mesh_outline(table, limits, scale), comm)
    scripted = ["parameters"] * (suffix == ".geo")
    table.allow(["file", *_COMMON, "crs", "reproject", "mesh_size", *scripted])
    domain = distribute(lambda: _mesh_file(path, table, limits), comm)
    if suffix != ".geo" and "mesh_size" in table:  # it may come from a scenario that this extends
        notice = (
            f"{path.name} is meshed already, so mesh_size is unused. `refine = 1` halves cells."
        )
        domain = replace(domain, notices=(*domain.notices, notice))
    return mark_regions(domain, table.table("regions"))


def _mesh_file(path: Path, table: Table, limits: Limits) -> MeshArrays:
    mesh = read_mesh(path, table, limits)
    crs = geography.read_crs(table) if mesh.dimension == 2 else _flat_crs(table, mesh.dimension)
    return on_map(mesh, table, crs)
