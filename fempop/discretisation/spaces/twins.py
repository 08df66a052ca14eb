"""The pairs of nodes that face each other across the cuts of a mesh."""

from typing import Any, NamedTuple

import basix
import numpy as np

from fempop.arrays import Floats, Indices, Mask
from fempop.domain.arrays import measures
from fempop.domain.domain import Cuts
from fempop.domain.meshing.pairing import matching
from fempop.domain.meshing.quality import gradients

_ON_FACET = 1e-12


class Twins(NamedTuple):
    """An entry for each node of each of this rank's cut facets. Some arrays have both sides."""

    cells: Indices
    places: Indices
    """The node's place among those of its cell."""
    dofs: Indices
    areas: Floats
    """The integral of its basis function over the facet."""
    conductances: Floats
    """Its share of the facet's area, over the depth of the thinner cell."""
    depths: Floats
    normals: Floats
    """By axis."""
    lines: dict[str, Mask]


def find_twins(cuts: Cuts, element: Any, cell_dofs: Indices, points: Floats) -> Twins:
    dimension = element.points.shape[1]
    shares = np.column_stack([1 - element.points.sum(axis=1), element.points])
    facing = np.array([np.flatnonzero(np.abs(column) < _ON_FACET) for column in shares.T])
    cells, places, count = cuts.cells.T, facing[cuts.apexes.T], facing.shape[1]
    order = matching(*points[cell_dofs[cells[:, :, None], places]])
    places[1] = np.take_along_axis(places[1], order, axis=1)

    corners = points[cell_dofs[cells.ravel(), : dimension + 1], :dimension]
    inward = gradients(corners)[np.arange(len(corners)), cuts.apexes.T.ravel()]
    heights, facets = 1 / np.linalg.norm(inward, axis=1), cells.shape[1]
    areas = (dimension * measures(corners) / heights)[:facets]
    depths = np.minimum(heights[:facets], heights[facets:])
    normals = (inward * heights[:, None])[:facets].T
    weights = _facet_weights(element)[cuts.apexes[:, :1], places[0]]
    cells, places = np.repeat(cells, count, axis=1), places.reshape(2, -1)
    return Twins(
        cells,
        places,
        cell_dofs[cells, places],
        (areas[:, None] * weights).ravel(),
        np.repeat(areas / depths / count, count),
        np.repeat(depths, count),
        np.repeat(normals, count, axis=1),
        {name: np.repeat(members, count) for name, members in cuts.lines.items()},
    )


def _facet_weights(element: Any) -> Floats:
    """The mean of each basis function over the facet that is opposite each corner."""
    corners = basix.geometry(element.cell_type)
    points, weights = np.zeros((1, 0)), np.ones(1)
    if len(corners) > 2:
        facet = basix.CellType.interval if len(corners) == 3 else basix.CellType.triangle
        points, weights = basix.make_quadrature(facet, element.degree)
    shares = np.column_stack([1 - points.sum(axis=1), points])
    places = (shares @ np.delete(corners, apex, axis=0) for apex in range(len(corners)))
    return (
        np.array([weights @ element.tabulate(0, at)[0, :, :, 0] for at in places]) / weights.sum()
    )
