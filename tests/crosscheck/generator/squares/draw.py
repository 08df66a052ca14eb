"""From a seed to a case: the question, the domain, the mesh or the accuracy, and the degree."""

from ...case import STUDIES_WITH_ACCURACY, Case
from ..dice import Dice, rounded
from . import plans, questions
from .draft import Draft

SQUARE_SEEDS = range(200_000, 300_000)
_QUESTIONS = {
    questions.run: 32,
    questions.steady: 17,
    questions.stability: 16,
    questions.seasons: 10,
    questions.wave: 6,
    questions.cycle: 4,
    questions.continuation: 8,
    questions.fit: 7,
}
_GEOMETRIES = {"room": 3, "channel": 2, "corner": 3, "corridor": 2, "door": 2, "hole": 2}
_GEOMETRIES |= {"bend": 2, "line": 3}
# Seasons and cycles take many periods, so they get the smaller domains.
_SMALL_GEOMETRIES = {"channel": 2, "corner": 3, "room": 1, "line": 2}
_ACCURACY = 0.01
# In squares. Every one resolves the model's smooth parts, and none its narrow features.
_MESH_SIZES = (0.1, 0.3)


def draw(seed, attempt=0):
    """A later `attempt` keeps the question, the domain and the way of meshing."""
    dice = Dice(f"case {seed}")
    question = dice.pick(_QUESTIONS)
    periodic = question in (questions.seasons, questions.cycle)
    geometry = dice.pick(_SMALL_GEOMETRIES if periodic else _GEOMETRIES)
    geometry = "ring" if question is questions.wave else geometry
    draft = Draft(Dice(f"case {seed}, attempt {attempt}"), seed, geometry)
    study, arguments = question(draft)
    meshing = dice.pick({"mesh": 6, "accuracy": 5, "default mesh": 1})
    size, from_file, quadratic = dice.logarithmic(*_MESH_SIZES), dice.chance(0.3), dice.chance(0.3)
    if study not in STUDIES_WITH_ACCURACY or (periodic and meshing == "default mesh"):
        meshing = "mesh"
    domain = _shape(draft)
    if from_file and draft.dimension == 2 and not draft.periodic:
        text = plans.mesh_file(draft.squares, draft.side, round(1 / size))
        domain = {"file": draft.add_file("mesh.msh", text)}
        draft.features.append("mesh file")
        meshing = meshing.removeprefix("default ")
    elif meshing == "mesh":
        domain["mesh_size"] = rounded(size * draft.side)
    return Case(
        seed=seed,
        family=question.__name__,
        study=study,
        tables=_tables(draft, domain) | ({"solver": {"degree": 2}} if quadratic else {}),
        arguments=arguments | ({"accuracy": _ACCURACY} if meshing == "accuracy" else {}),
        cells=0,
        resolution=size,
        features=[*draft.features, meshing, f"degree {1 + quadratic}"],
        ceilings={},
        twin={"ranks": 2} if dice.chance(0.05) else {},
        layout=draft.layout,
        files=draft.files,
    )


def _shape(draft):
    plan = plans.PLANS[draft.geometry]
    width, height = draft.length(len(plan[0])), draft.length(len(plan))
    if draft.dimension == 1:
        return {"shape": "interval", "length": width, "periodic": draft.periodic}
    if "." not in "".join(plan):
        wrapped = {"periodic": ["x"]} if draft.periodic else {}
        return {"shape": "rectangle", "width": width, "height": height, **wrapped}
    outline, *holes = (
        [[draft.length(x), draft.length(y)] for x, y in ring] for ring in plans.rings(draft.squares)
    )
    return {"shape": "polygon", "points": outline} | ({"holes": holes} if holes else {})


def _tables(draft, domain):
    places = {"regions": draft.regions, "boundaries": draft.boundaries, "lines": draft.lines}
    named = {key: table for key, table in places.items() if table}
    tables = {"domain": domain | named, "species": {"u": draft.movement, **draft.others}}
    for key in ("parameters", "boundary", "initial", "events", "time"):
        if table := getattr(draft, key):
            tables[key] = table
    return tables | draft.tables
