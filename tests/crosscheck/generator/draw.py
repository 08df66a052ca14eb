"""From a seed to a case: the family, the study, the mesh and the twin."""

import math

from ..case import Case
from . import additions
from .communities import habitat, invasion, river
from .dice import Dice, rounded
from .draft import DIVISIONS, Draft
from .mechanisms import total
from .patterns import pattern
from .squares import draw as squares
from .transport import transport

_ALL_STUDIES = {"run": 3, "steady": 2, "stability": 3, "threshold": 2}
_ALL_SHAPES = {"line": 6, "ring": 1, "strip": 2, "disk": 1}
# Each family's weight, its studies and its geometries. A ring is a periodic line.
_FAMILIES = {
    invasion: (5, {"run": 1}, _ALL_SHAPES),
    habitat: (6, _ALL_STUDIES, _ALL_SHAPES),
    river: (4, {**_ALL_STUDIES, "run": 2}, {"line": 8, "ring": 1, "strip": 1}),
    pattern: (3, _ALL_STUDIES, {"line": 1, "ring": 1}),
    transport: (2, {"run": 3, "steady": 1}, _ALL_SHAPES),
}
# The mesh size over the model's shortest length: clearly fine, doubtful, and clearly too coarse.
_RESOLUTIONS = {(0.1, 0.25): 3, (0.25, 1.5): 1, (1.5, 12): 1}
_FEWEST_CELLS = 6
# These keep a case to a second or two. They coarsen only the finest meshes of the longest domains.
_MOST_CELLS = {"line": 6000, "ring": 6000, "strip": 800, "disk": 50}
_CELLS_ACROSS_STRIP = 4
# Cells of the coarser reference grid in the shortest length. Cell Péclet numbers stay below ½.
_REFERENCE_CELLS = 3
# Regions must end on faces, and the Jacobian of a periodic grid needs a multiple of three cells.
_REFERENCE_MULTIPLE = 3 * DIVISIONS
_OUTPUTS = 4
# Each added mechanism has seeds of its own, so that every other seed keeps its case.
TOTAL_SEEDS = range(100_000, 101_000)
_ADDED = {
    total: TOTAL_SEEDS,
    additions.edge: range(101_000, 102_000),
    additions.barrier: range(102_000, 103_000),
    additions.events: range(103_000, 104_000),
    additions.signed: range(104_000, 105_000),
    additions.tensor: range(105_000, 106_000),
}
_WITH_ADDITIONS = (invasion, habitat, river)
USUAL_SEEDS = [range(500), *(seeds[:20] for seeds in _ADDED.values()), squares.SQUARE_SEEDS[:500]]


def draw(seed, attempt=0):
    """A later `attempt` keeps the family, study and geometry, so redraws do not shift their mix."""
    if seed in squares.SQUARE_SEEDS:
        return squares.draw(seed, attempt)
    dice = Dice(f"case {seed}")
    added = next((add for add, seeds in _ADDED.items() if seed in seeds), None)
    family = dice.pick({f: _FAMILIES[f][0] for f in (_WITH_ADDITIONS if added else _FAMILIES)})
    study, geometry = map(dice.pick, _FAMILIES[family][1:])
    # A strip's height follows its mesh. And a disk's leading mode may dodge a total, by an angle.
    if added is total and (
        geometry == "strip" or (geometry == "disk" and study not in ("run", "steady"))
    ):
        geometry = "line"
    if added is additions.tensor:
        geometry = "strip"
    if added is additions.events or (
        added in (additions.signed, additions.tensor) and study != "steady"
    ):
        study = "run"
    resolution, twin = dice.logarithmic(*dice.pick(_RESOLUTIONS)), _twin(dice, family, study)
    if added in (additions.edge, additions.barrier) and geometry in ("strip", "disk"):
        twin.pop("growth", None)  # which finds nodes by place, and cannot tell a cut's sides apart
    draft = Draft(Dice(f"case {seed}, attempt {attempt}"), study, geometry)
    family(draft)
    if added:
        added(draft)
    lengths = draft.length / draft.shortest
    cells = min(max(round(lengths / resolution), _FEWEST_CELLS), _MOST_CELLS[geometry])
    return Case(
        seed=seed,
        family=family.__name__,
        study=study,
        tables=_tables(draft, rounded(draft.length / cells)),
        arguments=draft.arguments,
        cells=_REFERENCE_MULTIPLE * math.ceil(_REFERENCE_CELLS * lengths / _REFERENCE_MULTIPLE),
        resolution=rounded(lengths / cells),
        features=draft.features,
        ceilings=draft.ceilings,
        twin=twin,
    )


def _twin(dice, family, study):
    """Empty land is where solvers differ most, so every invasion has a twin."""
    kinds = {"preconditioner": 5, "ranks": 2, "units": 2}
    kinds |= {"growth": 10 * (study == "stability"), None: 16 * (family is not invasion)}
    kind = dice.pick(kinds)
    if kind == "preconditioner":  # "auto" is one of the first two
        return {kind: dice.pick({"coupled": 1, "split": 2, "multigrid": 4})}
    if kind == "ranks":
        return {kind: dice.pick((2, 2, 3))}
    if kind == "units":  # powers of two leave the mesh as it is
        length = 2.0 ** dice.pick((-10, -4, 5, 12))
        time, density = dice.logarithmic(1e-4, 1e7), dice.logarithmic(1e-9, 1e9)
        return {kind: {"length": length, "time": time, "density": density}}
    return {kind: True} if kind else {}


def _tables(draft, mesh_size):
    domain = {
        "line": {"shape": "interval", "length": "L"},
        "ring": {"shape": "interval", "length": "L", "periodic": True},
        "strip": {"shape": "rectangle", "width": "L"},
        "disk": {"shape": "disk", "radius": "L"},
    }[draft.geometry]
    if draft.geometry == "strip":
        domain["height"] = rounded(min(_CELLS_ACROSS_STRIP * mesh_size, draft.length))
        if (
            draft.fields or draft.wraps
        ):  # a wall along the strip would cut a kernel, and stop a smoothed gradient
            domain["periodic"] = ["y"]
    domain |= {"mesh_size": mesh_size} | ({"regions": draft.regions} if draft.regions else {})
    tables = {"domain": domain | ({"lines": draft.lines} if draft.lines else {})}
    for key in ("parameters", "fields", "species", "boundary", "initial", "events"):
        if table := getattr(draft, key):
            tables[key] = table
    if draft.study == "run":
        outputs = [rounded(draft.end * n / _OUTPUTS) for n in range(1, _OUTPUTS + 1)]
        tables["time"] = {"end": outputs[-1], "outputs": outputs}
    return tables
