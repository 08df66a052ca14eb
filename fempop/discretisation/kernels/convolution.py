"""Convolution on any mesh in N log N: deposit on a regular grid, FFT, and interpolate back.

All three steps have weights that are not negative, so neither is the result.
"""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from fempop.discretisation.kernels.grid import KernelGrid, choose_grid, hat_weights
from fempop.discretisation.spaces.space import Space
from fempop.expressions.evaluate import evaluate
from fempop.model.kernel import Kernel
from fempop.parallel import anywhere, reduce

_ROUND_OFF = 1e-15
"""The FFT's error, as a share of its greatest value."""
_BAND_ROUND_OFF = 1e-13
"""The same with a margin, for masses of both signs, which cancel in the average."""
_BAND = 1e-8
"""The range of one band. Its least masses are then averaged to five digits."""
_DEEPEST = 1e-96
"""A tail ends here, which slows a pulled front by π²/(2 ln²ε) = 1e-4 (Brunet and Derrida, 1997)."""


class Convolution:
    """Call it with local values to get the kernel average at the local nodes."""

    def __init__(self, space: Space, kernel: Kernel, constants: Mapping[str, float]) -> None:
        import scipy.fft

        self._fft, self._comm = scipy.fft, space.comm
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
        self._shape = grid.shape
        # Zeros beyond the grid keep the FFT from wrapping round, unless the domain does.
        self._padded = tuple(
            n
            if periodic
            else scipy.fft.next_fast_len(n + min(n + 3, math.ceil(reach / g) + 3), True)
            for n, g, periodic in zip(grid.shape, grid.spacing, grid.periodic, strict=True)
        )
        self._deposit, self._sample = grid.deposit(space), grid.sample(space.points)
        weigh = _line_weights if space.dimension == 1 else _plane_weights
        total, moment = _moments(kernel, constants, space.dimension)
        self.epsilon = moment / (2 * space.dimension)
        self.blur = grid.excess_variance / (2 * self.epsilon) if self.epsilon else 0.0
        """The share by which the grid's bound on memory widens its variance."""
        weights = weigh(kernel, constants, grid, self._padded)
        if _reaches(kernel, constants, grid) == [reach] * space.dimension:
            total = weights.sum()  # the whole kernel is here, so it can sum to 1 exactly
        self._weights = weights / (total * math.prod(grid.spacing))
        self._transform = scipy.fft.rfftn(self._weights)
        self._weigh = lambda other: (
            weigh(other, constants, grid, self._padded) / (total * math.prod(grid.spacing))
        )
        self._kernel = kernel
        self._tilted: Convolution | None = None
        self.entries = int(np.count_nonzero(weights)) * math.prod(grid.shape)
        """The size of the convolution on the grid, were it written out as a matrix."""
        self._scale, self._blind = np.ones(1), np.zeros(0, dtype=int)
        if kernel.renormalise:
            inside = self(np.ones(space.local_size))
            # A one-sided kernel can miss the domain altogether; the local value then stands in.
            self._blind = np.flatnonzero(inside < 1e-10)
            self._scale = 1 / np.maximum(inside, 1e-10)

    def __call__(
        self, values: NDArray, keep_sign: bool = False, keep_tail: bool = False
    ) -> NDArray[np.float64]:
        masses = self._deposit @ values
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, masses)
        smooth = self._by_bands(masses) if keep_tail else self._convolve(masses)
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
            other._weights = self._weigh(other._kernel)
            other._transform = self._fft.rfftn(other._weights)
        return self._tilted

    def _convolve(self, masses: NDArray, mirrored: bool = False) -> NDArray[np.float64]:
        spectrum = self._fft.rfftn(masses.reshape(self._shape), self._padded)
        spectrum *= self._transform.conj() if mirrored else self._transform
        return self._fft.irfftn(spectrum, self._padded)[tuple(map(slice, self._shape))].ravel()

    def _by_bands(self, masses: NDArray) -> NDArray[np.float64]:
        """Masses of like size are convolved together, so no band's round-off hides the next."""
        sizes, total = np.abs(masses), np.zeros(len(masses))
        if not np.isfinite(sizes.max()):
            return total + np.nan
        floor = _DEEPEST * sizes.max()
        while (top := sizes.max()) > floor:
            band = sizes >= _BAND * top
            smooth = self._convolve(np.where(band, masses, 0))
            magnitudes = np.abs(smooth)
            total += np.where(magnitudes > _BAND_ROUND_OFF * magnitudes.max(), smooth, 0)
            sizes[band] = 0
        return total

    def transposed(self, values: NDArray) -> NDArray[np.float64]:
        """The transpose, which takes and gives this rank's contributions to the local nodes."""
        seeing = self._scale * values
        seeing[self._blind] = 0
        masses = reduce(self._comm, self._sample.T @ seeing)
        result = self._deposit.T @ self._convolve(masses, mirrored=True)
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
        offsets = np.nonzero(self._weights)
        axes = zip(
            np.unravel_index(np.arange(size), self._shape), offsets, self._padded, strict=True
        )
        origins = np.array([(at[:, None] - offset) % period for at, offset, period in axes])
        inside = (origins < np.reshape(self._shape, (-1, 1, 1))).all(axis=0)
        targets, steps = np.nonzero(inside)
        places = (targets, np.ravel_multi_index(tuple(origins[:, inside]), self._shape))
        spread = scipy.sparse.csr_array((self._weights[offsets][steps], places), (size, size))
        matrix = (self._sample[nodes] @ spread @ deposit).tocoo()
        is_blind = np.isin(nodes, self._blind)
        scale = np.broadcast_to(self._scale, len(index))[nodes] * ~is_blind
        return (
            np.append(matrix.row, np.flatnonzero(is_blind)),
            np.append(matrix.col, index[nodes[is_blind]]),
            np.append(matrix.data * scale[matrix.row], factors[nodes[is_blind]]),
        )


def _midpoints(reach: float, count: int) -> NDArray[np.float64]:
    """Midpoints of 2 × count equal steps, whose ends fall on the kernel's centre and edges."""
    return (np.arange(-count, count) + 0.5) * (reach / count)


def _moments(kernel: Kernel, constants: Mapping[str, float], dimension: int) -> tuple[float, float]:
    """The integral of the kernel's density, and its mean square distance."""
    reach, count = kernel.reach(constants), 20_000 if dimension == 1 else 400
    offsets = np.meshgrid(*[_midpoints(reach, count)] * dimension, sparse=True)
    density = kernel.density(offsets, constants)
    if not density.sum() > 0:
        raise kernel.table.error("kernel", "is zero everywhere within `radius`.")
    moment = (density * sum(offset**2 for offset in offsets)).sum() / density.sum()
    return float(density.sum() * (reach / count) ** dimension), float(moment)


def _reaches(kernel: Kernel, constants: Mapping[str, float], grid: KernelGrid) -> list[float]:
    """How far the kernel matters along each axis: no further than across a bounded domain."""
    reach = kernel.reach(constants)
    axes = zip(grid.shape, grid.spacing, grid.periodic, strict=True)
    return [reach if periodic else min(reach, n * g) for n, g, periodic in axes]


def _line_weights(
    kernel: Kernel, constants: Mapping[str, float], grid: KernelGrid, size: tuple
) -> NDArray:
    """The kernel's integral over each step of the grid, with every periodic image added."""
    (reach,), (spacing,) = _reaches(kernel, constants, grid), grid.spacing
    count = max(50_000, 2 ** math.ceil(math.log2(8 * reach / spacing)))
    masses = kernel.density([_midpoints(reach, count)], constants) * (reach / count)
    steps = np.arange(-math.ceil(reach / spacing), math.ceil(reach / spacing) + 1)
    running = np.concatenate([[0], np.cumsum(masses)])
    below = np.interp(steps * spacing, np.linspace(-reach, reach, 2 * count + 1), running)
    return np.bincount(steps[1:] % size[0], np.diff(below), size[0])


def _plane_weights(
    kernel: Kernel, constants: Mapping[str, float], grid: KernelGrid, size: tuple
) -> NDArray:
    """The kernel's integral against each hat function of the grid, with every periodic image."""
    samples, hats, area = [], [], 1.0
    for reach, spacing, n in zip(
        _reaches(kernel, constants, grid), grid.spacing, size, strict=True
    ):
        count = max(512, 2 ** math.ceil(math.log2(2 * reach / spacing)))
        samples.append(_midpoints(reach, count))
        nodes, weights = hat_weights(samples[-1] / spacing)
        rows = np.repeat(np.arange(2 * count), 2)
        hats.append(
            scipy.sparse.csr_array((weights.ravel(), (rows, nodes.ravel() % n)), (2 * count, n))
        )
        area *= reach / count
    total = np.zeros(size)
    for start in range(0, len(samples[0]), 256):
        strip = slice(start, start + 256)
        density = kernel.density([samples[0][strip, None], samples[1][None, :]], constants)
        total += hats[0][strip].T @ (density @ hats[1])
    return total * area
