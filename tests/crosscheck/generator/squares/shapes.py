"""Where and when a feature acts. Lengths are in squares."""

import math
from typing import NamedTuple

from . import plans

# Half the width of a narrow feature. fempop's cells are 0.1 to 0.3 wide.
_NARROW = (0.006, 0.04)
# The reference's cells at the edge of a wide patch.
_EDGE_CELL = 0.08
# Those at the end of a door, as a share of its half width. The density has a square root there.
_DOOR_CELL = 0.02
# The error from that root is of first order, so a wide door needs small cells too. In squares.
_WIDEST_DOOR_CELL = 0.002
# Those where a condition ends at an inner corner. The density has a cube root there.
_CORNER_DOOR_CELL = 1e-4
# A Gaussian is nothing beyond this many widths.
_REACH = 4


class Shape(NamedTuple):
    formula: str
    measure: float
    """Its integral over space, or the weight that it has in a run."""


def _inside(draft, square, margin=0.2):
    return [corner + draft.dice.between(margin, 1 - margin) for corner in square][: draft.dimension]


def _box(draft, centres, halves, named, cell):
    """An axis whose half width is None is not bounded."""
    spans = {axis: (c, h) for axis, (c, h) in enumerate(zip(centres, halves, strict=False)) if h}
    for axis, (centre, half) in spans.items():
        draft.mark(axis, centre - half, cell)
        draft.mark(axis, centre + half, cell)
    measure = math.prod(2 * half for _, half in spans.values())
    if named:
        bounds = [spans.get(axis, (0, 9)) for axis in range(draft.dimension)]
        corners = [draft.length(c + sign * h) for sign in (-1, 1) for c, h in bounds]
        name = f"area{len(draft.regions) + 1}"
        draft.regions[name] = {"interval" if draft.dimension == 1 else "rectangle": corners}
        draft.features.append("region")
        return Shape(name, measure)
    formula = "*".join(
        f"(abs({'xy'[axis]} - {draft.define('c', draft.length(centre))})"
        f" < {draft.define('w', draft.length(half))})"
        for axis, (centre, half) in spans.items()
    )
    return Shape(formula if draft.dice.chance(0.3) else draft.define("box", formula), measure)


def _gaussian(draft, centres, width):
    for axis, centre in enumerate(centres):
        draft.mark(axis, centre, width / 2)
    w = draft.define("w", draft.length(width))
    squares = [
        f"(({axis} - {draft.define('c', draft.length(centre))})/{w})^2"
        for axis, centre in zip("xy", centres, strict=False)
    ]
    return draft.define("spot", f"exp(-{' - '.join(squares)})")


def spot(draft):
    width, centres = (
        draft.dice.logarithmic(*_NARROW),
        _inside(draft, draft.dice.pick(draft.squares)),
    )
    return Shape(_gaussian(draft, centres, width), (math.sqrt(math.pi) * width) ** draft.dimension)


def ridge(draft):
    """A Gaussian in x, right across the domain. Its measure is its width."""
    width, centres = (
        draft.dice.logarithmic(*_NARROW),
        _inside(draft, draft.dice.pick(draft.squares)),
    )
    return Shape(_gaussian(draft, centres[:1], width), math.sqrt(math.pi) * width)


def plot(draft):
    half, centres = draft.dice.logarithmic(*_NARROW), _inside(draft, draft.dice.pick(draft.squares))
    return _box(draft, centres, (half, half), draft.dice.chance(0.3), half)


def strip(draft, named=None):
    """Narrow along one axis. Along the other, it ends in the open."""
    dice = draft.dice
    halves = [dice.logarithmic(*_NARROW), dice.between(0.2, 0.4)]
    order = -1 if draft.dimension == 2 and dice.chance(0.5) else 1
    centres = _inside(draft, dice.pick(draft.squares), margin=0.41)
    named = dice.chance(0.3) if named is None else named
    return _box(draft, centres, halves[::order], named, halves[0])


def hedge(draft):
    """Narrow in x, and right across the domain."""
    half, centres = draft.dice.logarithmic(*_NARROW), _inside(draft, draft.dice.pick(draft.squares))
    shape = _box(draft, centres, (half, None), draft.dice.chance(0.3), 2 * half)
    return shape._replace(
        measure=shape.measure * sum(i == int(centres[0]) for i, _ in draft.squares)
    )


def patch(draft, named=None):
    """A few cells wide, so that what matters is where its edges cut them."""
    dice = draft.dice
    centres = _inside(draft, dice.pick(draft.squares), margin=0.41)
    halves = [dice.between(0.15, 0.4) for _ in centres]
    return _box(draft, centres, halves, dice.chance(0.8) if named is None else named, _EDGE_CELL)


def on_wall(draft, wall):
    """A narrow peak or step on this wall, for a boundary datum."""
    dice = draft.dice
    width, centres = dice.logarithmic(*_NARROW), list(wall.low)
    centres[wall.axis] += dice.between(0.2, 0.8)
    if dice.chance(0.5):
        return Shape(_gaussian(draft, centres, width), math.sqrt(math.pi) * width)
    return Shape(_box(draft, centres, (width, width), False, width / 2).formula, 2 * width)


def stretch(draft, wall, half=None):
    """The name of a boundary, by position: a door of this half width, or else the whole wall."""
    across, tolerance = 1 - wall.axis, draft.length(1e-6)
    condition = f"abs({'xy'[across]} - {draft.length(wall.low[across])}) < {tolerance}"
    if draft.dimension == 2:
        for corner in plans.inward_corners(draft.squares):
            if corner in wall and not half:
                draft.mark(0, corner[0], _CORNER_DOOR_CELL)
                draft.mark(1, corner[1], _CORNER_DOOR_CELL)
        centre = wall.low[wall.axis] + (draft.dice.between(0.35, 0.65) if half else 0.5)
        half = half or 0.5
        along = f"abs({'xy'[wall.axis]} - {draft.length(centre)}) < {draft.length(half)}"
        condition = f"({condition}) and ({along})"
        cell = min(_DOOR_CELL * half, _WIDEST_DOOR_CELL)
        for end in (centre - half, centre + half):
            draft.mark(wall.axis, end, cell)
        draft.mark(across, wall.low[across], cell)
    name = f"gate{len(draft.boundaries) + 1}"
    draft.boundaries[name] = condition
    return name


def timing(draft, kinds):
    """A factor that switches a feature on. Its measure is about its mean over a unit of time."""
    dice, period = draft.dice, draft.time.get("period")
    kind = dice.pick(kinds) if draft.time else "always"
    if kind == "always":
        return Shape("", 1)
    draft.features.append(kind)
    span, clock = period or draft.time["end"], f"mod(t, {period})" if period else "t"
    start = round(span * dice.between(0.1, 0.55), 4)
    first = draft.define("t", start)
    if kind == "late":
        draft.switches.append(start)
        formula, measure = f"({clock} > {first})", 0.7
    elif kind == "brief":
        measure = dice.logarithmic(0.004, 0.05)
        draft.switches += [start, stop := round(start + measure, 7)]
        formula = f"({clock} > {first})*({clock} < {draft.define('t', stop)})"
    else:
        width = dice.logarithmic(0.003, 0.02)
        draft.switches += [start - _REACH * width, start + _REACH * width]
        formula = f"exp(-(({clock} - {first})/{draft.define('t', width)})^2)"
        measure = math.sqrt(math.pi) * width
    return Shape(f"*{formula if dice.chance(0.3) else draft.define('when', formula)}", measure)
