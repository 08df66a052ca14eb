"""One function for each kind of question. It gives the study, with the study's arguments."""

import math

from ..dice import rounded
from . import features, plans
from .features import IN_LAND, IN_TIME, IN_WALLS, INFLOWS, SOURCES

_OUTPUTS = 3
# Added to an output time, so that it is never that of a switch or an event.
_ASIDE = 3e-5
# Fitted parameters may range this many times either way from the truth.
_BOUNDS = 4
# A search starts at this multiple of the truth.
_FIRST_GUESS = 1.3


def _add(draft, *groups):
    """One feature, or two of different kinds; and perhaps a drift or a map."""
    dice = draft.dice
    kinds = {kind: weight for group in groups for kind, weight in group.items()}
    if draft.geometry == "ring":
        kinds = {k: weight for k, weight in kinds.items() if k not in IN_WALLS | INFLOWS}
    chosen = list(dict.fromkeys(dice.pick(kinds) for _ in range(dice.pick((1, 2, 2)))))
    if dice.chance(0.15):
        chosen.append(features.drift)
    if draft.dimension == 2 and dice.chance(0.15):
        chosen.append(features.land_map)
    for number, kind in enumerate(chosen):
        if any({kind, earlier} in features.CLASHES for earlier in chosen[:number]):
            continue
        draft.features.append(kind.__name__.replace("_", " "))
        kind(draft)


def _slope(draft):
    """A wave over the domain's width, so that there are gradients for a hedge to act on."""
    halves = 2 if draft.periodic else 1
    width = draft.length(len(plans.PLANS[draft.geometry][0]))
    return draft.define("slope", f"cos({draft.number('k', halves * math.pi / width)}*x)")


def _logistic(draft, start, rival=0.0):
    """Growth that is better on the left; with this chance, a rival too."""
    crowding, slope = "u", _slope(draft)
    draft.initial.setdefault("u", f"{draft.number('n', start)}*(1.1 + {slope})")
    if draft.dice.chance(rival):
        draft.features.append("rival")
        crowding = "u - 0.3*v"
        draft.others["v"] = {"reaction": "v*(1.2 - v - 0.4*u)", "diffusion": "0.5*D"}
        draft.initial["v"] = 0.6
    growth = f"r + 0.7*{slope}{draft.growth}"
    draft.movement["reaction"] = f"u*({growth} - {crowding}){draft.sources}"


def _timed(draft):
    end = draft.dice.between(1, 2)
    outputs = [round(round(end * n / _OUTPUTS, 2) + _ASIDE, 5) for n in range(1, _OUTPUTS)]
    draft.time = {"end": end, "outputs": [*outputs, end]}


def run(draft):
    _timed(draft)
    draft.parameters["r"] = draft.dice.between(-0.5, 1)
    releases = {features.release: 3, features.founders: 4}
    _add(draft, IN_LAND, IN_WALLS, IN_TIME, SOURCES, INFLOWS, releases)
    _logistic(draft, draft.dice.logarithmic(0.05, 0.5), rival=0.15)
    return "run", {}


def steady(draft):
    _add(draft, IN_LAND, IN_WALLS, SOURCES, INFLOWS)
    if draft.sources or any(kind.__name__.replace("_", " ") in draft.features for kind in INFLOWS):
        draft.parameters["r"] = draft.dice.between(-1.5, 0.5)  # so that what comes in matters
    _logistic(draft, 1, rival=0.15)
    return "steady", {}


def stability(draft):
    kind = draft.dice.pick({"zero": 3, "steady": 2, "invader": 1})
    _add(draft, IN_LAND, IN_WALLS, *(SOURCES, INFLOWS) * (kind != "zero"))
    _logistic(draft, 1, rival=kind == "invader")
    if kind == "invader":
        return "stability", {"invader": "v", "count": 1}
    if kind == "zero" and draft.dice.chance(0.25):
        return "threshold", {"parameter": "r", "between": [-2, 3], "at": "zero"}
    return "stability", {"at": kind, "count": 2}


def seasons(draft):
    draft.time = {"period": draft.dice.pick((1, 1.5, 2))}
    if draft.dice.chance(0.5):
        _add(draft, IN_LAND, IN_WALLS, IN_TIME, IN_TIME)
        question = "stability", {"at": "zero", "count": 1}
    else:
        _add(draft, IN_LAND, IN_WALLS, IN_TIME, SOURCES, INFLOWS, {features.release: 3})
        question = "steady", {}
    draft.growth += f" + sin(2*pi*t/{draft.define('t', draft.time['period'])})"
    _logistic(draft, 1)
    return question


def wave(draft):
    if draft.dice.chance(0.4):
        draft.time = {"period": 1}
    _add(draft, IN_LAND, IN_TIME if draft.time else {})
    _logistic(draft, 0)
    draft.initial["u"] = 0
    return "wave", {"invader": "u"}


def cycle(draft):
    """The Brusselator, whose period hangs on the mean supply and the mean loss of u."""
    del draft.parameters["r"]
    _add(draft, {features.death: 1, features.robin_datum: 1}, SOURCES, {features.flux_door: 2})
    supply, rate = draft.number("a", draft.dice.between(0.6, 0.8)), draft.number("b", 2.9)
    kinetics = f"{supply} + u*(u*v - 1 - {rate}{draft.growth}){draft.sources}"
    draft.movement["reaction"] = kinetics
    draft.others["v"] = {"reaction": f"u*({rate} - u*v)", "diffusion": "D"}
    draft.initial = {"u": 0.5, "v": 4}
    return "cycle", {"count": 1}


def continuation(draft):
    """To a branch point, to a fold of an Allee effect, or along a branch with neither."""
    kind = draft.dice.pick(("branch", "fold", "end"))
    draft.features.append(kind)
    arguments = {"parameter": "r", "to": 3, "at": "steady", "switch": False}
    _add(draft, IN_LAND, IN_WALLS, *(SOURCES, INFLOWS) * (kind == "end"))
    if kind == "fold":
        draft.parameters["m"] = draft.parameters.pop("r") / 2
        draft.movement["reaction"] = f"u*(12*u*(1 - u) - m{draft.growth})"
        draft.initial["u"] = 1
        return "continuation", arguments | {"parameter": "m", "to": 4.5}
    _logistic(draft, 1)
    if kind == "branch":
        draft.parameters["r"] = -2
        arguments["at"] = "zero"
    return "continuation", arguments


def fit(draft):
    """The reference solver supplies the observations. The truth is in the middle of the bounds."""
    _timed(draft)
    releases = {features.release: 3, features.founders: 4}
    _add(draft, IN_LAND, IN_WALLS, IN_TIME, SOURCES, INFLOWS, releases)
    _logistic(draft, 0.2)
    truth = draft.parameters["r"]
    draft.parameters["r"] = rounded(_FIRST_GUESS * truth)
    draft.tables["fit"] = {"r": [truth / _BOUNDS, truth * _BOUNDS]}
    return "fit", {"starts": 1, "draws": 0}
