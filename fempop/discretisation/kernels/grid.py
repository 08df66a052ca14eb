"""The regular grid behind a convolution, and the sparse maps between it and the mesh."""

import functools
import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from fempop.discretisation.spaces.space import Space
from fempop.parallel import reduce

_PER_RADIUS = 8
"""The grid has at least so many steps in a kernel's radius, unless that is far below the cells."""
_MOST_PER_CELL = {1: 16, 2: 3}
"""By dimension, the most steps across a typical cell. A finer grid would show nothing more."""
_WIDE = 40
"""In a plane, a radius of so many cells blurs so much that a grid half as fine serves."""
_POINTS_PER_CELL = {1: 16, 2: 8}
"""By dimension, the most grid points for each cell, which keeps the memory linear."""
_FREE_POINTS = 2**20
"""So many points are affordable however few cells there are."""
_MOST_PER_REACH = {1: 2**20, 2: 2048}
"""By dimension, on a periodic domain. Images far wider than the period leave nothing fine."""
_FEWEST_PER_RADIUS = 3
"""With fewer steps in a radius, the kernel's shape is lost."""
_PARTS_PER_STEP = 1.5
"""A triangle is deposited in parts so many times smaller than a step, so that none is skipped."""
_PARTS_AT_ONCE = 500_000
"""It bounds the memory for those parts."""
_WHOLE = 1e-6
"""A count that is this near a whole number is one, but for round-off."""


@dataclass(frozen=True)
class KernelGrid:
    lower: tuple[float, ...]
    spacing: tuple[float, ...]
    shape: tuple[int, ...]
    periodic: tuple[bool, ...]
    too_coarse: bool
    """Whether the bound on memory made the grid coarser than the kernel and the mesh deserve."""
    excess_variance: float
    """What that bound adds to the variance of a kernel along an axis."""

    def sample(self, points: NDArray) -> scipy.sparse.csr_array:
        """The matrix that interpolates linearly from the grid to these points."""
        nodes, weights = np.zeros((len(points), 1), dtype=np.int64), np.ones((len(points), 1))
        for axis, count in enumerate(self.shape):
            along, shares = hat_weights((points[:, axis] - self.lower[axis]) / self.spacing[axis])
            along = along % count if self.periodic[axis] else np.clip(along, 0, count - 1)
            shape = (len(points), 2 ** (axis + 1))
            nodes = (nodes[:, :, None] * count + along[:, None, :]).reshape(shape)
            weights = (weights[:, :, None] * shares[:, None, :]).reshape(shape)
        starts = np.arange(len(points) + 1) * nodes.shape[1]
        shape = (len(points), math.prod(self.shape))
        return scipy.sparse.csr_array((weights.ravel(), nodes.ravel(), starts), shape)

    def deposit(self, space: Space) -> scipy.sparse.csr_array:
        """The matrix that shares out this rank's part of a function's integral over the grid."""
        return (
            self._deposit_on_line(space) if len(self.shape) == 1 else self._deposit_on_plane(space)
        )

    def _deposit_on_line(self, space: Space) -> scipy.sparse.csr_array:
        # Exact integrals over each step, so that the ends of the domain are not blurred.
        dofs = np.take_along_axis(space.cell_dofs, np.argsort(space.points[space.cell_dofs, 0]), 1)
        left, right = ((space.points[dofs, 0] - self.lower[0]) / self.spacing[0]).T
        counts = (np.ceil(right) - np.floor(left)).astype(int)
        cells = np.repeat(np.arange(len(dofs)), counts)
        left, right = left[cells], right[cells]
        steps = np.floor(left) + np.arange(len(cells)) - (np.cumsum(counts) - counts)[cells]
        start, end = np.maximum(steps, left), np.minimum(steps + 1, right)
        share = ((start + end) / 2 - left) / (right - left)
        values = (
            np.column_stack([1 - share, share]).clip(0) * (end - start)[:, None] * self.spacing[0]
        )
        rows = np.repeat(steps.astype(int) % self.shape[0], 2)
        shape = (self.shape[0], space.local_size)
        return scipy.sparse.csr_array((values.ravel(), (rows, dofs[cells].ravel())), shape)

    def _deposit_on_plane(self, space: Space) -> scipy.sparse.csr_array:
        # Each triangle is cut into parts smaller than the grid's spacing, however large it is.
        corners = space.points[space.cell_dofs, :2]
        longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
        cuts = np.ceil(_PARTS_PER_STEP * longest / min(self.spacing)).astype(int).clip(2)
        total = scipy.sparse.csr_array((math.prod(self.shape), space.local_size))
        for count in np.unique(cuts):
            centres, alike = _centres(count), np.flatnonzero(cuts == count)
            for cells in np.array_split(alike, math.ceil(len(alike) * count**2 / _PARTS_AT_ONCE)):
                points = (centres @ corners[cells]).reshape(-1, 2)
                values = centres * (space.volumes[cells] / count**2)[:, None, None]
                dofs = np.repeat(space.cell_dofs[cells], count**2, axis=0)
                starts = 3 * np.arange(len(points) + 1)
                shape = (len(points), space.local_size)
                parts = scipy.sparse.csr_array((values.ravel(), dofs.ravel(), starts), shape)
                total += self.sample(points).T @ parts
        return total.tocsr()


def choose_grid(space: Space, radius: float, reach: float) -> KernelGrid:
    """A grid as fine as the mesh on average, and finer for a narrow kernel, in linear memory."""
    dimension, comm = space.dimension, space.comm
    extent = (space.upper - space.lower)[:dimension]
    sizes = (space.volumes * dimension) ** (1 / dimension)
    cells, inverse, logs = reduce(
        comm, [len(sizes), (1 / sizes**dimension).sum(), np.log(sizes).sum()]
    )
    mean = (dimension * space.measure / cells) ** (1 / dimension)
    fine = (cells / inverse) ** (1 / dimension)  # the size of most cells, in a graded mesh
    # Halving keeps a uniform line's nodes on the grid, and the grid fixed as the radius varies.
    wanted = max(
        min(mean / 2, radius / _PER_RADIUS, math.exp(logs / cells)),
        fine / _MOST_PER_CELL[dimension],
    )
    spacing = mean / 2 ** math.ceil(math.log2(mean / wanted) - _WHOLE)
    if dimension == 2 and radius > _WIDE * mean:
        spacing *= 2
    most_points = max(_POINTS_PER_CELL[dimension] * cells, _FREE_POINTS)
    affordable = (np.prod(extent) / most_points) ** (1 / dimension)
    if space.domain.periodic:
        spacing = max(spacing, reach / _MOST_PER_REACH[dimension])
    steps = np.ceil(extent / max(spacing, affordable) - _WHOLE).astype(int)
    periodic = tuple(axis in space.domain.periodic for axis in range(dimension))
    return KernelGrid(
        lower=tuple(space.lower[:dimension]),
        spacing=tuple(extent / steps),
        shape=tuple(int(n) + (not wraps) for n, wraps in zip(steps, periodic, strict=True)),
        periodic=periodic,
        excess_variance=max(affordable**2 - spacing**2, 0) / 2,
        too_coarse=bool(affordable > max(radius / _FEWEST_PER_RADIUS, fine)),
    )


def hat_weights(positions: NDArray) -> tuple[NDArray, NDArray]:
    """The two whole numbers beside each position, and their weights in a linear interpolation."""
    below = np.floor(positions)
    share = positions - below
    return below.astype(np.int64)[:, None] + [0, 1], np.column_stack([1 - share, share])


@functools.cache
def _centres(cuts: int) -> NDArray[np.float64]:
    """The barycentric centres of the cuts² equal parts of a triangle."""
    i, j = np.indices((cuts, cuts)).reshape(2, -1)
    upright = np.column_stack([i, j])[i + j < cuts] + 1 / 3
    inverted = np.column_stack([i, j])[i + j < cuts - 1] + 2 / 3
    centres = np.concatenate([upright, inverted]) / cuts
    return np.column_stack([1 - centres.sum(axis=1), centres])
