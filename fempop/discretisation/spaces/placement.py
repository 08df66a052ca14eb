"""Where each boundary condition holds, and which way the boundary faces there."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from fempop.arrays import Floats
from fempop.discretisation.spaces.space import Space, add_at
from fempop.domain.arrays import cell_sizes
from fempop.domain.integration.pieces import Pieces
from fempop.domain.parts import WITHIN, cell_parts, is_partial, misfit, shares_of
from fempop.expressions.tree import ONE
from fempop.model.model import Condition, Model, Species
from fempop.parallel import anywhere


class Stretch(NamedTuple):
    """Some of the boundary."""

    facets: NDArray
    parts: Pieces | None = None
    """If it may hold only part of a facet: all their pieces, flagged `WITHIN` or not."""

    @property
    def shares(self) -> Floats:
        count = len(self.facets)
        return np.ones(count) if self.parts is None else shares_of(self.parts, WITHIN, count)


def placed_conditions(species: Species, space: Space) -> list[tuple[Condition, Stretch]]:
    """Each condition with its stretch, less what a later condition takes."""
    placed = []
    for number, condition in enumerate(species.conditions, 1):
        if not anywhere(space.comm, len(space.boundaries[condition.boundary])):
            raise condition.table.error(None, "this domain has no such boundary left to act on.")
        later, is_whole = species.conditions[number:], condition.kind == "dirichlet"
        placed.append((condition, stretch_of(space, condition.boundary, later, is_whole)))
    return placed


def stretch_of(
    space: Space, name: str, later: Sequence[Condition] = (), is_whole: bool = False
) -> Stretch:
    """A boundary, less those of some conditions. A value can be fixed only on whole facets."""
    facets, partial = space.boundaries[name], {} if is_whole else space.domain.conditions
    truth = partial.get(name, ONE)
    if name in partial:
        facets = space.boundaries["all"]
    for other in later:
        if other.boundary in partial and other.kind != "dirichlet":
            truth *= ONE - partial[other.boundary]
        else:
            facets = np.setdiff1d(facets, space.boundaries[other.boundary]).astype(np.int32)
    if truth is ONE:
        return Stretch(facets)
    parts = space.facet_parts(truth, facets)
    held = np.unique(parts.parents[parts.flags[WITHIN] > 0])
    return Stretch(facets[held], parts.among(held))


def misfits(model: Model, space: Space) -> Iterator[tuple[str, float, float]]:
    """The places that whole simplices must stand for, the share misplaced, and the cells' size."""
    corners = space.points[space.cell_dofs[:, : space.dimension + 1], : space.dimension]
    domain, outer = space.domain, space.boundaries["all"]
    found: dict[str, tuple[Floats, NDArray, Floats, NDArray]] = {}
    for name in sorted(domain.figures.keys() - space.partial_regions.keys()):
        flat = space.points[space.cell_dofs[:, : space.dimension + 1]]
        shares = shares_of(cell_parts(name, domain.figures[name], flat), name, len(flat))
        cells: NDArray = np.arange(len(flat))
        found[name] = (shares, np.isin(cells, domain.regions[name]), space.volumes, cells)
    for species in model.species:
        is_fixed = np.cumsum([each.kind == "dirichlet" for each in species.conditions])
        for name in (
            c.boundary for c, fixed in zip(species.conditions, is_fixed, strict=True) if fixed
        ):
            if name in domain.conditions:
                shares = shares_of(
                    space.facet_parts(domain.conditions[name], outer), WITHIN, len(outer)
                )
                members, cells = (
                    np.isin(outer, space.boundaries[name]),
                    space.facet_cells(outer)[:, 0],
                )
                found[name] = (shares, members, space.facet_areas(outer), cells)
    for name, (shares, members, sizes, cells) in found.items():
        size = cell_sizes(corners[cells[is_partial(shares)]]).max(initial=0)
        yield name, misfit(shares, members, sizes, space.comm), space.comm.allreduce(size, MPI.MAX)


def normal_products(species: Species, space: Space) -> dict[str, NDArray]:
    """Local values of the symbols that Robin conditions need with a tensor.

    Where facets meet, each is a mean by area, so that a lumped integral keeps its value.
    """
    found = {}
    for condition, (facets, _) in placed_conditions(species, space) if species.tensor else ():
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
