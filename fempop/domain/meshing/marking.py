"""Regions, boundaries and lines marked on a mesh that exists already."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np

from fempop.arrays import Floats, Indices
from fempop.domain.arrays import MeshArrays, Remarks, among, exterior, measures
from fempop.domain.domain import Domain
from fempop.domain.geometry.figures import Figure, contains, rectangle, to_shapely
from fempop.domain.geometry.lines import follows, of_kind, read_lines
from fempop.domain.geometry.regions import read_regions, read_spans
from fempop.domain.meshing.distribute import collect, exterior_facets, facet_nodes, owned_cells
from fempop.domain.meshing.pairing import box_of, inner_facets, on_seam, twins
from fempop.domain.names import check_name
from fempop.domain.parts import (
    FOLLOWED,
    WITHIN,
    cell_parts,
    misfit,
    mostly_within,
    read_conditions,
    shares_of,
)
from fempop.errors import suggest
from fempop.parallel import anywhere, on_root, reduce
from fempop.scenario.table import Table

_ALONG_LINE = 0.999
"""A mesh follows a line if its edges make up this share of the line's length within it."""


def bounding_box(domain: Domain) -> Floats:
    """The lower and the upper corner. Collective."""
    x, comm = domain.mesh.geometry.x[:, : domain.mesh.topology.dim], domain.mesh.comm
    low = reduce(comm, x.min(axis=0, initial=np.inf), MPI.MIN)
    return np.array([low, reduce(comm, x.max(axis=0, initial=-np.inf), MPI.MAX)])


def describe_box(box: Floats) -> str:
    return " and ".join(f"{n} = {a:g} to {b:g}" for n, a, b in zip("xyz", *box, strict=False))


def mark_regions(domain: Domain, regions: Table) -> Domain:
    """Add regions. Each has the cells whose centres lie in it, and its figure if that cuts any."""
    if not list(regions):
        return domain
    import shapely

    mesh, dimension = domain.mesh, domain.mesh.topology.dim
    if dimension == 3:
        cure = "Tag its cells in the mesh, or write a parameter as an expression of x, y and z."
        raise regions.error(None, f"figures cannot mark a volume. {cure}")
    box, remarks, corners = bounding_box(domain), Remarks(), mesh.geometry.x[owned_cells(mesh)]
    figures: Mapping[str, Figure]
    if dimension == 1:
        spans = read_spans(regions, domain.regions)
        figures = {name: rectangle(a, -1, b, 1) for name, (a, b) in spans.items()}
    else:
        figures, remarks = on_root(
            mesh.comm,
            lambda: (read_regions(regions, domain.regions, domain.crs, box, remarks), remarks),
        )
    added, partial, sizes = {}, {}, measures(corners)
    for name, figure in figures.items():
        outline = shapely.make_valid(to_shapely(figure))
        shares = shares_of(cell_parts(name, outline, corners), name, len(corners))
        if not anywhere(mesh.comm, shares.any()):
            message = f"it covers no part of the mesh, which lies within {describe_box(box)}."
            raise regions.error(name, f"{message} Move or enlarge it.")
        inside = contains(figure, corners.mean(axis=1)[:, :2])
        inside = inside if anywhere(mesh.comm, inside.any()) else mostly_within(shares, mesh.comm)
        added[name] = np.flatnonzero(inside).astype(np.int32)
        if misfit(shares, inside, sizes, mesh.comm) > FOLLOWED:
            partial[name] = outline
    if partial:
        remarks.notices.append(
            f"The mesh was not made to follow {', '.join(partial)}: a cell counts by the share of "
            "it that is inside."
        )
    return replace(
        domain,
        regions={**domain.regions, **added},
        figures={**domain.figures, **partial},
        notices=(*domain.notices, *remarks.notices),
        warnings=(*domain.warnings, *remarks.warnings),
    )


def mark_boundaries(domain: Domain, boundaries: Table) -> Domain:
    """Add boundaries. Each has the facets mostly in it, and its condition if that cuts any."""
    if not list(boundaries):
        return domain
    mesh, box, comm = domain.mesh, bounding_box(domain), domain.mesh.comm
    facets = exterior_facets(mesh)
    corners = mesh.geometry.x[facet_nodes(mesh, facets), : mesh.topology.dim]
    keep = np.ones(len(facets), dtype=bool)
    for axis in domain.periodic:
        for side in box[:, axis]:
            keep &= ~(corners[:, :, axis] == side).all(axis=1)
    facets, corners = facets[keep], corners[keep]
    named, partial = dict(domain.boundaries), dict(domain.conditions)
    sides = {name: 1.0 * np.isin(facets, rows) for name, rows in named.items()}
    for name, condition, pieces in read_conditions(boundaries, corners, sides, domain.crs, comm):
        shares = shares_of(pieces, WITHIN, len(facets))
        if not anywhere(comm, shares.any()):
            raise boundaries.error(
                name,
                f"it holds on no part of the boundary, which lies within {describe_box(box)}. "
                "Widen the condition.",
            )
        named[name] = facets[inside := mostly_within(shares, comm)]
        if misfit(shares, inside, measures(corners), comm) > FOLLOWED:
            partial[name] = condition
    return replace(domain, boundaries=named, conditions=partial)


def mark_lines(domain: Domain, lines: Table, is_drawn: bool) -> Domain:
    """Add the lines, but for those that the mesh has if it `is_drawn` with them."""
    if not list(lines):
        return domain
    whole, remarks = collect(domain), Remarks()
    taken = [*domain.boundaries, *(() if is_drawn else domain.lines)]
    for name in lines:
        check_name(lines, name, "boundary", taken)
        taken.append(name)

    def find() -> dict[str, Indices]:
        assert whole is not None
        inner, extent = inner_facets(whole), np.ptp(whole.points, axis=0).max()
        edges = of_kind(lines, whole.dimension, "region")
        found = {name: _region_edge(whole, inner, line) for name, line in edges.items()}
        for name, line in of_kind(lines, whole.dimension, "at").items():
            gaps = np.abs(whole.points[inner[:, 0], 0] - line.number("at"))
            found[name] = inner[gaps <= 2e-9 * extent]
            if not len(found[name]):
                where = describe_box(box_of(whole.points))
                raise line.error(
                    "at", f"is at no inner node of the mesh, which has {where}. Move it."
                )
        if whole.dimension == 2 and not is_drawn:
            drawn = read_lines(lines, domain.crs, box_of(whole.points), remarks)
            for name, figure in drawn.items():
                found[name] = inner[follows(figure, whole.points[inner], extent)]
                _require_followed(whole, figure, found[name], lines.table(name))
        return found

    warnings = [
        f"The mesh does not follow {line.text('region')}, so the line {name} is a staircase of "
        "edges, which is longer than it and lets more through. Mesh the domain with it in."
        for name, line in of_kind(lines, domain.mesh.topology.dim, "region").items()
        if line.text("region") in domain.figures
    ]
    found = {**domain.lines, **on_root(domain.mesh.comm, find)}
    return replace(domain, lines=found, warnings=(*domain.warnings, *warnings))


def _region_edge(mesh: MeshArrays, inner: Indices, line: Table) -> Indices:
    if (name := line.text("region")) not in mesh.regions:
        cure = suggest(name, mesh.regions) if mesh.regions else "Define it in [domain.regions]."
        raise line.error("region", f"the domain has no region '{name}'. {cure}")
    is_edge = among(inner, exterior(mesh.cells[mesh.regions[name]]))
    seam = np.flatnonzero(on_seam(mesh.points, inner, mesh.periodic))
    pairs = seam[twins(mesh.points, inner[seam], mesh.periodic)]
    is_edge[pairs[is_edge[pairs].all(axis=1)]] = False
    if not is_edge.any():
        raise line.error("region", "it has no edge inside the domain. Name a smaller region.")
    return inner[is_edge]


def _require_followed(mesh: MeshArrays, figure: Any, edges: Indices, line: Table) -> None:
    """A staircase of edges beside a line would be longer than it, and let more through."""
    import shapely

    cells = shapely.polygons(mesh.points[mesh.cells])
    near = shapely.union_all(cells[shapely.intersects(figure, cells)])
    walls = mesh.points[exterior(mesh.cells)]
    along_walls = measures(walls[follows(figure, walls, np.ptp(mesh.points, axis=0).max())]).sum()
    length = figure.intersection(near).length - along_walls
    if not len(edges) or measures(mesh.points[edges]).sum() < _ALONG_LINE * length:
        raise line.error(
            None,
            "the mesh's inner edges do not run along it. Mesh the domain with this line in it, "
            "as a named curve, or give the domain as a shape or an outline.",
        )
