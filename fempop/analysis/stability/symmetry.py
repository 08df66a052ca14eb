"""Whether a slide along an axis, or a turn about a centre, leaves the equations as they are.

A mesh has no such symmetry, so the tests are on what the equations are made from: the walls, the
parts of them that the model names, and its expressions. Any region, map or cut breaks it.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fempop.arrays import Floats
from fempop.discretisation.spaces.placement import stretch_of
from fempop.discretisation.spaces.space import Space, add_at
from fempop.discretisation.system.equations import Equations
from fempop.expressions.evaluate import evaluate
from fempop.expressions.tree import ZERO, Expr, symbol, walk
from fempop.model.model import AXES, Species
from fempop.parallel import anywhere

type Flow = Callable[[Floats], Floats]
"""Gives the unit vector along which each point moves."""

_EXACT = 1e-6
"""A smaller share is put down to the digits that a mesh file keeps."""
_SAMPLES = 200
"""An expression is compared before and after a turn at so many places."""
_SEED = 11
"""Fixed, so that all ranks agree."""
_DIRECTION = (symbol("direction x"), symbol("direction y"))
"""A vector that turns with the domain. The spaces keep it from users' names."""


def can_slide(equations: Equations, axis: int) -> bool:
    """Along a periodic axis, at any values of the parameters."""
    return (
        _varies_only_with(equations, set(AXES) - {AXES[axis]})
        and not any(each.is_tied_to_mesh or each.reads_position for each in equations.species)
        and _keeps_walls(equations, lambda points: 0 * points + np.eye(2)[axis])
    )


def round_centre(equations: Equations) -> Floats | None:
    """Of a disk or a ring on which only the expressions could tell directions apart."""
    space = equations.space
    if space.dimension != 2 or space.domain.periodic or not _varies_only_with(equations, set(AXES)):
        return None
    if any(each.extra is not None for each in equations.species):
        return None
    ends = space.points[_ends(space, space.boundaries["all"]), :2] - space.lower[:2]
    rim = np.concatenate(space.comm.allgather(ends))
    # The perpendicular bisector of every edge of a circle passes through its centre.
    along, squares = rim[:, 1] - rim[:, 0], np.diff((rim**2).sum(axis=2), axis=1)[:, 0] / 2
    centre = np.linalg.lstsq(along, squares)[0] + space.lower[:2]

    def flow(points: Floats) -> Floats:
        across = (points - centre) @ [[0, 1], [-1, 0]]
        return across / np.linalg.norm(across, axis=1, keepdims=True).clip(np.finfo(float).tiny)

    return centre if _keeps_walls(equations, flow) else None


def can_turn(equations: Equations, centre: Floats, radius: float) -> bool:
    """About the `round_centre`, at the present values of the parameters."""
    model, constants = equations.model, equations.environment.constants
    if not all(field.is_isotropic(constants) for field in model.fields):
        return False
    random = np.random.default_rng(_SEED)
    before: dict[str, Any] = {name: random.random(_SAMPLES) for name in (*model.unknowns, "t")}
    before |= {**constants, "z": np.zeros(_SAMPLES)}
    after, turns = dict(before), np.exp(2j * np.pi * random.random(_SAMPLES))
    gradients = [field.name for field in model.fields if field.is_gradient]
    vectors = [("x", "y"), [each.name for each in _DIRECTION]]
    for x, y in (*vectors, *zip(gradients[::2], gradients[1::2], strict=True)):
        origin, size = (complex(*centre), radius) if x == "x" else (0, 1)
        arms = size * random.random(_SAMPLES) * np.exp(2j * np.pi * random.random(_SAMPLES))
        for values, places in ((before, origin + arms), (after, origin + arms * turns)):
            values[x], values[y] = places.real, places.imag
    scalars = replace(model, species=tuple(map(_along_direction, model.species))).expressions()
    sudden = (tree for event in model.events for tree in event.assignments.values())
    return _are_unchanged([*scalars, *sudden], before, after)


def _along_direction(species: Species) -> Species:
    """With its velocity and its diffusion as scalars, which a turn of everything must keep."""
    speed = sum((part * n for part, n in zip(species.velocity, _DIRECTION, strict=False)), ZERO)
    spread = species.diffusion_across(lambda i, j: _DIRECTION[i] * _DIRECTION[j])
    return replace(species, velocity=(speed,), tensor=((spread,),))


def _are_unchanged(
    trees: Iterable[Expr], before: Mapping[str, Any], after: Mapping[str, Any]
) -> bool:
    """A change in a symbol must be seen to cancel against another, as in x² + y².

    Comparing only the values of the whole would miss a feature that lies between the samples.
    """
    trees, changed = list(trees), set[Expr]()
    for node in walk(trees):
        count = sum(argument in changed for argument in node.args)
        if count > 1:
            first, second = (np.asarray(evaluate(node, each), float) for each in (before, after))
            if np.abs(first - second).max() < _EXACT * np.ptp(first):
                continue
        if count or (node.name and before[node.name] is not after[node.name]):
            changed.add(node)
    return changed.isdisjoint(trees)


def _varies_only_with(equations: Equations, axes: set[str]) -> bool:
    varying = equations.model.uses() & equations.environment.arrays.keys()
    return equations.space.has_geometry and equations.space.twins is None and varying <= axes


def _keeps_walls(equations: Equations, flow: Flow) -> bool:
    space, names = equations.space, ("all", *equations.model.boundaries())
    return space.dimension == 1 or all(_is_carried_into_itself(space, name, flow) for name in names)


def _is_carried_into_itself(space: Space, boundary: str, flow: Flow) -> bool:
    """Whether the flow runs along whole edges of it, and leaves by one each node it reaches."""
    stretch = stretch_of(space, boundary)
    nodes = _ends(space, stretch.facets)
    first, last = space.points[nodes.T, :2]
    along = (last - first) / np.linalg.norm(last - first, axis=1, keepdims=True)
    ways = flow((first + last) / 2)
    signs = np.sign((ways * along).sum(axis=1, keepdims=True))
    leaves = np.any(np.abs(ways - signs * along) > _EXACT) or np.any(stretch.shares < 1 - _EXACT)
    arrivals = space.numbering.collect(add_at(nodes, signs * [-1, 1], space.local_size)[None])
    return not anywhere(space.comm, leaves or arrivals.any())


def _ends(space: Space, edges: NDArray) -> NDArray:
    return space.cell_dofs[space.facet_corners(edges)][:, :2]
