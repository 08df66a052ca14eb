"""The weights that read a function at the places of observations."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from fempop.arrays import Floats, Mask
from fempop.discretisation.spaces.sites import Sites
from fempop.discretisation.spaces.space import Space, add_at
from fempop.storage.locate import NEAR, locate


class Places(NamedTuple):
    points: Floats
    """Positions, or the numbers of patches. With regions it has no columns."""
    regions: NDArray | None

    @property
    def is_missing(self) -> Mask:
        return np.isnan(self.points).any(axis=1) if self.regions is None else self.regions == ""

    def only(self, rows: Mask) -> "Places":
        return Places(self.points[rows], None if self.regions is None else self.regions[rows])

    def distinct(self) -> tuple["Places", NDArray]:
        """Each place once, and which of those each row is at."""
        keys = np.nan_to_num(self.points) if self.regions is None else self.regions.astype(str)
        _, firsts, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        return Places(
            np.nan_to_num(self.points[firsts]),
            None if self.regions is None else self.regions[firsts],
        ), which.ravel()


def _located(space: Space, points: Floats) -> tuple[NDArray, Floats, Floats]:
    corners = space.cell_dofs[:, : space.dimension + 1]
    return locate(space.points[:, : space.dimension], corners, points)


def is_inside(space: Space, places: Places) -> Mask:
    distinct, which = places.distinct()
    if places.regions is not None:
        return np.ones(len(which), dtype=bool)
    if not space.has_geometry:
        return np.isin(places.points[:, 0], np.arange(space.domain.patches))
    return (_located(space, distinct.points)[2] <= NEAR)[which]


def sampling_matrix(sites: Sites, places: Places) -> tuple[scipy.sparse.csr_array, Floats]:
    """For each place, the weights of the sites that give the value or the mean there; and its
    size."""
    space, count = sites.space, len(sites.dofs)
    if places.regions is not None:
        regions = (space.weights_in(None if name == "all" else name) for name in places.regions)
        parts = [add_at(sites.corners[cells], weights, count) for cells, weights in regions]
        sizes = np.sum(parts, axis=1)
        return scipy.sparse.csr_array(np.array(parts) / sizes[:, None]), sizes
    if space.has_geometry:
        cells, shares, _ = _located(space, places.points)
        columns = sites.corners[cells]
        weights = (
            shares if space.degree == 1 else space.element.tabulate(0, shares[:, 1:])[0, :, :, 0]
        )
    else:
        first = np.unique(space.positions()[sites.dofs, 0], return_index=True)[1]
        columns = first[places.points.astype(int)]
        weights = np.ones(columns.shape)
    rows = np.repeat(np.arange(len(columns)), columns.shape[1])
    matrix = scipy.sparse.csr_array(
        (weights.ravel(), (rows, columns.ravel())), (len(columns), count)
    )
    return matrix, np.ones(len(columns))
