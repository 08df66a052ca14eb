"""Narrow and late features, one function for each kind of input.

Each is made strong enough to change a total or a rate by some tenths, however narrow it is.
"""

import math

from . import plans, shapes

_PLACES = {shapes.spot: 3, shapes.plot: 2, shapes.strip: 2, shapes.hedge: 1, shapes.patch: 2}
_ANY_TIME = {"always": 2, "late": 2, "brief": 2, "pulse": 1}
# A narrow sink that acts only briefly takes next to nothing, whatever its rate.
_LASTING = ("always", "late")
_ALWAYS = ("always",)


def _place(draft):
    maker = draft.dice.pick(_PLACES)
    draft.features.append(maker.__name__)
    return maker(draft)


def _scaled(draft, place, times, unit=1):
    """A formula whose mean over the domain and over time is some tenths of the unit."""
    time = shapes.timing(draft, times)
    height = (
        unit * draft.dice.between(0.15, 0.5) * len(draft.squares) / place.measure / time.measure
    )
    return f"{draft.number('H', height)}*{place.formula}{time.formula}"


def source(draft):
    draft.sources += f" + {_scaled(draft, _place(draft), _ANY_TIME)}"


def growth(draft):
    draft.growth += f" + {_scaled(draft, _place(draft), _LASTING)}"


def death(draft):
    draft.growth += f" - {_scaled(draft, _place(draft), _LASTING)}"


def frost(draft):
    """Brief deaths, which are worse in a patch."""
    time, patch = shapes.timing(draft, ("brief", "pulse")), shapes.patch(draft)
    rate = draft.number("H", draft.dice.between(0.3, 0.9) / time.measure)
    draft.growth += f" - {rate}*(1 + {patch.formula}){time.formula}"


def diffusion(draft):
    """A hedge that is as hard to cross as one to ten squares."""
    hedge = shapes.hedge(draft)
    rows = len(plans.PLANS[draft.geometry])
    slow = draft.number("k", hedge.measure / rows / draft.dice.logarithmic(1, 10))
    factor = f"*(1 - (1 - {slow})*{hedge.formula}{shapes.timing(draft, _LASTING).formula})"
    draft.movement["motility" if "motility" in draft.movement else "diffusion"] += factor


def motility(draft):
    """A place where individuals linger, which so holds some tenths of them."""
    slowness = _scaled(draft, _place(draft), _ALWAYS)
    draft.movement["motility"] = f"{draft.movement.pop('diffusion')}/(1 + {slowness})"


def taxis(draft):
    """A road that is shunned, and so is about as hard to cross as a square or two."""
    road = shapes.ridge(draft)
    depth = draft.number("H", math.log(draft.dice.between(1, 4) / road.measure))
    draft.movement["taxis"] = f"-{depth}*D*{road.formula}{shapes.timing(draft, _LASTING).formula}"


def fence(draft):
    """Right across the domain between two squares. In a plane, most get through by a culvert."""
    dice, squares = draft.dice, draft.squares
    i, j = dice.pick([(i, j) for i, j in squares if (i - 1, j) in squares])
    x, speed = draft.length(i), draft.spread * draft.side
    if draft.dimension == 1:
        draft.lines["fence"], gap = {"at": x}, shapes.Shape("1", 1)
    else:
        draft.lines["fence"] = {"points": [[x, draft.length(-1)], [x, draft.length(9)]]}
        gap = shapes.on_wall(draft, plans.Wall((i, j), (i, j + 1)))
    leak = draft.number("k", speed * dice.logarithmic(0.01, 0.1))
    opening = draft.number("H", speed * dice.between(0.2, 1) / gap.measure)
    when = shapes.timing(draft, _LASTING).formula
    draft.boundary["fence"] = {"u": {"permeability": f"{leak} + {opening}*{gap.formula}{when}"}}


def habitat_edge(draft):
    """A preference for a patch or a strip, or a lower motility in it."""
    place = draft.dice.pick((shapes.patch, shapes.strip))(draft, named=True)
    ratio = draft.number("k", min(draft.dice.between(0.5, 2) / place.measure, 20) + 1)
    liking = f"(1 + ({ratio} - 1)*{place.formula})"
    if draft.dice.chance(0.5):
        draft.movement["preference"] = liking
    else:
        draft.movement["motility"] = f"{draft.movement.pop('diffusion')}/{liking}"


def _event(draft, after):
    span = draft.time.get("period") or draft.time["end"]
    time = round(span * draft.dice.between(0.1, 0.55) + 5e-5, 5)  # never at an output or a switch
    timing = {"every": span, "start": time} if "period" in draft.time else {"at": [time]}
    draft.events[f"event{len(draft.events) + 1}"] = {**timing, "set": {"u": after}}


def release(draft):
    _event(draft, f"u + {_scaled(draft, _place(draft), _ALWAYS)}")


def births(draft):
    _event(draft, f"u*(1 + {_scaled(draft, _place(draft), _ALWAYS, unit=2)})")


def cull(draft):
    """Everywhere but in a patch."""
    share = draft.number("H", draft.dice.between(0.6, 0.97))
    _event(draft, f"u*(1 - {share}*(1 - {shapes.patch(draft).formula}))")


def founders(draft):
    draft.initial["u"] = _scaled(draft, _place(draft), _ALWAYS)


def _datum(draft, kind, formula):
    """A condition on a whole wall or on all of them, whose datum is narrow."""
    wall = draft.take_wall()
    place = shapes.on_wall(draft, wall) if draft.dimension == 2 else shapes.Shape("1", 1)
    whole = kind != "dirichlet" and draft.dimension == 2 and "all" not in draft.boundary
    name = "all" if whole else shapes.stretch(draft, wall)
    draft.boundary[name] = {"u": {kind: formula(place)}}


def _door(draft, kind, formula):
    """A condition on a boundary that is named by position, and ends between the nodes."""
    half = draft.dice.logarithmic(0.01, 0.3)
    name = shapes.stretch(draft, draft.take_wall(), half)
    place = shapes.Shape("1", 2 * half if draft.dimension == 2 else 1)
    draft.boundary[name] = {"u": {kind: formula(place)}}


def _inflow(draft):
    return lambda place: _scaled(draft, place, _ANY_TIME, unit=draft.side)


def _leak(draft):
    return lambda place: _scaled(draft, place, _LASTING, unit=1 / (draft.spread * draft.side))


def flux_datum(draft):
    _datum(draft, "flux", _inflow(draft))


def robin_datum(draft):
    _datum(draft, "robin", _leak(draft))


def dirichlet_datum(draft):
    unit = 4 / len(draft.squares)
    _datum(draft, "dirichlet", lambda place: _scaled(draft, place, _LASTING, unit))


def flux_door(draft):
    _door(draft, "flux", _inflow(draft))


def robin_door(draft):
    _door(draft, "robin", _leak(draft))


def lethal_door(draft):
    _door(draft, "dirichlet", lambda place: 0)


def held_door(draft):
    height = draft.number("H", draft.dice.between(2, 4))
    _door(draft, "dirichlet", lambda place: height + shapes.timing(draft, _LASTING).formula)


def drift(draft):
    speed = draft.number("q", draft.spread * draft.side * draft.dice.between(0.2, 0.8))
    draft.movement["velocity"] = [speed, f"0.4*{speed}"][: draft.dimension]


def land_map(draft):
    """A raster with a pixel for each square, for the growth rate or for the diffusion."""
    dice = draft.dice
    rows = [[dice.logarithmic(0.3, 2) for _ in row] for row in plans.PLANS[draft.geometry]]
    file = draft.add_file("land.asc", plans.map_file(rows, draft.side))
    draft.parameters["land"] = {"raster": file, "crs": "none", "classes": False}
    if draft.movement.keys().isdisjoint({"motility", "taxis"}) and dice.chance(0.4):
        draft.movement["diffusion"] += "*land"
    else:
        draft.growth += " + land - 1"


IN_LAND = {growth: 3, death: 3, diffusion: 2, motility: 1, habitat_edge: 1, taxis: 1, fence: 1}
"""With the two below, those that leave zero a steady state."""
IN_WALLS = {robin_datum: 2, robin_door: 2, lethal_door: 3}
IN_TIME = {frost: 2, births: 2, cull: 1}
SOURCES = {source: 4}
INFLOWS = {flux_datum: 2, dirichlet_datum: 2, flux_door: 2, held_door: 1}
# The reference solver cannot take these together. Its drift needs a continuous density, and its
# taxis a uniform diffusion.
CLASHES = [
    *({drift, other} for other in (motility, habitat_edge, fence)),
    *({taxis, other} for other in (diffusion, motility, habitat_edge)),
    {motility, habitat_edge},
]
