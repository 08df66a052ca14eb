"""Ways of moving, of sensing and of leaving. A new mechanism goes here.

A movement is given the species, its diffusion coefficient, and another species (or itself, if it
is alone). All are mild enough to form no pattern, which on a disk would not be radial.
"""

import math


def constant(draft, name, d, other):
    return {"diffusion": d}


def spatial_diffusion(draft, name, d, other):
    return {"diffusion": f"{d}*(1.5 + 0.5*{draft.wave(3)})"}


def regional_diffusion(draft, name, d, other):
    factor = draft.number("k", draft.dice.between(0.5, 4))
    return {"diffusion": f"{d}*(1 + {factor}*{draft.region('open_' + name)})"}


def density_diffusion(draft, name, d, other):
    return {"diffusion": f"{d}*(1 + {draft.number('k', draft.dice.between(0.5, 3))}*{name})"}


def spatial_motility(draft, name, d, other):
    return {"motility": f"{d}*(1.5 + 0.5*{draft.wave(3)})"}


def cross_motility(draft, name, d, other):
    return {"motility": f"{d}*(1 + {draft.number('k', draft.dice.between(0.2, 1))}*{other})"}


def _climb(draft, d):
    """A potential that can gather a species by a factor of up to e⁶."""
    depth, wave = draft.dice.between(0.5, 3), draft.wave(2)
    draft.resolve(draft.length / (4 * math.pi * depth**0.5))
    return f"{d}*{draft.number('k', depth)}*{wave}"


def habitat_taxis(draft, name, d, other):
    return {"diffusion": d, "taxis": _climb(draft, d)}


def volume_filling(draft, name, d, other):
    room = draft.number("room", draft.dice.between(2, 3))  # above what the kinetics can reach
    return {"diffusion": d, "taxis": _climb(draft, d), "sensitivity": f"1 - {name}/{room}"}


def _avoidance(draft, d):
    return f"-{d}*{draft.number('k', draft.dice.between(0.2, 1))}"


def avoidance(draft, name, d, other):
    return {"diffusion": d, "taxis": f"{_avoidance(draft, d)}*{other}"}


def drift(draft, name, d, other):
    speed = draft.number("q", draft.dice.between(-0.6, 0.6) * draft.parameters[d] ** 0.5)
    return {"diffusion": d, "velocity": draft.vector(speed)}


def _epsilon(draft):
    reach = draft.width * draft.dice.logarithmic(0.5, 2)
    draft.resolve(reach)
    return draft.number("epsilon", reach**2)


def smoothed_taxis(draft, name, d, other):
    draft.fields[f"scent_{name}"] = {"smooth": other, "epsilon": _epsilon(draft)}
    return {"diffusion": d, "taxis": f"{_avoidance(draft, d)}*scent_{name}"}


def smooth_gradient(draft, name, d, other):
    source = f"{_avoidance(draft, d)}*{other}"
    draft.fields[f"flow_{name}"] = {"smooth_gradient": source, "epsilon": _epsilon(draft)}
    return {"diffusion": d, "velocity": f"flow_{name}"}


def kernel_taxis(draft, name, d, other):
    view = kernel(draft, f"view_{name}", other, draft.width * draft.dice.between(0.7, 2))
    return {"diffusion": d, "taxis": f"{_avoidance(draft, d)}*{view}"}


LOCAL = {
    constant: 8,
    spatial_diffusion: 1,
    regional_diffusion: 1,
    density_diffusion: 2,
    spatial_motility: 1,
    cross_motility: 2,
    habitat_taxis: 1,
    volume_filling: 1,
    avoidance: 1,
    drift: 1,
}
SMOOTHED = {smoothed_taxis: 2, smooth_gradient: 2}
AVERAGED = {kernel_taxis: 1}


def kernel(draft, field, source, radius, shapes=("step", "gaussian", "exponential", "tent")):
    """Adds an average of `source`, and gives its name."""
    dice = draft.dice
    shape = dice.pick([shape for shape in shapes if shape != "tent" or not draft.plane])
    radius /= 2 if shape == "exponential" else 1  # for a like spread
    table = {"average": source, "kernel": shape, "radius": draft.number("R", radius)}
    if shape == "tent":
        table["kernel"] = f"1.001 - distance/{table['radius']}"
    elif dice.chance(0.5):
        table["asymmetry"] = draft.number("alpha", dice.between(-0.6, 0.6))
        draft.note("asymmetry")
    if draft.walls and dice.chance(0.3):
        table["edge"] = "truncate"
    draft.fields[field] = table
    draft.resolve(radius)
    draft.note(f"{shape} kernel")
    return field


def total(draft):
    """Makes u suffer from its mean over the domain, a region or a wall; or mixes it globally."""
    dice, disk = draft.dice, draft.geometry == "disk"
    kind = dice.pick(["mixing", "domain", "region", *["boundary"] * bool(draft.walls)])
    table = {"total": "u/(pi*L^2)" if disk else "u/L"}
    if kind == "region":
        table["region"] = draft.region("counted")
    elif kind == "boundary":
        table = {"total": "u/(2*pi*L)" if disk else "u/2"}
        table["boundary"] = dice.pick([*draft.walls, "all"])
    draft.fields["count"] = table
    strength = draft.number("c", dice.between(0.2, 1.2))
    effect = "(count - u)" if kind == "mixing" else "(-u*count)"
    draft.species["u"]["reaction"] += f" + {strength}*{effect}"
    draft.note(f"{kind} total")


def walls(draft, name, supplied):
    """Each wall is closed, lethal or leaky. If `supplied`, it may also bring the species in."""
    dice = draft.dice
    for wall in draft.walls:
        kind = dice.pick(("closed", "closed", "lethal", "robin", "harvest", "held", "immigration"))
        speed = draft.width * dice.logarithmic(0.1, 2)
        if kind == "lethal":
            draft.condition(wall, name, "dirichlet", 0)
        elif kind == "robin":
            draft.condition(wall, name, "robin", draft.number("leak", speed / draft.width**2))
        elif kind == "harvest":
            draft.condition(wall, name, "flux", f"-{draft.number('q', speed)}*{name}/(1 + {name})")
        elif kind == "held" and supplied:
            season = "*(1 + 0.5*sin(t))" if draft.study == "run" and dice.chance(0.5) else ""
            level = draft.number("level", dice.between(0.1, 1))
            draft.condition(wall, name, "dirichlet", level + season)
        elif kind == "immigration" and supplied:
            draft.condition(wall, name, "flux", draft.number("q", speed / 4))


def quality(draft, kinds=("uniform", "wavy", "patch", "seasons", "moving", "switch")):
    """Defines `g`, the quality of the habitat. Only a run may depend on time."""
    dice, timed = draft.dice, ("seasons", "moving", "switch")
    kind = dice.pick([kind for kind in kinds if draft.study == "run" or kind not in timed])
    depth, formula = dice.between(0.2, 0.7), "1"
    if kind == "wavy":
        formula = f"1 + {depth}*{draft.wave(4)}"
    elif kind == "patch":
        formula = f"1.2 - {depth + 0.4:.3g}*{draft.region('poor')}"
    elif kind == "seasons":
        formula = f"1 + {depth}*sin({dice.between(0.5, 3)}*t)"
    elif kind == "moving":
        formula = f"1 + {depth}*cos(2*pi*s/L - {dice.between(0.1, 1)}*t)"
    elif kind == "switch":
        formula = f"1 - {depth}*(t > {dice.between(1, 5)})"
    draft.parameters["g"] = formula
    draft.note("time dependence" if kind in timed else f"{kind} habitat")
