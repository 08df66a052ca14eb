"""Families of cases that cross any kinetics with any movement: fronts, habitats and rivers."""

from . import mechanisms
from .kinetics import KINETICS, allee

# The longest domain in front widths. A disk's cells grow as its square, so it is far smaller.
_LONGEST = {"line": 400, "ring": 400, "strip": 100, "disk": 12}
_GREATEST_PECLET = {"line": 1000, "ring": 1000, "strip": 150}


def invasion(draft):
    """A release, and its front's advance over land that it has not reached."""
    dice, longest = draft.dice, _LONGEST[draft.geometry]
    draft.length = draft.width * min(longest, dice.logarithmic(longest / 12 + 8, 1.3 * longest))
    mechanisms.quality(draft, ("uniform",) * 4 + ("wavy", "patch", "seasons"))
    kinetics = _populate(draft)
    name, bistable = kinetics.invader, "allee" in draft.features
    centre = 0 if draft.geometry == "disk" or dice.chance(0.4) else dice.between(0.2, 0.5)
    centre = 0.5 if draft.geometry == "ring" else centre
    width = draft.width * (dice.between(3, 5) if bistable else dice.logarithmic(0.3, 3))
    draft.resolve(width)
    release = (
        f"{1 if bistable else dice.logarithmic(0.01, 1)}*exp(-((s - {centre}*L)/{width:.3g})^2)"
    )
    if not draft.plane and dice.chance(0.25):
        release = "0.8*(abs(s - 0.2*L) < 0.1*L)"
        draft.note("step")
    draft.initial = {**dict.fromkeys(draft.species, 0), **kinetics.residents, name: release}
    if dice.chance(0.3):
        mechanisms.walls(draft, name, supplied=False)
    speed = 2 * (kinetics.growth * draft.parameters[f"D{name}"]) ** 0.5
    draft.end = min(dice.between(0.4, 0.8) * (1 - centre) * draft.length / speed, 200)


def habitat(draft):
    """A few front widths of varied land, with any walls."""
    dice = draft.dice
    draft.length = draft.width * dice.logarithmic(3, 7 if draft.geometry == "disk" else 20)
    mechanisms.quality(draft)
    kinetics = _populate(draft)
    absent = _question(draft, kinetics)
    for name in draft.species:
        mechanisms.walls(draft, name, supplied=name not in absent)
    draft.end = dice.logarithmic(2, 25)


def river(draft):
    """A flow, or a slope, that carries some species or all, with Péclet numbers to 1,000."""
    dice, greatest = draft.dice, _GREATEST_PECLET[draft.geometry]
    peclet = min(greatest, dice.logarithmic(greatest / 40, 2 * greatest))
    mechanisms.quality(draft, ("uniform", "uniform", "seasons"))
    kinetics = _populate(draft, {mechanisms.constant: 1})
    absent = _question(draft, kinetics)
    carried = [name for name in draft.species if name == "u" or dice.chance(0.5)]
    diffusion = min(draft.parameters[f"D{name}"] for name in carried)
    speed = diffusion**0.5 * dice.between(0.4, 3)  # a front's own is about 2 √D
    draft.length = min(peclet * diffusion / speed, _LONGEST[draft.geometry] * draft.width)
    draft.set(q=speed)
    draft.resolve(1.5 * diffusion / speed)
    draft.note(f"Péclet {'over' if speed * draft.length / diffusion > 300 else 'to'} 300")
    if draft.geometry == "ring" or dice.chance(0.3):
        mechanisms.quality(draft, ("wavy", "patch"))
    uphill = dice.chance(0.2)
    for name in carried:
        if uphill:  # as fast as the flow, toward the middle
            draft.species[name]["taxis"] = "-q*L/(2*pi)*cos(2*pi*s/L)"
            draft.note("strong taxis")
            continue
        draft.species[name]["velocity"] = draft.vector("q")
        if draft.walls:
            outflow = dice.pick([("flux", f"-q*{name}")] * 3 + [("dirichlet", 0)])
            draft.condition("right", name, *outflow)
            if dice.chance(0.3):
                draft.condition("left", name, "dirichlet", 0 if name in absent else 0.3)
    draft.end = min(dice.between(0.3, 1) * draft.length / speed + 2, 100)


def _populate(draft, movements=None):
    """Choose the kinetics, and a movement for each species."""
    dice, crowd = draft.dice, "u"
    if movements is None:
        movements = dict(mechanisms.LOCAL)
        # With fields, the leading mode in a plane need not be one-dimensional.
        if not (draft.plane and draft.asks_eigenvalues):
            movements |= mechanisms.SMOOTHED
            if draft.geometry != "disk":
                movements |= mechanisms.AVERAGED
                if dice.chance(0.15):
                    radius = draft.width * dice.between(0.7, 2)
                    crowd = mechanisms.kernel(draft, "crowd", "u", radius)
    # An Allee effect leaves no death rate at which a rare species grows.
    families = {k: w for k, w in KINETICS.items() if k is not allee or draft.study != "threshold"}
    family = dice.pick(families)
    kinetics = family(draft, crowd)
    draft.note(family.__name__.replace("_", " "))
    names = list(kinetics.reactions)
    for name, other in zip(names, names[1:] + names[:1], strict=True):
        stiff = name in kinetics.residents and dice.chance(0.15)
        diffusion = draft.width**2 * (100 if stiff else dice.logarithmic(0.6, 2.5))
        draft.set(**{f"D{name}": diffusion})
        draft.resolve((diffusion / kinetics.fastest) ** 0.5)
        movement = mechanisms.constant if stiff else dice.pick(movements)
        terms = movement(draft, name, f"D{name}", other)
        draft.species[name] = {"reaction": kinetics.reactions[name], **terms}
        draft.note("stiff" if stiff else movement.__name__.replace("_", " "))
    return kinetics


def _question(draft, kinetics):
    """Choose the initial data and the study's arguments. Gives the species that stay absent."""
    dice, names = draft.dice, list(draft.species)
    for name in names:
        draft.initial[name] = f"{dice.between(0.4, 0.9)}*(1 + 0.4*{draft.wave(2)})"
    newcomers = [name for name in names if name not in kinetics.residents]
    places = {"zero": 1, "steady": 0 if draft.plane or draft.study == "threshold" else 2}
    # In a plane, only a lone resident is sure to have a one-dimensional leading mode.
    if kinetics.residents and not (draft.plane and len(kinetics.residents) > 1):
        places["invader"] = 3
        places["zero"] = int(draft.study == "stability")  # a lone predator's threshold is just 0
    place = dice.pick(places) if draft.asks_eigenvalues else None
    if draft.study == "threshold":
        draft.arguments = {"parameter": "m", "between": [-3, 4]}
        if kinetics.residents:
            draft.arguments["invader"] = kinetics.invader
    elif draft.study == "stability":
        draft.arguments = {"count": 1 if draft.plane else 3}
    if place == "zero":
        draft.arguments["at"] = "zero"
        draft.note("absent species")
        return names
    if place == "invader" or (kinetics.residents and place is None and dice.chance(0.2)):
        draft.initial |= dict.fromkeys(newcomers, 0)
        if place:
            draft.arguments["invader"] = kinetics.invader
        draft.note("absent species")
        return newcomers
    return []
