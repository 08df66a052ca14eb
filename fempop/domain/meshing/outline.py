"""A coast or a boundary from a GIS, meshed."""

import functools
from dataclasses import replace

import numpy as np
import shapely

from fempop.arrays import Floats
from fempop.domain.arrays import MeshArrays, Remarks
from fempop.domain.formats import reading
from fempop.domain.formats.features import read_outline
from fempop.domain.geometry.figures import Figure, Layout, Union, from_shapely, to_shapely
from fempop.domain.geometry.lines import read_lines, to_the_coast
from fempop.domain.geometry.regions import read_regions
from fempop.domain.geometry.shapes import Named
from fempop.domain.geometry.simplify import simplify
from fempop.domain.maps.placement import projection_notice, target_crs
from fempop.domain.maps.projection import centred_projection, project
from fempop.domain.meshing.mesher import mesh_plan
from fempop.domain.meshing.sizing import read_sizing
from fempop.scenario.limits import Limits
from fempop.scenario.table import Table


def mesh_outline(table: Table, limits: Limits, scale: float | None) -> MeshArrays:
    remarks = Remarks()
    outline = read_outline(table, remarks)
    with reading(table, "file"):
        centred = functools.partial(centred_projection, outline.polygons, str(outline.crs))
        if (crs := target_crs(table, outline.crs, centred)) != outline.crs:
            remarks.notices.append(projection_notice(str(outline.crs), str(crs)))
        whole = project(outline.polygons, outline.crs, crs, "The outline", remarks)

    sizing = read_sizing(table, limits, whole.area, 2, scale)
    given = table.table("regions")
    figures = read_regions(given, (), crs, np.reshape(whole.bounds, (2, 2)), remarks)
    # Regions from files may share the coast, so they are simplified along with it.
    mapped = {
        name: to_shapely(figure) for name, figure in figures.items() if "file" in given.table(name)
    }
    faces, inside, changes = simplify(whole, mapped, sizing.size, scale)
    bodies: list[Figure] = [from_shapely(face) for face in faces]
    regions: dict[str, Figure | Union] = dict(figures)
    for name, chosen in zip(mapped, inside.T, strict=True):
        regions[name] = Union([bodies[index] for index in np.flatnonzero(chosen)])

    parts = shapely.get_parts(shapely.union_all(faces))
    shells = shapely.get_exterior_ring(parts)
    holes = [ring for part in parts for ring in part.interiors]
    if len(parts) > 1:
        changes.append(f"The domain has {len(parts):,} separate parts. Nothing moves between them.")

    def sides(midpoints: Floats) -> Named:
        outer = shapely.STRtree([*shells, *holes]).nearest(shapely.points(midpoints)) < len(shells)
        return {"outer": outer, "holes": ~outer} if holes else {"outer": outer}

    box, land = np.reshape(whole.bounds, (2, 2)), shapely.union_all(parts)
    drawn = read_lines(table.table("lines"), crs, box, remarks, sizing.size)
    lines = {name: to_the_coast(line, whole, land, sizing.size) for name, line in drawn.items()}
    mesh = mesh_plan(Layout(bodies, sides, regions, rugged=True, lines=lines), sizing, table, crs)
    return replace(mesh, crs=crs, source_crs=outline.crs).remarking(remarks).noting(*changes)
