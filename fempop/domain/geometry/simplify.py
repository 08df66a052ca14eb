"""Takes out of an outline, and the regions in it, the detail that the mesh cannot resolve."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

_AREA_ERROR = 0.003
"""Allowed at a mesh size of 1/200 of the extent. A coarser mesh has up to 5 times this."""


class Simplified(NamedTuple):
    faces: Any
    """Polygons that tile the domain, and meet node to node."""
    inside: NDArray[np.bool_]
    """Whether each face is in each region."""
    notices: list[str]


def simplify(
    whole: Any, regions: Mapping[str, Any], size: float, scale: float | None = None
) -> Simplified:
    extent = np.ptp(shapely.get_coordinates(whole), axis=0).max()
    allowed = _AREA_ERROR * np.clip(200 * size / extent, 1, 5)
    if scale is not None:  # it must fall as the other errors of a given accuracy do
        allowed = _AREA_ERROR * scale**2
    grid = 2.0 ** np.floor(np.log2(2e-6 * extent))  # well above the geometry kernel's tolerance

    kept, notices = _drop_specks(whole, size, allowed / 3, list(regions.values()))
    if shapely.minimum_clearance(kept) < grid:
        kept = shapely.set_precision(shapely.set_precision(kept, grid), 0)
    kept, pinches = _open_pinches(kept, max(min(size, extent / 200) / 10, 10 * grid))
    if pinches:
        notices.append(f"The outline touched itself at {_count(pinches, 'point')}, now parted.")
    faces, inside = _tile(kept, list(regions.values()), size, grid)

    exact = np.array([whole.area, *(whole.intersection(r).area for r in regions.values())])
    members = np.column_stack([np.ones(len(faces)), inside])

    def changes(faces: Any) -> NDArray[np.float64]:
        return shapely.area(faces) @ members / np.maximum(exact, 1e-300) - (exact > 0)

    # Keep all the corners that cost no cells, and beyond those as many as the areas need.
    affordable = shapely.length(faces).sum() / size
    best = None
    for tolerance in size * 0.5 * 0.75 ** np.arange(30):
        trial = shapely.coverage_simplify(faces, tolerance)
        if best is not None and _corners(trial) > affordable:
            break
        error = np.abs(changes(trial))
        if (
            error[0] <= allowed
            and (error[1:] <= 3 * allowed).all()
            and shapely.is_valid(trial).all()
        ):
            best = trial
    faces = faces if best is None else best

    change = changes(faces)
    if abs(change[0]) > 1e-6:
        notices.append(
            f"The outline was simplified to {_corners(faces):,} points to suit mesh_size. In all, "
            f"it {'gained' if change[0] > 0 else 'lost'} {100 * abs(change[0]):.2g}% "
            f"of its area of {whole.area:.6g}."
        )
    notices += [
        f"The area of the region {name} changed by {value:+.2%}."
        for name, value in zip(regions, change[1:], strict=True)
        if abs(value) > 0.001
    ]
    return Simplified(faces, inside, notices)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _corners(faces: Any) -> int:
    return int((shapely.get_num_coordinates(shapely.get_rings(faces)) - 1).sum())


def _drop_specks(whole: Any, size: float, share: float, regions: list) -> tuple[Any, list[str]]:
    """Remove the parts and holes smaller than a cell, smallest first, up to a share of the area."""

    def specks(polygons: Any) -> NDArray[np.bool_]:
        areas = shapely.area(polygons)
        order = np.argsort(areas)
        chosen = np.empty(len(areas), dtype=bool)
        chosen[order] = np.cumsum(areas[order]) <= share * whole.area
        return chosen & (areas < 0.4 * size**2)

    parts, notices = shapely.get_parts(whole), []
    small = specks(parts)
    for region in regions:  # an islet may be much of a region
        shares = shapely.area(shapely.intersection(parts, region))
        if shares[small].sum() > share * shares.sum():
            small &= shares == 0
    if small.any():
        notices.append(
            f"Dropped {small.sum():,} of the outline's {len(parts):,} parts as smaller than a "
            f"cell, with an area of {shapely.area(parts[small]).sum():.3g}."
        )
    kept = shapely.MultiPolygon(list(parts[~small]))
    holes = np.array([shapely.Polygon(ring) for part in kept.geoms for ring in part.interiors])
    if len(holes) and (small := specks(holes)).any():
        notices.append(
            f"Filled {small.sum():,} of the outline's {len(holes):,} holes as smaller than a "
            f"cell, with an area of {shapely.area(holes[small]).sum():.3g}."
        )
        kept = shapely.union_all([kept, *holes[small]])
    return kept, notices


def _open_pinches(whole: Any, radius: float) -> tuple[Any, int]:
    """Cut away points where rings touch: nothing passes through a point, but it would a node."""
    rings = shapely.get_rings(shapely.get_parts(whole))
    first, second = shapely.STRtree(rings).query(rings, predicate="intersects")
    pairs = first < second
    touches = shapely.intersection(rings[first[pairs]], rings[second[pairs]])
    points = np.unique(shapely.get_coordinates(touches), axis=0)
    if not len(points):
        return whole, 0
    notches = shapely.buffer(shapely.points(points), radius, quad_segs=1)
    return whole.difference(shapely.union_all(notches)), len(points)


def _tile(whole: Any, regions: list, size: float, grid: float) -> tuple[Any, NDArray[np.bool_]]:
    """Cut the domain along the regions' edges, so that a shared edge is simplified just once."""
    if not regions:
        parts = shapely.get_parts(whole)
        return parts, np.zeros((len(parts), 0), dtype=bool)
    window = shapely.box(*whole.buffer(size, quad_segs=1).bounds)
    clipped = [shapely.get_parts(region.intersection(window)) for region in regions]
    rings = shapely.get_rings(np.concatenate([shapely.get_parts(whole), *clipped]))
    lines = shapely.set_precision(shapely.union_all(rings, grid_size=grid), 0)
    faces = shapely.get_parts(shapely.polygonize(shapely.get_parts(lines)))
    within = shapely.point_on_surface(faces)
    keep = shapely.contains(whole, within)
    faces = faces[keep]
    inside = np.column_stack([shapely.contains(region, within[keep]) for region in regions])

    # A coast drawn twice leaves slivers between the two lines. Each joins its main neighbour.
    areas = shapely.area(faces)
    totals = areas @ inside
    least = totals[totals > 0].min(initial=whole.area)
    sliver = (2 * areas / shapely.length(faces) < size / 20) & (areas < 0.01 * least)
    tree = shapely.STRtree(faces)
    for index in np.flatnonzero(sliver):
        beside = tree.query(faces[index], predicate="intersects")
        beside = beside[~sliver[beside]]
        shared = shapely.length(shapely.intersection(faces[index], faces[beside]))
        if shared.any():
            inside[index] = inside[beside[shared.argmax()]]

    kinds, kind = np.unique(inside, axis=0, return_inverse=True)
    merged = [shapely.union_all(faces[kind == n]) for n in range(len(kinds))]
    parts, owner = shapely.get_parts(merged, return_index=True)
    return parts, kinds[owner]
