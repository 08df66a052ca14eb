"""Makes polygons of the runs of points in a table, and refuses points that are no outline."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely

from fempop.arrays import Floats
from fempop.domain.formats import BadFile

_FEW_CROSSINGS = 3
"""A ring drawn by hand may cross itself so often."""
_CROSSINGS_PER_POINT = 0.1
"""Scattered points cross more often than this, for each point."""
_STRIDE = 1.5
"""A list goes on across a blank line by no more than this times its longest step elsewhere."""
_MOST_CHECKED = 2000
"""Crossings are counted among this many edges, since a cloud has as many as their square."""


def part_at_blanks(points: Floats, starts: Sequence[int], lines: Sequence[int]) -> list[Floats]:
    """The rings of a list that has blank lines before these points, on these `lines` of the file.

    A blank line may also be a stray one, in a list that simply goes on.
    """
    runs = np.split(points, starts)
    if not starts or any(len(np.unique(run, axis=0)) < 3 for run in runs):
        return _at_closures(points)
    if (apart := are_apart(runs)) is not None:
        return runs if apart else _at_closures(points)
    if not shapely.Polygon(points).is_valid and all(shapely.Polygon(r).is_valid for r in runs):
        return runs
    raise BadFile(
        f"the blank line before line {lines[starts[0]]} may or may not start another ring. If it "
        "does, end each ring with its first point again; if not, remove the blank line."
    )


def are_apart(runs: Sequence[Floats]) -> bool | None:
    """Whether each run of points closes on itself, or leads on to the next; None if in doubt."""
    closings = np.array([np.hypot(*(run[-1] - run[0])) for run in runs])
    jumps = np.array([np.hypot(*(b[0] - a[-1])) for a, b in itertools.pairwise([*runs, runs[0]])])
    stride = max(np.hypot(*np.diff(run, axis=0).T).max() for run in runs)
    if not closings.any() or (closings < jumps).all():
        return True
    if jumps[-1] == 0 or ((jumps <= _STRIDE * stride) & (jumps < closings)).all():
        return False
    return None


def _at_closures(points: Floats) -> list[Floats]:
    """A ring that has come back to its first point has ended, if all the rest is rings too."""
    rings, start = [], 0
    while start < len(points):
        returns = np.flatnonzero((points[start + 3 :] == points[start]).all(axis=1))
        if not len(returns):
            return [points]
        rings.append(points[start : (start := start + returns[0] + 4)])
    return rings


def polygons_of(features: Sequence[Sequence[Floats]]) -> list[Any]:
    """For each feature, a figure of its rings, in which a ring inside another is a hole."""
    figures = []
    for rings in features:
        for ring in rings:
            _refuse_cloud(ring)
        plain = np.array([shapely.Polygon(ring) for ring in rings])
        valid = shapely.make_valid(plain)
        inner, outer = shapely.STRtree(valid).query(valid, predicate="within")
        strict = shapely.area(valid[inner]) < shapely.area(valid[outer])
        inner, outer = inner[strict], outer[strict]
        depths = np.bincount(inner, minlength=len(rings))
        parts = [
            shapely.Polygon(rings[n], [rings[m] for m in inner[outer == n] if depths[m] == d + 1])
            for n, d in enumerate(depths)
            if d % 2 == 0
        ]
        figures.append(shapely.MultiPolygon(parts))
    return figures


def _refuse_cloud(ring: Floats) -> None:
    if len(np.unique(ring, axis=0)) < 3:
        raise BadFile("a ring needs at least three different points. Check that it is whole.")
    ring = ring[(ring != np.roll(ring, -1, axis=0)).any(axis=1)]
    edges = shapely.linestrings(np.stack([ring, np.roll(ring, -1, axis=0)], axis=1))
    longest = edges[np.argsort(-shapely.length(edges), kind="stable")[:_MOST_CHECKED]]
    crossings = shapely.STRtree(longest).query(longest, predicate="crosses").shape[1] // 2
    if crossings > max(_FEW_CROSSINGS, _CROSSINGS_PER_POINT * len(longest)):
        raise BadFile(
            f"joined in order, its {len(ring):,} points cross their own path {crossings:,} times, "
            "so they are no ring. If they are sightings, draw an outline round them in a GIS."
        )
