"""Finer cells toward re-entrant corners, necks and the edges of regions.

Near a corner of angle ω a solution varies as r^(π/ω). Cells of size h·√(r/R) restore the second
order for every ω below 2π. The reach R is fixed by the domain, so all sizes scale with h.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import shapely

from fempop.arrays import Floats
from fempop.domain.geometry.figures import Layout, to_shapely

_REENTRANT = np.radians(20)
"""A boundary that turns outward by less than this is smooth enough."""


def grade(gmsh: Any, plan: Layout, scaled: Callable[[Any], Floats], size: float) -> list[int]:
    """Add size fields to the current model, whose coordinates `scaled` gives, and list them."""
    model, field = gmsh.model, gmsh.model.mesh.field
    whole = shapely.union_all(
        [shapely.transform(to_shapely(b), scaled) for b in plan.bodies], grid_size=1e-9
    )
    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(whole)))
    reach = 0.25 * whole.area**0.5
    fields = []

    def add(formula: str, points: Any = (), curves: Any = ()) -> None:
        if not len(points) and not len(curves):
            return
        distance, sized = field.add("Distance"), field.add("MathEval")
        field.setNumbers(distance, "PointsList", [model.occ.addPoint(x, y, 0) for x, y in points])
        field.setNumbers(distance, "CurvesList", curves)
        field.setNumber(distance, "Sampling", 200 if len(curves) < 100 else 10)
        field.setString(
            sized, "F", f"{size:.17f} * " + formula.replace("R", f"F{distance}/{reach:.17f}")
        )
        fields.append(sized)

    add(f"sqrt(max(R, {(size / reach) ** 2:.17f}))", points=_corners(rings))
    middles, widths = _necks(rings, reach)
    levels = np.round(np.log2(reach / widths)).clip(1, 6)
    for level in np.unique(levels):
        add(f"sqrt(max(R, {2.0**-level:.17f}))", points=middles[levels == level])
    inner = [tag for _, tag in model.getEntities(1) if len(model.getAdjacencies(1, tag)[0]) == 2]
    add("(0.5 + R)", curves=inner)
    model.occ.synchronize()
    return fields


def _corners(rings: Any) -> Floats:
    found = []
    for ring in rings:
        points = shapely.get_coordinates(ring)
        steps = np.diff(points @ [1, 1j])
        found.append(points[:-1][np.angle(steps * np.roll(steps, 1).conj()) < -_REENTRANT])
    return np.concatenate(found)


def _necks(rings: Any, reach: float) -> tuple[Floats, Floats]:
    """Points midway between facing walls that are closer than `reach`, and the widths there."""
    pieces = [shapely.get_coordinates(shapely.segmentize(ring, reach / 50)) for ring in rings]
    starts = np.concatenate([piece[:-1] for piece in pieces])
    steps = np.concatenate([np.diff(piece, axis=0) for piece in pieces])
    inward = steps[:, ::-1] * [-1, 1] / np.linalg.norm(steps, axis=1, keepdims=True)
    feet = starts + steps / 2
    walls = shapely.linestrings(np.stack([starts, starts + steps], axis=1))
    rays = shapely.linestrings(np.stack([feet, feet + 0.7 * reach * inward], axis=1))
    ray, wall = shapely.STRtree(walls).query(rays, predicate="intersects")
    cosine = (inward[ray] * inward[wall]).sum(axis=1)
    ray, wall, cosine = (values[cosine < -0.8] for values in (ray, wall, cosine))
    widths = np.maximum(((starts[wall] - feet[ray]) * inward[wall]).sum(axis=1) / cosine, 1e-12)
    return feet[ray] + inward[ray] * widths[:, None] / 2, widths
