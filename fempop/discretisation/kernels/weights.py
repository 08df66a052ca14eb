"""A kernel's weights on a regular grid, and their convolution with masses there, by FFT."""

import functools
import math
from collections.abc import Iterator, Mapping

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from fempop.arrays import Floats
from fempop.discretisation.kernels.grid import KernelGrid, hat_weights
from fempop.model.kernel import Kernel, midpoints

_SAMPLES = {1: 50_000, 2: 512}
"""By dimension, the fewest on each side of a kernel. On a line they place a jump to 1e-5 radii."""
_STRIP = 256
"""In a plane, so many rows of those samples are held at once."""
_GRID_VARIANCE = 0.5
"""In a plane, what the grid adds to a kernel's variance along an axis, over its spacing squared: a
sixth each from depositing the masses, from the weights, and from reading the result."""
_LEAST_WIDTH = 0.5
"""A kernel keeps this share of its width when it is narrowed to make room for that."""
_BODY = 3
"""Only so many standard deviations are narrowed. The tail beyond keeps its steepness."""
_MARGIN = 3
"""Grid points of padding beyond a kernel's reach, for the width of the grid's hat functions."""
_ROUND_OFF = 1e-13
"""The FFT's error as a share of its greatest value, with a margin for masses that cancel."""
_BAND = 1e-6
"""The range of one band of masses, or of weights. Their least products stay above round-off."""
_BANDS = 16
"""So a tail ends at 1e-96, which slows a pulled front by π²/(2 ln²ε) = 1e-4 (Brunet and Derrida,
1997)."""


class Quadrature:
    """Integrates a kernel, or the same with a tilt, against the points of a grid."""

    def __init__(self, kernel: Kernel, constants: Mapping[str, float], grid: KernelGrid) -> None:
        self._constants, self._grid = constants, grid
        reach, dimension = kernel.reach(constants), len(grid.shape)
        count = _SAMPLES[dimension]
        offsets = np.meshgrid(*[midpoints(reach, count)] * dimension, sparse=True, indexing="ij")
        masses = kernel.density(offsets, constants) * (reach / count) ** dimension
        if not (total := float(masses.sum())) > 0:
            raise kernel.table.error("kernel", "is zero everywhere within `radius`.")
        self._means = [float((masses * offset).sum()) / total for offset in offsets]
        self.mean_squares = [float((masses * offset**2).sum()) / total for offset in offsets]
        """Of the offset along each axis."""
        integrals = self._integrals(kernel, reach)
        if min(self._reaches(kernel, reach)) >= reach:
            total = integrals.sum()  # the whole kernel is here, so it can sum to 1 exactly
        self._scale = 1 / (total * math.prod(grid.spacing))
        self.own_weights = Weights(integrals * self._scale, grid.shape)

    def weights(self, kernel: Kernel, reach: float) -> "Weights":
        return Weights(self._integrals(kernel, reach) * self._scale, self._grid.shape)

    def _reaches(self, kernel: Kernel, reach: float) -> list[float]:
        """Along each axis. Beyond the domain, only periodic images add to the weights."""
        grid, images = self._grid, kernel.reach(self._constants)
        axes = zip(grid.shape, grid.spacing, grid.periodic, strict=True)
        return [min(reach, n * g + images * periodic) for n, g, periodic in axes]

    def _integrals(self, kernel: Kernel, reach: float) -> Floats:
        from scipy.fft import next_fast_len

        grid, reaches = self._grid, self._reaches(kernel, reach)
        # Zeros beyond the grid keep the FFT from wrapping round, unless the domain does.
        shape = [
            n if periodic else next_fast_len(n + math.ceil(far / g) + _MARGIN, True)
            for n, g, periodic, far in zip(
                grid.shape, grid.spacing, grid.periodic, reaches, strict=True
            )
        ]
        return (self._on_line if len(shape) == 1 else self._on_plane)(kernel, reaches, shape)

    def _on_line(self, kernel: Kernel, reaches: list[float], shape: list[int]) -> Floats:
        """The kernel's integral over each step of the grid, with every periodic image added."""
        (reach,), (spacing,), (size,) = reaches, self._grid.spacing, shape
        steps = np.arange(-math.floor(reach / spacing), math.floor(reach / spacing) + 1)
        ends = np.union1d(np.linspace(-reach, reach, 2 * _SAMPLES[1] + 1), steps * spacing)
        middles = (ends[1:] + ends[:-1]) / 2
        masses = kernel.density([middles], self._constants) * np.diff(ends)
        return np.bincount(np.ceil(middles / spacing).astype(int) % size, masses, size) * 1.0

    def _on_plane(self, kernel: Kernel, reaches: list[float], shape: list[int]) -> Floats:
        """Its integral against each hat function of the grid, with every periodic image added."""
        samples, hats, area = [], [], 1.0
        for axis, (reach, size) in enumerate(zip(reaches, shape, strict=True)):
            spacing = self._grid.spacing[axis]
            count = max(_SAMPLES[2], math.ceil(2 * reach / spacing))
            samples.append(midpoints(reach, count))
            nodes, weights = hat_weights(self._narrowed(samples[-1], axis) / spacing)
            places = (np.repeat(np.arange(2 * count), 2), nodes.ravel() % size)
            hats.append(scipy.sparse.csr_array((weights.ravel(), places), (2 * count, size)))
            area *= reach / count
        total = np.zeros(shape)
        for start in range(0, len(samples[0]), _STRIP):
            strip = slice(start, start + _STRIP)
            offsets = [samples[0][strip, None], samples[1][None, :]]
            total += hats[0][strip].T @ (kernel.density(offsets, self._constants) @ hats[1])
        return total * area

    def _narrowed(self, offsets: Floats, axis: int) -> Floats:
        """Offsets drawn toward their mean, by as much as the grid will spread them again."""
        mean, added = self._means[axis], _GRID_VARIANCE * self._grid.spacing[axis] ** 2
        variance = max(self.mean_squares[axis] - mean**2, added / (1 - _LEAST_WIDTH**2))
        body = _BODY * math.sqrt(variance)
        return offsets - (1 - math.sqrt(1 - added / variance)) * (offsets - mean).clip(-body, body)


class Weights:
    """The `values` are on a padded grid, in which a negative offset counts from the end."""

    def __init__(self, values: Floats, unpadded: tuple[int, ...]) -> None:
        import scipy.fft  # it takes a tenth of a second, so only kernels pay

        self.values, self._unpadded, self._fft = values, unpadded, scipy.fft

    @functools.cached_property
    def _transform(self) -> NDArray:
        return self._fft.rfftn(self.values)

    @functools.cached_property
    def _band_transforms(self) -> dict[int, NDArray]:
        return {depth: self._fft.rfftn(band) for depth, band in _bands(self.values)}

    def _spectrum(self, masses: Floats) -> NDArray:
        return self._fft.rfftn(masses.reshape(self._unpadded), self.values.shape)

    def _cropped(self, padded: Floats) -> Floats:
        return padded[tuple(map(slice, self._unpadded))].ravel()

    def convolve(self, masses: Floats, mirrored: bool = False) -> Floats:
        spectrum = self._spectrum(masses)
        spectrum *= self._transform.conj() if mirrored else self._transform
        return self._cropped(self._fft.irfftn(spectrum, self.values.shape))

    def convolve_by_bands(self, masses: Floats) -> Floats:
        """Right even where it is very small. Masses and weights are split by size, and products of
        like size are transformed together, so that no band's round-off hides the next."""
        total, bands, spectra = np.zeros(len(masses)), dict(_bands(masses)), dict[int, NDArray]()
        if not np.isfinite(masses).all():
            return total + np.nan
        for depth in range(_BANDS):
            if depth in bands:
                spectrum = self._spectrum(bands.pop(depth))
                for more, transform in self._band_transforms.items():
                    if depth + more < _BANDS:
                        spectra[depth + more] = spectra.get(depth + more, 0) + spectrum * transform
            if depth in spectra:
                padded = self._fft.irfftn(spectra.pop(depth), self.values.shape)
                part = self._cropped(padded)
                total += np.where(np.abs(part) > _ROUND_OFF * np.abs(padded).max(), part, 0)
        return total


def _bands(values: Floats) -> Iterator[tuple[int, Floats]]:
    """The parts of like size into which values split, from the largest, each with its depth."""
    sizes = np.abs(values)
    top = sizes.max()
    for depth in range(_BANDS):
        if (band := sizes > top * _BAND ** (depth + 1)).any():
            yield depth, np.where(band, values, 0)
            sizes[band] = 0
