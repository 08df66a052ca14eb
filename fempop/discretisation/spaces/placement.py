"""Where each boundary condition holds, and which way the boundary faces there."""

import itertools

import numpy as np
from numpy.typing import NDArray

from fempop.discretisation.spaces.space import Space, add_at
from fempop.model.model import Condition, Species
from fempop.parallel import anywhere


def placed_conditions(species: Species, space: Space) -> list[tuple[Condition, NDArray]]:
    """Each condition with its facets, less those that a later condition takes."""
    placed, taken = [], np.zeros(0, dtype=np.int32)
    for condition in reversed(species.conditions):
        facets = space.boundaries[condition.boundary]
        if not anywhere(space.comm, len(facets)):
            raise condition.table.error(None, "this domain has no such boundary left to act on.")
        placed.append((condition, np.setdiff1d(facets, taken).astype(np.int32)))
        taken = np.union1d(taken, facets)
    return placed[::-1]


def normal_products(species: Species, space: Space) -> dict[str, NDArray]:
    """Local values of the symbols that Robin conditions need with a tensor.

    Where facets meet, each is a mean by area, so that a lumped integral keeps its value.
    """
    found = {}
    for condition, facets in placed_conditions(species, space) if species.tensor else ():
        if condition.kind != "robin":
            continue
        dofs, normals = space.cell_dofs[space.facet_corners(facets)], space.facet_normals(facets).T
        pairs = list(itertools.product(range(space.dimension), repeat=2))
        parts = [np.ones(len(facets)), *(normals[i] * normals[j] for i, j in pairs)]
        areas = np.broadcast_to(space.facet_areas(facets)[:, None], dofs.shape)
        sums = np.array([add_at(dofs, areas * part[:, None], space.local_size) for part in parts])
        whole, *products = space.numbering.spread(space.numbering.collect(sums))
        for (i, j), product in zip(pairs, products, strict=True):
            found[species.normal_product(condition, i, j).name] = product / np.where(
                whole, whole, 1
            )
    return found
