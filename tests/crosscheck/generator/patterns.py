"""The family of cases in which a uniform state gives way to a pattern, on a line or a ring.

Each model has a `strength`, with the onset near 1, and gives its uniform state and wavelength.
"""

import math

from . import mechanisms


def chemotaxis(draft):
    draft.species = {
        "u": {"reaction": "0.5*u*(1 - u)", "diffusion": "D", "taxis": "2.9*strength*D*v"},
        "v": {"reaction": "u - v", "diffusion": "D"},
    }
    return {"u": 1, "v": 1}, 7.5


def volume_filling(draft):
    draft.species = {
        "u": {"diffusion": "D", "taxis": "6*strength*D*v", "sensitivity": "1 - u"},
        "v": {"reaction": "u - v", "diffusion": "D"},
    }
    draft.ceilings = {"u": 1}
    return dict.fromkeys("uv", draft.dice.between(0.3, 0.6)), 8


def turing(draft):
    draft.species = {
        "u": {"reaction": "0.1 - u + u^2*v", "diffusion": "D"},
        "v": {"reaction": "0.9 - u^2*v", "diffusion": "8.6*strength*D"},
    }
    return {"u": 1, "v": 0.9}, 11


def density_suppressed_motility(draft):
    draft.fields["scent"] = {"smooth": "u", "epsilon": "D"}
    draft.species = {
        "u": {"reaction": "0.2*u*(1 - u)", "motility": "D*exp(2.1*strength*(1 - scent))"}
    }
    return {"u": 1}, 8


def nonlocal_competition(draft):
    crowd = mechanisms.kernel(draft, "crowd", "u", 9.2 * draft.width, shapes=("step",))
    draft.fields[crowd].pop("edge", None)  # which would leave no uniform state
    draft.species = {"u": {"reaction": f"strength*u*(1 - {crowd})", "diffusion": "D"}}
    return {"u": 1}, 14


def nonlocal_aggregation(draft):
    view = mechanisms.kernel(draft, "view", "u", 1.5 * draft.width)
    draft.fields[view].pop("edge", None)
    taxis = f"2*strength*D*{view}"
    draft.species = {"u": {"reaction": "0.3*u*(1 - u)", "diffusion": "D", "taxis": taxis}}
    return {"u": 1}, 7


_MODELS = (
    chemotaxis,
    volume_filling,
    turing,
    density_suppressed_motility,
    nonlocal_competition,
    nonlocal_aggregation,
)


def pattern(draft):
    dice = draft.dice
    model = dice.pick(_MODELS)
    draft.note(model.__name__.replace("_", " "))
    draft.set(D=draft.width**2, strength=dice.between(0.8, 1.6))
    uniform, wavelength = model(draft)
    halves = dice.pick((2, 4) if draft.geometry == "ring" else (1, 2, 3, 4))
    draft.length = draft.width * wavelength * halves / 2 * dice.between(0.9, 1.15)
    draft.resolve(draft.width * wavelength / (4 * math.pi))  # the first harmonic
    draft.initial = dict(uniform)
    if draft.study == "threshold":
        draft.arguments = {"parameter": "strength", "between": [0.3, 3], "at": "initial"}
    elif draft.study == "stability" and dice.chance(0.7):
        draft.arguments = {"count": 3, "at": "initial"}
    else:
        ripple = f"{dice.between(0.05, 0.3)}*cos({halves}*pi*s/L) + 0.03*{draft.wave(1)}"
        draft.initial["u"] = f"{uniform['u']}*(1 + {ripple})"
        draft.arguments = {"count": 3} if draft.study == "stability" else {}
    draft.end = dice.logarithmic(4, 30)
