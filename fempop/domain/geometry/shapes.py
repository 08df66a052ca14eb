"""The built-in plane shapes."""

import numbers
from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import NDArray

from fempop.arrays import Floats
from fempop.domain.geometry.figures import (
    Difference,
    Disk,
    Figure,
    Layout,
    Polygons,
    read_ring,
    rectangle,
)
from fempop.scenario.table import Table, is_list

type Named = Mapping[str, NDArray[np.bool_]]


def read_periodic(table: Table, dimension: int) -> tuple[int, ...]:
    value = table.get("periodic", False)
    if isinstance(value, bool):
        return tuple(range(dimension)) if value else ()
    names, axes = list("xy"[:dimension]), set()
    for axis in value if is_list(value) else [value]:
        if isinstance(axis, str) and axis in names:
            axes.add(names.index(axis))
        elif isinstance(axis, numbers.Real) and axis is not True and axis in range(dimension):
            axes.add(int(float(axis)))
        else:
            raise table.error("periodic", f"expected true, false or a list of axes from {names}.")
    return tuple(sorted(axes))


def _outer(midpoints: Floats) -> Named:
    return {"outer": np.ones(len(midpoints), dtype=bool)}


def _box(table: Table, width: float, height: float) -> Layout:
    periodic = read_periodic(table, 2)

    def sides(midpoints: Floats) -> Named:
        x, y = midpoints.T
        nearest = np.argmin([x, width - x, y, height - y], axis=0)
        names = enumerate(["left", "right", "bottom", "top"])
        return {name: nearest == side for side, name in names if side // 2 not in periodic}

    return Layout([rectangle(0, 0, width, height)], sides, periodic=periodic)


def _square(table: Table) -> Layout:
    side = table.number("side", 1.0, above=0)
    return _box(table, side, side)


def _rectangle(table: Table) -> Layout:
    return _box(table, table.number("width", above=0), table.number("height", above=0))


def _holed_square(table: Table) -> Layout:
    side, hole = table.number("side", 1.0, above=0), table.number("hole", 0.5, above=0)
    if hole >= side:
        raise table.error("hole", f"must be less than side, {side:g}, but is {hole:g}.")
    low, high = (side - hole) / 2, (side + hole) / 2
    rings = [rectangle(a, a, b, b).parts[0][0] for a, b in [(0, side), (low, high)]]

    def sides(midpoints: Floats) -> Named:
        inner = np.abs(midpoints - side / 2).max(axis=1) < (side + hole) / 4
        return {"outer": ~inner, "hole": inner}

    return Layout([Polygons([rings])], sides)


def _dumbbell(table: Table) -> Layout:
    side = table.number("side", 1.0, above=0)
    half = table.number("neck_length", 1.0, above=0) / 2
    width = table.number("neck_width", 0.1, above=0)
    rounded = table.text("lobes", "square", ("square", "round")) == "round"
    if width > side or (rounded and width == side):
        raise table.error("neck_width", f"must be less than side, {side:g}, but is {width:g}.")
    low, high, middle = (side - width) / 2, (side + width) / 2, half + side / 2
    parts: list[Figure]
    if rounded:
        left, right = Disk(-middle, side / 2, side / 2), Disk(middle, side / 2, side / 2)
        parts = [left, Difference(rectangle(-middle, low, middle, high), [left, right]), right]
    else:
        parts = [
            rectangle(-half - side, 0, -half, side),
            rectangle(-half, low, half, high),
            rectangle(half, 0, half + side, side),
        ]
    return Layout(parts, _outer, dict(zip(["left_lobe", "neck", "right_lobe"], parts, strict=True)))


def _disk(table: Table) -> Layout:
    return Layout([Disk(0, 0, table.number("radius", 1.0, above=0))], _outer)


def _polygon(table: Table) -> Layout:
    import shapely

    holes = table.get("holes", [])
    if not is_list(holes):
        raise table.error("holes", "expected a list of polygons, each a list of points.")
    rings = [read_ring(table, "points", table.get("points"))]
    rings += [read_ring(table, "holes", hole) for hole in holes]
    outer, *inner = (shapely.Polygon(ring) for ring in rings)
    for number, hole in enumerate(inner, 1):
        if not outer.contains_properly(hole):
            message = f"hole {number} touches or lies outside the polygon. Move it inside."
            raise table.error("holes", message)
        if any(hole.intersects(other) for other in inner[number:]):
            raise table.error("holes", f"hole {number} meets another. Join them or part them.")

    def sides(midpoints: Floats) -> Named:
        lines = shapely.STRtree([shapely.LinearRing(ring) for ring in rings])
        nearest = lines.nearest(shapely.points(midpoints))
        return {f"hole_{n}" if n else "outer": nearest == n for n in range(len(rings))}

    return Layout([Polygons([rings])], sides)


SHAPES: dict[str, tuple[Callable[[Table], Layout], tuple[str, ...]]] = {
    "square": (_square, ("side", "periodic")),
    "rectangle": (_rectangle, ("width", "height", "periodic")),
    "holed_square": (_holed_square, ("side", "hole")),
    "dumbbell": (_dumbbell, ("side", "neck_length", "neck_width", "lobes")),
    "disk": (_disk, ("radius",)),
    "polygon": (_polygon, ("points", "holes")),
}
"""Each shape's plan, and its own keys."""
