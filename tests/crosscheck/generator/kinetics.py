"""Families of reactions. In each, `g` is the quality of the habitat and `m` a death rate."""

from typing import NamedTuple


class Kinetics(NamedTuple):
    reactions: dict[str, str]
    invader: str
    """The species whose death rate is `m`, and that a release introduces."""
    residents: dict[str, float]
    """Roughly the densities of those that live there without it."""
    growth: float
    """Roughly the invader's growth rate when rare."""
    fastest: float
    """Roughly the fastest rate of growth or decay, which sets the steepest slope."""


def logistic(draft, crowd):
    draft.set(m=draft.dice.between(0.02, 0.3))
    return Kinetics({"u": f"u*(g - m - {crowd})"}, "u", {}, 1 - draft.parameters["m"], 1.3)


def allee(draft, crowd):
    draft.set(m=draft.dice.between(0.01, 0.05), a=draft.dice.between(0.05, 0.3))
    speed = 2**0.5 * (1 - 2 * draft.parameters["a"])
    return Kinetics({"u": f"4*u*(g - {crowd})*(u - a) - m*u"}, "u", {}, speed**2 / 4, 4)


def competition(draft, crowd):
    dice = draft.dice
    draft.set(m=dice.between(0.02, 0.15), a=dice.between(0.3, 1.6), b=dice.between(0.1, 0.6))
    reactions = {"u": f"u*(g - {crowd} - a*v)", "v": "v*(g - m - v - b*u)"}
    growth = 1 - draft.parameters["m"] - draft.parameters["b"]
    return Kinetics(reactions, "v", {"u": 1}, growth, 1.3)


def predation(draft, crowd):
    """Handling is quick, so that the wake of an invasion is not chaotic."""
    dice = draft.dice
    draft.set(m=dice.between(0.3, 0.6), a=dice.between(1.3, 2), h=dice.between(0, 0.4))
    reactions = {"u": f"u*(g - {crowd}) - a*u*v/(1 + h*u)", "v": "a*u*v/(1 + h*u) - m*v"}
    m, a, h = (draft.parameters[name] for name in "mah")
    return Kinetics(reactions, "v", {"u": 1}, a / (1 + h) - m, 2)


def stages(draft, crowd):
    dice = draft.dice
    draft.set(m=dice.between(0.1, 0.4), b=dice.between(1.5, 3), k=dice.between(0.5, 1.5))
    reactions = {"u": f"b*g*v - (k + m + {crowd})*u", "v": "k*u - (m + v)*v"}
    m, b, k = (draft.parameters[name] for name in "mbk")
    return Kinetics(reactions, "v", {}, (k**2 / 4 + b * k) ** 0.5 - k / 2 - m, 2.5)


def epidemic(draft, crowd):
    dice = draft.dice
    draft.set(m=dice.between(0.1, 0.4), b=dice.between(1.3, 2.2), k=dice.between(0.2, 0.5))
    reactions = {"u": f"u*(g - {crowd}) - b*u*v", "v": "b*u*v - (k + m)*v", "w": "k*v - 0.5*w"}
    m, b, k = (draft.parameters[name] for name in "mbk")
    return Kinetics(reactions, "v", {"u": 1}, b - k - m, 2)


def shared_predator(draft, crowd):
    dice = draft.dice
    draft.set(m=dice.between(0.3, 0.6), a=dice.between(0.2, 0.6), b=dice.between(0.5, 1))
    reactions = {
        "u": f"u*(g - {crowd} - a*v - w)",
        "v": "v*(g - v - a*u - b*w)",
        "w": "w*(u + b*v - m)",
    }
    m, a, b = (draft.parameters[name] for name in "mab")
    return Kinetics(reactions, "w", dict.fromkeys("uv", 1 / (1 + a)), (1 + b) / (1 + a) - m, 1.5)


KINETICS = {
    logistic: 4,
    allee: 2,
    competition: 3,
    predation: 3,
    stages: 2,
    epidemic: 2,
    shared_predator: 1,
}
