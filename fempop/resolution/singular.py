"""The points at which a fixed value ends on an open stretch of boundary, as at the sides of a door.

The flux is infinite there, so the error falls only as fast as those cells shrink.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fempop.arrays import Floats, Mask
from fempop.discretisation.spaces.space import Space, add_at
from fempop.discretisation.system.boundary import FixedValues
from fempop.domain.meshing.quality import gradients
from fempop.parallel import reduce
from fempop.resolution.state import Snapshot
from fempop.resolution.warning import AIM, MeshWarning, amount
from fempop.solvers.scales import TINY

_OPEN_ANGLE = 2.0
"""In radians. In a corner that is no wider than a right angle, a fixed value ends smoothly."""
_MISSED = 0.35
"""The error in the integral of D|∇u|², over that integral in the cells at such a point. It was
measured for a narrow door, at degree 1, and falls as the distance between the nodes."""


class Ends(NamedTuple):
    cells: Mask
    """Marks those that touch one."""
    length: float
    """Of a typical stretch between two: fixed or open, whichever is shorter."""


def singular_ends(space: Space, fixed: FixedValues) -> Ends | None:
    """In a plane. Collective."""
    if space.dimension != 2:
        return None
    outer, numbering, cells = space.boundaries["all"], space.numbering, space.cell_dofs[:, :3]
    nodes, lengths = space.cell_dofs[space.facet_corners(outer)], space.facet_areas(outer)
    corners, is_fixed = space.points[cells] @ [1, 1j, 0], fixed.local[nodes].all(axis=1)
    turns = np.abs(np.angle(np.divide(*(np.roll(corners, n, axis=1) - corners for n in (1, 2)))))
    sums = [add_at(cells, turns, space.local_size), np.zeros(space.local_size)]
    sums[1][nodes[~is_fixed]] = 1
    angles, opens = numbering.spread(numbering.collect(np.array(sums)))
    is_end = fixed.local & (opens > 0) & (angles > _OPEN_ANGLE)
    amounts = np.r_[is_end[numbering.owned].sum(), lengths @ is_fixed, lengths @ ~is_fixed]
    count, *totals = reduce(space.comm, amounts)
    return Ends(is_end[cells].any(axis=1), min(totals) / max(count / 2, 1)) if count else None


def end_warnings(state: Snapshot, row: int, shape: Floats, pace: float) -> Iterator[MeshWarning]:
    """For the local `shape` of a state or a mode, whose error counts against this rate."""
    equations, space = state.model.equations, state.graph.space
    fixed, species = equations.fixed.get(row), equations.model.species[row]
    if fixed is None or (ends := singular_ends(space, fixed)) is None:
        return
    cells = space.cell_dofs[:, :3]
    spread = state.model.values(species.diffusion + species.motility, state.t, state.local)
    slopes = np.einsum("ck,cka->ca", shape[cells], gradients(space.points[cells, :2]))
    energies = state.graph.spread(spread)[cells].mean(axis=1) * (slopes**2).sum(axis=1)
    parts = [energies * ends.cells, energies, (shape[cells] ** 2).mean(axis=1)]
    near, whole, held = reduce(space.comm, np.dot(parts, space.volumes))
    error = min(1.0, _MISSED * near / space.degree / (max(whole, pace * held) + TINY))
    scores = space.numbering.collect(add_at(cells, np.repeat(parts[0], 3), space.local_size)[None])
    place, (size,) = state.graph.at_greatest(scores[0], state.graph.sizes)
    finding = (
        f"The fixed value of {species.name} ends near {place}, where the flux is too sharp for the "
        f"mesh, so the answer may be off by {amount(error)}."
    )
    size = state.graph.cell_size(size)
    yield MeshWarning("layer", error, finding, size, size * AIM / max(error, AIM))
