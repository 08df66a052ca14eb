"""Convolution on any mesh in N log N: deposit on a regular grid, FFT, and interpolate back.

All three steps have weights that are not negative, so neither is the result.
"""

import copy
import functools
import math
from collections.abc import Mapping
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from fempop.discretisation.kernels.grid import choose_grid
from fempop.discretisation.kernels.weights import Quadrature, Weights
from fempop.discretisation.spaces.space import Space
from fempop.expressions.evaluate import evaluate
from fempop.model.kernel import Kernel
from fempop.parallel import anywhere, reduce

_ROUND_OFF = 1e-15
"""The FFT's error, as a share of its greatest value."""
_BLIND = 1e-10
"""With less than this share of the kernel inside the domain, a node has nothing to average."""


class Convolution:
    """Call it with local values to get the kernel average at the local nodes."""

    def __init__(self, space: Space, kernel: Kernel, constants: Mapping[str, float]) -> None:
        radius, reach = float(evaluate(kernel.radius, constants)), kernel.reach(constants)
        if radius <= 0:
            raise kernel.table.error(
                "radius", f"must stay above 0 as it varies, but is {radius:g}."
            )
        grid = choose_grid(space, radius, reach)
        self.warning = None
        if grid.too_coarse:
            self.warning = (
                f"{kernel.table.where('radius')}: the domain is too large to resolve a radius of "
                f"{radius:g}; the kernel is blurred over about {max(grid.spacing):.2g}. "
                "Use a smoothed field, or a smaller domain."
            )
        self._shape, self._comm = grid.shape, space.comm
        self._kernel, self._constants = kernel, dict(constants)
        self._deposit, self._sample = grid.deposit(space), grid.sample(space.points)
        self._quadrature = quadrature = Quadrature(kernel, self._constants, grid)
        self._weights = quadrature.own_weights
        self.epsilon = sum(quadrature.mean_squares) / (2 * space.dimension)
        self.blur = grid.excess_variance / (2 * self.epsilon) if self.epsilon else 0.0
        """The share by which the grid's bound on memory widens its variance."""
        self._tilted: Convolution | None = None
        self._scale, self._blind = np.ones(1), np.zeros(0, dtype=int)
        if kernel.renormalise:
            inside = self(np.ones(space.local_size))
            # A one-sided kernel can miss the domain altogether; the local value then stands in.
            self._blind = np.flatnonzero(inside < _BLIND)
            self._scale = 1 / np.maximum(inside, _BLIND)

    @functools.cached_property
    def _far_weights(self) -> Weights:
        """For a tail, which feels weights that are too small to matter to anything else."""
        reach = self._kernel.far_reach(self._constants)
        if reach == self._kernel.reach(self._constants):
            return self._weights
        return self._quadrature.weights(self._kernel, reach)

    @property
    def entries(self) -> int:
        """The size of the convolution on the grid, were it written out as a matrix."""
        return int(np.count_nonzero(self._weights.values)) * math.prod(self._shape)

    def __call__(
        self, values: NDArray, keep_sign: bool = False, keep_tail: bool = False
    ) -> NDArray[np.float64]:
        masses = self._deposit @ values
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, masses)
        smooth = (
            self._far_weights.convolve_by_bands(masses)
            if keep_tail
            else self._weights.convolve(masses)
        )
        if keep_sign and not anywhere(self._comm, values.min(initial=0) < 0):
            # The FFT's round-off, of either sign, would seed a population where there is none.
            smooth[smooth < (0 if keep_tail else _ROUND_OFF * smooth.max())] = 0
        result = self._scale * (self._sample @ smooth)
        result[self._blind] = values[self._blind]
        return result

    def tilted(self, decay: NDArray) -> "Convolution":
        if self._tilted is None or self._tilted._kernel.tilt != tuple(decay):
            self._tilted = None  # or the copy would keep it
            self._tilted = other = copy.copy(self)
            other._kernel = replace(self._kernel, tilt=tuple(decay))
            weights = self._quadrature.weights(other._kernel, other._kernel.reach(self._constants))
            other._weights = other._far_weights = weights
        return self._tilted

    def transposed(self, values: NDArray) -> NDArray[np.float64]:
        """The transpose, which takes and gives this rank's contributions to the local nodes."""
        seeing = self._scale * values
        seeing[self._blind] = 0
        masses = reduce(self._comm, self._sample.T @ seeing)
        result = self._deposit.T @ self._weights.convolve(masses, mirrored=True)
        result[self._blind] += values[self._blind]
        return result

    def matrix(self, nodes: NDArray, factors: NDArray, index: NDArray) -> tuple[NDArray, ...]:
        """The rows, columns and values of the average of `factors` × a function, at some `nodes`.

        A row is a place in `nodes`. `index` gives the column of each local node.
        """
        own = self._deposit.tocoo()
        parts = self._comm.allgather((own.data * factors[own.col], own.row, index[own.col]))
        values, points, columns = map(np.concatenate, zip(*parts, strict=True))
        size = math.prod(self._shape)
        deposit = scipy.sparse.csr_array((values, (points, columns)), (size, columns.max() + 1))
        weights = self._weights.values
        offsets = np.nonzero(weights)
        axes = zip(
            np.unravel_index(np.arange(size), self._shape), offsets, weights.shape, strict=True
        )
        origins = np.array([(at[:, None] - offset) % period for at, offset, period in axes])
        inside = (origins < np.reshape(self._shape, (-1, 1, 1))).all(axis=0)
        targets, steps = np.nonzero(inside)
        places = (targets, np.ravel_multi_index(tuple(origins[:, inside]), self._shape))
        spread = scipy.sparse.csr_array((weights[offsets][steps], places), (size, size))
        matrix = (self._sample[nodes] @ spread @ deposit).tocoo()
        is_blind = np.isin(nodes, self._blind)
        scale = np.broadcast_to(self._scale, len(index))[nodes] * ~is_blind
        return (
            np.append(matrix.row, np.flatnonzero(is_blind)),
            np.append(matrix.col, index[nodes[is_blind]]),
            np.append(matrix.data * scale[matrix.row], factors[nodes[is_blind]]),
        )
