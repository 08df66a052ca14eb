"""Regions, boundaries and lines marked on a mesh that exists already."""

from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from fempop.arrays import Floats, Indices
from fempop.domain.arrays import MeshArrays, Remarks, among, exterior, measures
from fempop.domain.domain import Domain
from fempop.domain.geometry.figures import contains
from fempop.domain.geometry.lines import follows, of_kind, read_lines
from fempop.domain.geometry.regions import read_regions, read_spans
from fempop.domain.maps.geography import to_lonlat
from fempop.domain.meshing.distribute import collect, exterior_facets, facet_nodes, owned_cells
from fempop.domain.meshing.pairing import box_of, inner_facets, on_seam, twins
from fempop.domain.names import check_name
from fempop.errors import suggest
from fempop.expressions.evaluate import evaluate
from fempop.parallel import anywhere, on_root, reduce
from fempop.scenario.table import Table

_FOLLOWED = 0.999
"""A mesh follows a line if its edges make up this share of the line's length within it."""


def bounding_box(domain: Domain) -> Floats:
    """The lower and the upper corner. Collective."""
    x, comm = domain.mesh.geometry.x[:, : domain.mesh.topology.dim], domain.mesh.comm
    low = reduce(comm, x.min(axis=0, initial=np.inf), MPI.MIN)
    return np.array([low, reduce(comm, x.max(axis=0, initial=-np.inf), MPI.MAX)])


def describe_box(box: Floats) -> str:
    return " and ".join(f"{n} = {a:g} to {b:g}" for n, a, b in zip("xyz", *box, strict=False))


def mark_regions(domain: Domain, regions: Table) -> Domain:
    """Add regions made of the cells whose centres lie in each figure."""
    if not list(regions):
        return domain
    mesh, dimension = domain.mesh, domain.mesh.topology.dim
    if dimension == 3:
        cure = "Tag its cells in the mesh, or write a parameter as an expression of x, y and z."
        raise regions.error(None, f"figures cannot mark a volume. {cure}")
    centres = mesh.geometry.x[owned_cells(mesh)].mean(axis=1)[:, :dimension]
    box, remarks = bounding_box(domain), Remarks()
    if dimension == 1:
        spans = read_spans(regions, domain.regions)
        inside = {name: ((a < centres) & (centres < b))[:, 0] for name, (a, b) in spans.items()}
    else:
        figures, remarks = on_root(
            mesh.comm,
            lambda: (read_regions(regions, domain.regions, domain.crs, box, remarks), remarks),
        )
        inside = {name: contains(figure, centres) for name, figure in figures.items()}
    for name, chosen in inside.items():
        if not anywhere(mesh.comm, chosen.any()):
            raise regions.error(
                name,
                f"it holds no cell's centre. The mesh lies within {describe_box(box)}."
                " Move or enlarge it.",
            )
    added = {name: np.flatnonzero(chosen).astype(np.int32) for name, chosen in inside.items()}
    remarks.notices.append(
        f"The mesh was not made to follow {', '.join(added)}: a cell is inside if its centre is."
    )
    return replace(
        domain,
        regions={**domain.regions, **added},
        notices=(*domain.notices, *remarks.notices),
        warnings=(*domain.warnings, *remarks.warnings),
    )


def mark_boundaries(domain: Domain, boundaries: Table) -> Domain:
    """Add boundaries made of the facets where a condition holds: midway, or at every corner.

    Midpoints alone would miss a curve, and corners alone would cut every stretch short.
    """
    if not list(boundaries):
        return domain
    mesh, box = domain.mesh, bounding_box(domain)
    facets = exterior_facets(mesh)
    corners = mesh.geometry.x[facet_nodes(mesh, facets)]
    keep = np.ones(len(facets), dtype=bool)
    for axis in domain.periodic:
        for side in box[:, axis]:
            keep &= ~(corners[:, :, axis] == side).all(axis=1)
    facets, corners = facets[keep], corners[keep]
    points = np.concatenate([corners.mean(axis=1, keepdims=True), corners], axis=1)

    place = {name: points[:, :, axis] for axis, name in enumerate("xyz"[: mesh.topology.dim])}
    if domain.crs:
        lonlat = to_lonlat(domain.crs, points[:, :, :2]).reshape(*points.shape[:2], 2)
        place |= {"lon": lonlat[:, :, 0], "lat": lonlat[:, :, 1]}
    named: dict[str, NDArray[np.int32]] = dict(domain.boundaries)
    for name in boundaries:
        check_name(boundaries, name, "boundary", named)
        if not isinstance(boundaries.get(name), str):
            raise boundaries.error(name, 'expected a condition on position, such as "x < 0.01".')
        sides = {other: np.isin(facets, rows)[:, None] * 1.0 for other, rows in named.items()}
        values = {**sides, **boundaries.constants, **place}
        truth = evaluate(boundaries.expression(name, values), values) + np.zeros(points.shape[:2])
        if anywhere(mesh.comm, ((truth != 0) & (truth != 1)).any()):
            message = 'it must be true or false all along the boundary. Compare, as in "x < 0.01".'
            raise boundaries.error(name, message)
        named[name] = facets[(truth[:, 0] == 1) | truth[:, 1:].all(axis=1)]
        if not anywhere(mesh.comm, len(named[name])):
            raise boundaries.error(
                name,
                f"it holds on no part of the boundary, which lies within {describe_box(box)}. "
                "Widen the condition.",
            )
    return replace(domain, boundaries=named)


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

    return replace(domain, lines={**domain.lines, **on_root(domain.mesh.comm, find)})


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
    length = figure.intersection(near).length
    if not len(edges) or measures(mesh.points[edges]).sum() < _FOLLOWED * length:
        raise line.error(
            None,
            "the mesh's inner edges do not run along it. Mesh the domain with this line in it, "
            "as a named curve, or give the domain as a shape or an outline.",
        )
