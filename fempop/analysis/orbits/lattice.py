"""Compares states up to the shifts, rotations and reflections of their domain."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
import scipy.fft
import scipy.ndimage
from numpy.typing import NDArray

from fempop.analysis.stability.neutral import Symmetries
from fempop.arrays import Floats, Owned
from fempop.discretisation.system.equations import Equations
from fempop.parallel import reduce
from fempop.storage.locate import NEAR, locate

_SIDES = {1: 1024, 2: 64, 3: 16}
"""By dimension, the samples along each axis."""
_FINER = 4
"""A shift is first sought on a lattice so much finer."""
_POLISHES = 3
"""So many steps of Newton's method then take it to round-off."""
_MISMATCH = 0.01
"""A reflection is one of the domain's if it takes less than this share of the samples outside."""

type Reflection = Callable[[NDArray], NDArray]


class Lattice:
    """Samples have the species along their first axis, and are alike on every rank.

    On a disk that is the same all round, the lattice's axes are the radius and the angle.
    """

    def __init__(self, equations: Equations) -> None:
        self._space = space = equations.space
        symmetries, dimension = Symmetries(equations), space.dimension
        self._count, self._centre = (
            equations.species_count,
            None if symmetries.axes else symmetries.centre,
        )
        self.axes = symmetries.axes if self._centre is None else (1,)
        """Those along which a pattern can slide."""
        self._side, self._shape = _SIDES[dimension], (_SIDES[dimension],) * dimension
        self.lengths = (space.upper - space.lower)[:dimension]
        unit = (np.indices(self._shape).reshape(dimension, -1).T + 0.5) / self._side
        targets = space.lower[:dimension] + unit * self.lengths
        if self._centre is not None:
            z = unit[:, 0] * self.lengths.max() / 2 * np.exp(2j * np.pi * unit[:, 1])
            targets = self._centre + np.column_stack([z.real, z.imag])
        corners = space.cell_dofs[:, : dimension + 1]
        cells, weights, gaps = locate(space.points[:, :dimension], corners, targets)
        self._mine = np.flatnonzero(gaps <= NEAR)
        claims = reduce(space.comm, 1.0 * (gaps <= NEAR))
        self._nodes = corners[cells[self._mine]]
        self._weights = weights[self._mine] / claims[self._mine, None]
        self._inside = claims.reshape(self._shape) > 0
        self._core = self._inside.copy()
        for reflect in self.reflections():
            self._core &= reflect(self._inside[None])[0]

    def sample(self, x: Owned) -> Floats:
        local, values = (
            self._space.numbering.spread(x[: self._count]),
            np.zeros((self._count, self._inside.size)),
        )
        values[:, self._mine] = (local[:, self._nodes] * self._weights).sum(axis=2)
        return reduce(self._space.comm, values).reshape(-1, *self._shape)

    def at_nodes(self, samples: Floats) -> Owned:
        """Roughly, the species that have these samples."""
        space = self._space
        unit = space.unit_points()[space.numbering.owned, : space.dimension].T
        if self._centre is not None:
            z = (space.points[space.numbering.owned, :2] - self._centre) @ [1, 1j]
            unit = np.array([2 * np.abs(z) / self.lengths.max(), np.angle(z) / (2 * np.pi) % 1])
        nearest = scipy.ndimage.distance_transform_edt(
            ~self._inside, return_distances=False, return_indices=True
        )
        places = unit * self._side - 0.5
        return np.array(
            [
                scipy.ndimage.map_coordinates(row[*nearest], places, order=1, mode="nearest")
                for row in samples
            ]
        )

    def distance(self, a: Floats, b: Floats) -> float:
        """The root mean square, leaving out the few places that a reflection takes outside."""
        return float(np.sqrt(((a - b) ** 2).sum(axis=0)[self._core].mean()))

    def spread(self, samples: Floats) -> float:
        """The distance from their own means."""
        return float(np.sqrt(samples[:, self._core].var(axis=1).sum()))

    def aligned(self, samples: Floats, onto: Floats) -> tuple[Floats, Floats]:
        """The samples slid back as near as they go to the others, and the lengths of that slide."""
        if not self.axes:
            return samples, np.zeros(0)
        axes, waves = (
            [1 + axis for axis in self.axes],
            scipy.fft.fftfreq(self._side, 1 / self._side),
        )
        mine, theirs = (scipy.fft.fftn(each, axes=axes) for each in (samples, onto))
        product = (mine * theirs.conj()).sum(axis=tuple(set(range(mine.ndim)) - set(axes)))
        k = np.array(np.meshgrid(*[waves] * len(axes), indexing="ij")).reshape(len(axes), -1)
        padded = np.zeros((_FINER * self._side,) * len(axes), dtype=complex)
        padded[*k.astype(int)] = product = product.ravel()
        peak = np.unravel_index(scipy.fft.ifftn(padded).real.argmax(), padded.shape)
        angles = 2 * np.pi * np.array(peak) / len(padded)
        for _ in range(_POLISHES):
            terms = product * np.exp(1j * angles @ k)
            change = np.linalg.lstsq((k * terms.real) @ k.T, k @ terms.imag, rcond=1e-6)[0]
            angles -= change.clip(-2 * np.pi / len(padded), 2 * np.pi / len(padded))
        shape = [self._side if n in axes else 1 for n in range(mine.ndim)]
        slid = scipy.fft.ifftn(mine * np.exp(1j * angles @ k).reshape(shape), axes=axes).real
        return slid, angles / (2 * np.pi) * self.lengths[list(self.axes)]

    def harmonics(self, samples: Floats, axis: int) -> np.ndarray:
        """For each species, the amplitudes of the waves along an axis, from the longest."""
        others = tuple(n for n in range(1, samples.ndim) if n != 1 + axis)
        return scipy.fft.rfft(samples, axis=1 + axis).mean(axis=others)[:, 1:] / self._side

    def reflections(self) -> Iterator[Reflection]:
        """Those that map the domain onto itself, with the turns that they make together."""
        dimension = len(self._shape)
        for order in itertools.permutations(range(dimension)):
            is_kept = order == tuple(range(dimension))
            if not is_kept and (
                self._centre is not None
                or not np.allclose(self.lengths[list(order)], self.lengths, rtol=_MISMATCH)
            ):
                continue
            for signs in itertools.product((1, -1), repeat=dimension):

                def reflect(
                    samples: NDArray, order: tuple = order, signs: tuple = signs
                ) -> NDArray:
                    turned = samples.transpose(0, *(1 + axis for axis in order))
                    return turned[:, *(slice(None, None, sign) for sign in signs)]

                misses = np.sum(reflect(self._inside[None]) != self._inside)
                is_radial = self._centre is not None and signs[0] < 0
                if (
                    (min(signs) < 0 or not is_kept)
                    and not is_radial
                    and misses <= _MISMATCH * self._inside.sum()
                ):
                    yield reflect
