"""The family of cases in which one species only moves."""


def release(draft):
    """Far narrower than the domain, so that a coarse mesh can miss it between its nodes."""
    dice = draft.dice
    draft.length = draft.width * dice.logarithmic(6, 10 if draft.geometry == "disk" else 100)
    centre = 0 if draft.geometry == "disk" else dice.between(0.4, 0.6)
    draft.resolve(draft.width)
    draft.species = {"u": {"diffusion": "D"}}
    draft.initial = {"u": f"exp(-((s - {centre}*L)/{draft.width})^2)"}
    draft.end = dice.logarithmic(0.5, 20)


def _flow(draft, greatest_peclet):
    peclet = draft.dice.logarithmic(
        10, min(greatest_peclet, 60) if draft.plane else greatest_peclet
    )
    peclet /= 4 if draft.geometry == "disk" else 1
    draft.length = draft.width * peclet
    draft.set(q=draft.width)
    draft.resolve(draft.width)
    draft.note(f"Péclet {'over' if peclet > 300 else 'to'} 300")
    draft.end = draft.dice.between(0.2, 0.8) * peclet


def drifting_bump(draft):
    _flow(draft, 1000)
    draft.species = {"u": {"diffusion": "D", "velocity": draft.vector("q")}}
    draft.initial = {"u": f"exp(-((s - 0.4*L)/({draft.dice.between(0.05, 0.1)}*L))^2)"}
    draft.resolve(0.07 * draft.length)
    if draft.walls and draft.study == "run" and draft.dice.chance(0.6):
        draft.condition(draft.walls[-1], "u", "flux", "-q*u")


def crowded_drift(draft):
    """Traffic that jams at a density of 1."""
    _flow(draft, 1000 if draft.study == "run" else 200)
    draft.species = {"u": {"diffusion": "D", "velocity": draft.vector("q*(1 - u)")}}
    draft.ceilings = {"u": 1}
    draft.initial = {"u": f"{draft.dice.between(0.4, 0.64)} + 0.35*{draft.wave(2)}"}


def crowded_taxis(draft):
    """Individuals pack a hilltop, up to a density of 1."""
    _flow(draft, 300)
    taxis = "-q*L/(2*pi)*cos(2*pi*s/L)"  # one hill: between two, exchange could take for ever
    draft.species = {"u": {"diffusion": "D", "taxis": taxis, "sensitivity": "1 - u"}}
    draft.ceilings = {"u": 1}
    draft.initial = {"u": draft.dice.between(0.2, 0.7)}


def transport(draft):
    moving = (drifting_bump, crowded_drift, crowded_taxis)
    model = draft.dice.pick((release, *moving) if draft.study == "run" else moving)
    draft.note(model.__name__.replace("_", " "))
    draft.set(D=draft.width**2)
    model(draft)
