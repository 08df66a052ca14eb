"""Carries a state to the mesh of a slightly different domain."""

import numpy as np
from numpy.typing import NDArray

from fempop.arrays import Owned
from fempop.discretisation.spaces.space import Space
from fempop.storage.locate import locate


def transfer(old: Space, x: Owned, new: Space) -> NDArray[np.float64]:
    """Bounding boxes are matched, and places that the old domain lacks take the nearest value."""
    if old.domain is new.domain:
        return x
    vertices = old.cell_dofs[:, : old.dimension + 1]
    parts = old.comm.allgather((old.unit_points(), vertices, old.numbering.spread(x)))
    offsets = np.cumsum([0, *(len(points) for points, _, _ in parts)])
    points = np.concatenate([part[0] for part in parts])[:, : old.dimension]
    cells = np.concatenate([part[1] + offset for part, offset in zip(parts, offsets, strict=False)])
    values = np.concatenate([part[2] for part in parts], axis=1)
    targets = (new.inner_points() - new.lower)[new.numbering.owned, : old.dimension]
    found, weights, _ = locate(points, cells, targets / (new.upper - new.lower)[: old.dimension])
    return (values[:, cells[found]] * weights).sum(axis=2)
