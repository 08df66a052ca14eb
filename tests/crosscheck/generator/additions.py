"""Mechanisms that are added to a finished draft. Each kind has seeds of its own."""

from .draft import DIVISIONS
from .mechanisms import kernel


def _diffusing(draft):
    """Leaves u with plain diffusion and any drift, and gives its coefficient."""
    terms = draft.species["u"]
    if "diffusion" not in terms:
        terms["diffusion"] = terms.pop("motility")
    return terms


def _ignoring_u(draft):
    """The reference has no rule for a taxis up a density that jumps."""
    for terms in draft.species.values():
        if str(terms.get("taxis")).endswith("*u"):
            del terms["taxis"]


def edge(draft):
    """A jump in preference, motility or taxis at the edge of a region; or a graded preference."""
    dice, terms = draft.dice, draft.species["u"]
    _ignoring_u(draft)
    kind = dice.pick(["preference", "preference", "graded", "motility", "taxis"])
    ratio = draft.number("k", dice.logarithmic(0.25, 4))
    if kind == "graded":
        _diffusing(draft)["preference"] = f"exp(log({ratio})*{draft.wave(2)})"
    elif kind == "preference":
        _diffusing(draft)["preference"] = f"1 + ({ratio} - 1)*{draft.region('liked')}"
    else:
        for key in ("diffusion", "motility", "taxis", "sensitivity"):
            terms.pop(key, None)
        region = draft.region("liked")
        if kind == "motility":
            terms["motility"] = f"Du*(1 + ({ratio} - 1)*{region})"
            draft.resolve(draft.shortest * min(1, draft.parameters[ratio]) ** 0.5)
        else:
            terms |= {"diffusion": "Du", "taxis": f"Du*log({ratio})*{region}"}
    draft.note(f"edge by {kind}")


def barrier(draft):
    """A fence round a region, which holds up u alone, and may be easier to cross one way."""
    dice, region = draft.dice, draft.region("fenced")
    _ignoring_u(draft)
    _diffusing(draft)
    draft.lines["fence"] = {"region": region}
    rate = draft.number("P", draft.width * dice.logarithmic(0.05, 5))
    rate += f"*(1 + {region})" if dice.chance(0.4) else ""
    draft.condition("fence", "u", "permeability", rate)


def events(draft):
    """Culls, releases, birth pulses and jumps of dispersal."""
    dice = draft.dice
    kinds = ["cull", "reserve", "release", "pulse", *["dispersal"] * (draft.geometry != "disk")]
    for kind in dict.fromkeys(dice.pick(kinds) for _ in range(2)):
        share = draft.number("h", dice.between(0.1, 0.5))
        after = {"cull": f"u*(1 - {share})", "pulse": f"u*(1 + {share})/(1 + {share}*u)"}.get(kind)
        if kind == "reserve":
            after = f"u*(1 - {share}*(1 - {draft.region('reserve')}))"
        elif kind == "release":
            place = 0 if draft.geometry == "disk" else dice.pick(range(5, 15)) / DIVISIONS
            after = f"u + {share}*exp(-((s - {place}*L)/{2 * draft.width:.3g})^2)"
        elif kind == "dispersal":
            seeds = kernel(draft, "seeds", "u", draft.width * dice.between(0.7, 2), ("gaussian",))
            after = f"u + {share}*({seeds} - u)"
        # Never at an output time, where the two solvers would need the same side of it.
        when = draft.end * dice.between(0.13, 0.24)
        timing = {"at": [round(2 * when, 5)]} if kind == "release" else {"every": round(when, 5)}
        draft.events[kind] = {**timing, "set": {"u": after}}
        draft.note(f"{kind} event")


def signed(draft):
    """A variable that u drives to either side of zero, and that acts back on its growth."""
    dice = draft.dice
    draft.species["mood"] = {"reaction": "u - 0.5 - mood", "diffusion": "Du", "signed": True}
    draft.initial["mood"] = f"0.3*{draft.wave(2)}"
    draft.species["u"]["reaction"] += f" - {draft.number('c', dice.between(0.1, 0.5))}*u*mood"
    draft.note("signed")


def tensor(draft):
    """On a strip that wraps round, only the first entry moves a one-dimensional solution."""
    dice, terms = draft.dice, _diffusing(draft)
    d, across = terms["diffusion"], dice.logarithmic(0.6, 2)
    skew = f"{dice.between(-0.3, 0.3) * across**0.5:.3g}*({d})"
    terms["diffusion"] = [[d, skew], [skew, f"{across}*({d})"]]
    draft.wraps = True
    draft.note("tensor")
