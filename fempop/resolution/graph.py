"""The nodes and the edges between them, on which any state has slopes and curvatures."""

import functools
import itertools

import numpy as np
from numpy.typing import NDArray

from fempop.discretisation.spaces.space import Space, add_at
from fempop.domain.meshing.quality import gradients
from fempop.parallel import reduce

_HIGHER_ORDER = 3.5
"""If linear elements on the same nodes misjudge a wave by δ, degree p does by δ (3.5 δ)^(p−1)."""


class NodeGraph:
    """Nodal arrays are over the owned nodes. Cells of a higher degree are cut into pieces."""

    def __init__(self, space: Space) -> None:
        self.space, self.comm, self.volumes = space, space.comm, space.node_volumes
        if space.degree == 1:
            upper = np.flatnonzero((space.rows < space.columns) & (space.stiffness.data != 0))
            self.starts, self.ends = (n[upper].astype(np.intp) for n in (space.rows, space.columns))
            self.weights = -space.stiffness.data[upper]
        else:
            self._cut_cells()
        self.vectors = [axis[self.ends] - axis[self.starts] for axis in self._axes()]
        self.squares = sum(vector**2 for vector in self.vectors)
        self._couplings = np.maximum(self.weights, 0)
        self.degrees = self.gather(self._couplings)
        """The sum of each node's weights."""

    def _axes(self) -> list[NDArray]:
        return [self.space.points[:, axis].copy() for axis in range(self.space.dimension)]

    def _cut_cells(self) -> None:
        space, count = self.space, self.space.dimension + 1
        pieces = space.linear_cells()
        nodes = space.cell_dofs[:, pieces].reshape(-1, count)
        volumes = np.repeat(space.volumes / len(pieces), len(pieces))
        slopes = gradients(space.points[nodes, : space.dimension])
        i, j = np.transpose(list(itertools.combinations(range(count), 2)))
        self.starts, self.ends = nodes[:, i].ravel(), nodes[:, j].ravel()
        self.weights = (-volumes[:, None] * (slopes[:, i] * slopes[:, j]).sum(axis=2)).ravel()
        self.volumes = self._owned(
            add_at(nodes, np.repeat(volumes / count, count), space.local_size)
        )

    def _owned(self, local: NDArray) -> NDArray[np.float64]:
        return self.space.numbering.collect(local[None])[0]

    def gather(self, values: NDArray, sign: int = 1) -> NDArray[np.float64]:
        """The sum at each node of its edges' values; with a `sign` of −1, of their outflows."""
        size = self.space.local_size
        return self._owned(
            add_at(self.starts, values, size) + sign * add_at(self.ends, values, size)
        )

    def spread(self, u: NDArray) -> NDArray[np.float64]:
        return self.space.numbering.spread(u[None])[0]

    def rises(self, u: NDArray) -> NDArray[np.float64]:
        local = self.spread(u)
        return local[self.ends] - local[self.starts]

    def means(self, u: NDArray) -> NDArray[np.float64]:
        local = self.spread(u)
        return (local[self.starts] + local[self.ends]) / 2

    def laplacian(self, rises: NDArray) -> NDArray[np.float64]:
        """Of a function with these rises; or the divergence of a field with these integrals."""
        return self.gather(self.weights * rises, -1) / self.volumes

    def magnitude(self, rises: NDArray) -> NDArray[np.float64]:
        """The length of the vector field that has these integrals along the edges."""
        return np.sqrt(self.gather(self._couplings * rises**2) / (2 * self.volumes))

    def neighbour_mean(self, u: NDArray) -> NDArray[np.float64]:
        return u + self.gather(self._couplings * self.rises(u), -1) / self.degrees

    @functools.cached_property
    def sizes(self) -> NDArray[np.float64]:
        """The distance from each node to its neighbours."""
        return np.sqrt(self.gather(self._couplings * self.squares) / self.degrees)

    def sizes_across(self, rises: NDArray) -> NDArray[np.float64]:
        """The same in the direction in which a state changes, for cells that are long and thin."""
        if self.space.dimension == 1:
            return self.sizes
        shares = self._couplings * (np.abs(rises) + 1e-200)
        return np.sqrt(self.gather(shares * self.squares) / self.gather(shares))

    def integrate(self, *values: NDArray) -> NDArray[np.float64]:
        return reduce(self.comm, [self.volumes @ each for each in values])

    def at_greatest(self, scores: NDArray, *values: NDArray) -> tuple[str, list[float]]:
        """The place of the node with the greatest score on any rank, and these values there."""
        best: tuple[float, str, list[float]] = (-np.inf, "", [])
        if len(scores):
            node = int(np.nan_to_num(scores).argmax())
            place = self.space.place(self.space.numbering.owned[node], 4)
            best = (float(np.nan_to_num(scores[node])), place, [float(v[node]) for v in values])
        return max(self.comm.allgather(best))[1:]

    def for_degree(self, error: float) -> float:
        """The error of this space's elements, given that of linear ones on the same nodes."""
        return float(error * min(1, _HIGHER_ORDER * error) ** (self.space.degree - 1))

    def cell_size(self, spacing: float) -> float:
        return spacing * self.space.degree
