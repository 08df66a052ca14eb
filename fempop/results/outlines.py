"""The edges of a domain's regions, which pictures on a map draw over the densities."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fempop.discretisation.spaces.space import Space
from fempop.domain.arrays import exterior
from fempop.parallel import together
from fempop.storage.files import replacing

NAME = "regions.npz"


def write_outlines(space: Space, folder: Path) -> None:
    """An array for each region, of (edge, end, coordinate). Collective."""
    regions = space.domain.regions
    if not space.domain.crs or not regions:
        return
    mine = [space.points[exterior(space.cell_dofs[c, :3]), :2] for c in regions.values()]
    shares = space.comm.gather(mine)
    with together(space.comm):
        if shares is not None:
            edges = [_unshared(np.concatenate(parts)) for parts in zip(*shares, strict=True)]
            with replacing(folder / NAME) as file:
                np.savez_compressed(file, *edges, names=np.array(list(regions)))


def _unshared(edges: NDArray) -> NDArray:
    """An edge that two ranks both give is only where their parts meet."""
    _, first, counts = np.unique(edges.sum(axis=1), axis=0, return_index=True, return_counts=True)
    return edges[first[counts == 1]]
