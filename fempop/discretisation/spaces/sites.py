"""The places where pointwise terms are evaluated.

A site is a node seen from one side: a node on a region's edge has one site inside and one outside.
Lumped integrals over sites therefore follow the jump exactly.
"""

from collections.abc import Sequence

import dolfinx
import numpy as np
from numpy.typing import NDArray

from fempop.discretisation.spaces.space import Space, add_at


class Sites:
    def __init__(self, space: Space, regions: Sequence[str]) -> None:
        self.space, self.are_nodes = space, not regions
        self.dofs = np.arange(space.local_size)
        """The local node of each site."""
        self.corners = space.cell_dofs
        """The site of each node of each cell."""
        self.indicators: dict[str, NDArray] = {}
        if regions:
            self._split(regions)
        self.weights = add_at(self.corners, space.corner_weights, len(self.dofs))

    def _split(self, regions: Sequence[str]) -> None:
        space = self.space
        zones = np.zeros(len(space.cell_dofs), dtype=np.int64)
        for name in regions:
            zones *= 2
            zones[space.regions[name]] += 1
            zones = np.unique(zones, return_inverse=True)[1]
        keys, corners = np.unique(
            zones[:, None] * space.local_size + space.cell_dofs, return_inverse=True
        )
        self.dofs, self.corners = (
            keys % max(space.local_size, 1),
            corners.reshape(-1, space.element.dim),
        )
        for name in regions:
            self.indicators[name] = np.zeros(len(keys))
            self.indicators[name][self.corners[space.regions[name]]] = 1
        self._shares = add_at(self.corners, self._volumes(), len(keys))
        self._shares /= self._sum_over_ranks(self.dofs, self._shares)[self.dofs]

    def _volumes(self) -> NDArray[np.float64]:
        return np.broadcast_to(self.space.volumes[:, None], self.corners.shape)

    def _sum_over_ranks(self, dofs: NDArray, values: NDArray) -> NDArray[np.float64]:
        if self.space.comm.size == 1:
            return add_at(dofs, values, self.space.local_size)
        total = dolfinx.la.vector(self.space.functions.dofmap.index_map)
        total.array[:] = add_at(dofs, values, self.space.local_size)
        total.scatter_reverse(dolfinx.la.InsertMode.add)
        total.scatter_forward()
        return total.array.copy()

    def to_nodes(self, values: NDArray | float) -> NDArray[np.float64]:
        """Local values from site values. A node on a region's edge takes the mean of its sides."""
        if self.are_nodes:
            return np.broadcast_to(values, self.dofs.shape)
        return self._sum_over_ranks(self.dofs, self._shares * values)

    def to_owned(self, values: NDArray | float) -> NDArray[np.float64]:
        """Owned values from site values. The two sides of a periodic seam can differ too."""
        space, nodal = self.space, self.to_nodes(values)
        if not space.domain.periodic:
            return nodal[space.numbering.owned]
        shares = add_at(space.cell_dofs, self._volumes(), space.local_size)
        sums, weights = space.numbering.collect(np.array([shares * nodal, shares]))
        own = nodal[space.numbering.owned]
        differs = space.numbering.collect(np.abs(nodal - space.numbering.spread(own[None]))) > 0
        return np.where(differs[0], sums / weights, own)

    def summed(self, corners: NDArray, values: NDArray) -> NDArray[np.float64]:
        """The sum at each site. Where a region's edge parts the sites, it is this rank's alone."""
        if self.are_nodes:
            return self._sum_over_ranks(corners, values)
        return add_at(corners, values, len(self.dofs))

    def from_corners(self, values: NDArray) -> NDArray[np.float64]:
        """Site values from values at each cell's nodes, by a mean that keeps the integral."""
        volumes, dofs = self._volumes(), self.space.cell_dofs
        total = self._sum_over_ranks(dofs, volumes * values)
        return (total / self._sum_over_ranks(dofs, volumes))[self.dofs]
