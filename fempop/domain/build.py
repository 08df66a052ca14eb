"""From the `[domain]` table to a domain."""

from dataclasses import replace

from mpi4py import MPI

from fempop.domain.arrays import MeshArrays
from fempop.domain.distribute import distribute
from fempop.domain.domain import Domain
from fempop.domain.interval import mesh_interval
from fempop.domain.mesher import mesh_plan
from fempop.domain.regions import read_regions
from fempop.domain.shapes import SHAPES
from fempop.domain.sizing import read_sizing
from fempop.scenario.limits import Limits
from fempop.scenario.table import Table

_MESHED = ("shape", "mesh_size", "refine", "regions", "boundaries")


def build_domain(table: Table, comm: MPI.Comm, limits: Limits) -> Domain:
    """Build or read the domain that `table` describes. Collective."""
    shape = table.text("shape", choices=["interval", *SHAPES, "patches"])
    if shape == "patches":
        from fempop.domain.patches import build_patches

        return build_patches(table, comm)
    return distribute(lambda: _mesh_shape(shape, table, limits), comm)


def _mesh_shape(shape: str, table: Table, limits: Limits) -> MeshArrays:
    if shape == "interval":
        table.allow([*_MESHED, "length", "periodic"])
        return mesh_interval(table, limits)
    read_plan, keys = SHAPES[shape]
    table.allow([*_MESHED, "grading", *keys])
    plan = read_plan(table)
    regions = read_regions(table.table("regions"), plan.regions)
    plan = replace(plan, regions={**plan.regions, **regions})
    return mesh_plan(plan, read_sizing(table, limits, plan.area, 2), table)
