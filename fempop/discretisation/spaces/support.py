"""The cells or facets over which an input is integrated."""

import functools
from typing import Any, NamedTuple

import basix
import numpy as np
from numpy.typing import NDArray

from fempop.arrays import Floats, Indices, Mask
from fempop.discretisation.spaces.placement import Stretch
from fempop.discretisation.spaces.sites import Sites
from fempop.discretisation.spaces.space import add_at
from fempop.domain.arrays import CELL_NAMES
from fempop.domain.integration.pieces import Pieces
from fempop.domain.integration.quadrature import rule
from fempop.domain.parts import WITHIN, is_partial
from fempop.expressions.tree import Expr, symbol

type Selection = NDArray | slice
EVERYWHERE = slice(None)


class Reference(NamedTuple):
    """The Lagrange element on one simplex."""

    nodes: Floats
    """Their barycentric coordinates."""
    moments: Floats
    """The mean of each basis function times each barycentric coordinate."""


class Support:
    """All of this rank's cells, or a stretch of its boundary."""

    def __init__(self, sites: Sites, stretch: Stretch | None = None) -> None:
        self.sites, self.stretch, space = sites, stretch, sites.space
        self.size = space.dimension + (stretch is None)
        """The count of each simplex's corners, which are the first of its nodes."""
        self.cells: Selection = EVERYWHERE
        """The cell that each simplex is, or is a facet of."""
        self.where: Selection = EVERYWHERE
        """The sites that it has."""
        self.corners, self.sizes = sites.corners, space.volumes
        if stretch is not None:
            cells, places = space.facet_corners(stretch.facets)
            self.cells, self.corners = cells[:, 0], sites.corners[cells, places]
            self.sizes, self.where = space.facet_areas(stretch.facets), np.unique(self.corners)
        self.means: dict[Expr, dict[tuple, Any]] = {}
        """What has been integrated over it lately."""
        self.spans: dict[Expr, Any] = {}
        """When each function that moves was last shown to be smooth over it."""

    @property
    def reference(self) -> Reference:
        element = self.sites.space.element
        return _reference(self.size, element.degree, element.lagrange_variant)

    @property
    def weights(self) -> Floats:
        """Of the lumped integral, at its sites."""
        if self.stretch is None:
            return self.sites.weights
        shares = np.repeat(self.sizes / self.size, self.size)
        return add_at(self.corners, shares, len(self.sites.dofs))[self.where]

    def index(self, sites: NDArray) -> NDArray:
        """The places of these sites among its own."""
        return sites if isinstance(self.where, slice) else np.searchsorted(self.where, sites)

    def masked(self, expression: Expr) -> Expr:
        """An expression that is zero in the parts of facets that it does not hold."""
        is_whole = self.stretch is None or self.stretch.parts is None
        return expression if is_whole else symbol(WITHIN) * expression

    def around(self, values: NDArray) -> Floats:
        """At every site, the mean of values at each simplex's nodes. It keeps their integral."""
        return self._summed(values) / self._sizes_around

    def _summed(self, values: NDArray | float) -> Floats:
        parts = np.broadcast_to(self.sizes[:, None] * values, self.corners.shape)
        return self.sites.summed(self.corners, parts)

    @functools.cached_property
    def _sizes_around(self) -> Floats:
        return np.where(sizes := self._summed(1.0), sizes, 1)

    def crossed(self, names: frozenset[str]) -> Mask:
        """Marks the simplices that the edge of one of these places may pass through."""
        found = np.zeros(len(self.sizes), dtype=bool)
        for name, region in self.sites.space.partial_regions.items():
            found |= name in names and is_partial(region.shares)[self.cells]
        if WITHIN in names and self.stretch is not None and self.stretch.parts is not None:
            found |= is_partial(self.stretch.shares)
        return found

    def pieces(self, chosen: Indices, names: frozenset[str], frames: Floats | None) -> Pieces:
        """These simplices, numbered anew, and cut along the edges of the places among `names`.

        `frames` are the barycentric corners of a part of each, to be taken in its stead.
        """
        space, pieces = self.sites.space, Pieces.whole(np.arange(len(chosen)), self.size)
        if frames is not None:
            pieces = pieces._replace(corners=frames)
        if WITHIN in names and self.stretch is not None and self.stretch.parts is not None:
            pieces = self.stretch.parts.among(chosen)
        for name in sorted(names & space.partial_regions.keys()):
            places = space.points[self.sites.dofs[self.corners[chosen, : self.size]], :2]
            pieces = pieces.clipped(name, space.domain.figures[name], places)
        return pieces


@functools.cache
def _reference(size: int, degree: int, variant: basix.LagrangeVariant) -> Reference:
    kind = basix.CellType[CELL_NAMES[size - 1]]
    element = basix.create_element(basix.ElementFamily.P, kind, degree, variant)
    points, weights = rule(size, degree + 1)
    basis = element.tabulate(0, points[:, 1:])[0, :, :, 0]
    nodes = np.column_stack([1 - element.points.sum(axis=1), element.points])
    return Reference(nodes, (basis.T * weights) @ points)
