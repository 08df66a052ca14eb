"""Growth rate against wavenumber at a uniform state, derived from the model's description."""

import copy
import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize_scalar

from fempop.errors import InputError
from fempop.expressions.calculus import derivative
from fempop.expressions.evaluate import NUDGES, evaluate, limit, off_zero
from fempop.expressions.tree import Expr, symbol
from fempop.model.events import Event
from fempop.model.fields import Multiplier
from fempop.model.model import AXES, Model

_ANGLES = 24
"""Directions are tried every 7.5°."""
_ANGLE_TOLERANCE = 1e-4
"""The best is then refined to this. The error in growth is its square."""
_LONGEST_WAVE = 1e-4
"""The least wavenumber, times the model's longest length. Below it, growth is as at 0."""
_SHORTEST_WAVE = 1e3
"""The greatest, times its shortest length. Beyond it, growth follows its asymptote."""
_PER_DECADE = 60
"""So many are tried in between, which is one every 4%."""
_RIPPLES = 250
"""A kernel with an edge has ripples in its multiplier, of which later ones are too faint."""
_PER_RIPPLE = 16
"""Each is sampled at so many wavenumbers."""
_PEAKS = 3
"""The highest sample need not be on the highest peak, so several are climbed."""
_PEAK_TOLERANCE = 1e-9
"""As a share of the wavenumber. Round-off hides any nearer approach to a peak."""
_ROUND_OFF = 1e-13

type Among = slice | list[int]
ALL = slice(None)


class PlaneWave(NamedTuple):
    """The wave exp(rate t + i k (x cos angle + y sin angle))."""

    wavenumber: float
    angle: float
    rate: complex


class Dispersion:
    """`constants` include the extent of each total, and may give its value too.

    With a total, growth jumps at k = 0, and may be fastest just beside it, in waves too long for
    the domain that the total is taken over. So none is looked for below the `lowest` wavenumber.
    """

    def __init__(
        self, model: Model, constants: Mapping[str, float], densities: NDArray, lowest: float = 0.0
    ) -> None:
        self._model, self._constants, self._densities = model, constants, densities
        self._lowest = lowest
        self._values = {**constants, **dict(zip(model.unknowns, densities, strict=False))}
        for field in model.fields:
            self._values.setdefault(field.name, self._value(field.when_uniform))
        self._sources = [self._slopes(field.source) for field in model.fields]
        self.multipliers: dict[float, list[Multiplier]] = {}
        count, width = len(model.species), len(model.unknowns)
        # The linearised equations are (reaction − k² spread − i k·carry) applied to the unknowns.
        self._reaction, self._spread = np.zeros((2, count, width))
        self._tensors = np.zeros((len(AXES), len(AXES), count, width))
        """What each tensor adds to its mean, which is in `spread`."""
        self._carry = np.zeros((len(AXES), count, width))
        for row, (species, u) in enumerate(zip(model.species, densities, strict=True)):
            self._reaction[row] = self._slopes(species.reaction)
            self._spread[row] = u * self._slopes(species.motility)
            self._spread[row] -= u * self._value(species.sensitivity) * self._slopes(species.taxis)
            self._spread[row, row] += self._value(species.motility)
            slope = -u * self._slopes(species.preference) / self._value(species.preference)
            slope[row] += 1
            self._spread[row] += (mean := self._value(species.diffusion)) * slope
            for i, entries in enumerate(species.tensor):
                for j, entry in enumerate(entries):
                    self._tensors[i, j, row] = (self._value(entry) - mean * (i == j)) * slope
            for axis, component in enumerate(species.velocity):
                self._carry[axis, row] = u * self._slopes(component)
                self._carry[axis, row, row] += self._value(component)

    def refined(self) -> "Dispersion":
        """The same along x, from at least twice as many of any samples. That shows their error."""
        other, model = copy.copy(self), self._model
        finer = [f.refined().multiplier(self._constants, model.dimension, 0) for f in model.fields]
        other.multipliers = {0.0: finer}
        return other

    def _value(self, expression: Expr) -> float:
        return float(evaluate(expression, self._values))

    def _slopes(self, expression: Expr) -> NDArray[np.float64]:
        unknowns = self._model.unknowns
        trees = [derivative(expression, name) for name in unknowns]
        places = [
            self._values | {u: off_zero(self._values[u], n) for u in unknowns} for n in (0, *NUDGES)
        ]
        slopes = limit(*(np.array([evaluate(tree, values) for tree in trees]) for values in places))
        if not np.isfinite(slopes).all():
            raise InputError(
                "the model has an infinite slope at the equilibrium "
                f"{self._densities.tolist()}, as "
                "√u has at 0, so nothing there is linear. Smooth it: sqrt(u + 1e-9)."
            )
        return slopes

    def _follow(self, k: NDArray, angle: float) -> NDArray[np.complex128]:
        """The amplitudes of all the unknowns, for those of the species."""
        model, count = self._model, len(self._model.species)
        follow = np.zeros((len(k), len(model.unknowns), count), dtype=complex)
        follow[:, :count] = np.eye(count)
        if angle not in self.multipliers:
            self.multipliers[angle] = [
                field.multiplier(self._constants, model.dimension, angle) for field in model.fields
            ]
        fields = zip(self.multipliers[angle], self._sources, strict=True)
        for row, (multiplier, source) in enumerate(fields, count):
            with np.errstate(all="ignore"):  # a tail may fall on the pole of an unfelt field
                factors = multiplier(k)
            follow[:, row] = np.where(np.isfinite(factors), factors, 0)[:, None] * (source @ follow)
        return follow

    def jump(self, event: Event, k: NDArray, angle: float) -> NDArray[np.complex128]:
        """For each wavenumber, the matrix by which an event multiplies the amplitudes."""
        after = (event.assignments.get(s.name, symbol(s.name)) for s in self._model.species)
        return np.array(list(map(self._slopes, after))) @ self._follow(k, angle)

    def matrices(self, k: NDArray, angle: float = 0.0) -> NDArray[np.complex128]:
        """For each wavenumber, the matrix that acts on the species' amplitudes."""
        direction = np.array([math.cos(angle), math.sin(angle), 0.0])
        follow, k = self._follow(k, angle), k[:, None, None]
        spread = self._spread + np.einsum("i,j,ijkl->kl", direction, direction, self._tensors)
        return (
            self._reaction - k**2 * spread - 1j * k * np.tensordot(direction, self._carry, 1)
        ) @ follow

    def eigenvalues(
        self, k: NDArray, angle: float = 0.0, among: Among = ALL
    ) -> NDArray[np.complex128]:
        """A row for each wavenumber, which is imaginary for a tail. `among` picks some species."""
        matrices = self.matrices(k, angle)[:, among][:, :, among]
        return np.linalg.eigvals(matrices if k.any() else matrices.real).astype(complex)

    def rates(self, k: NDArray, angle: float = 0.0) -> NDArray[np.complex128]:
        """The eigenvalue with the largest real part, at each wavenumber."""
        values = self.eigenvalues(np.asarray(k, dtype=float), angle)
        return values[np.arange(len(values)), values.real.argmax(axis=1)]

    @property
    def typical_rate(self) -> float:
        """A typical rate of the kinetics."""
        local = np.abs(np.linalg.eigvals(self.matrices(np.zeros(1))[0])).max()
        return float(max(local, np.abs(np.diag(self._reaction)).max())) or 1.0

    def flips(self, rate: complex) -> bool:
        """Whether a mode of this rate changes its sign from each period to the next."""
        return False

    def angles(self) -> list[float]:
        """The directions worth trying: one, unless the model tells directions apart."""
        lopsided = not all(field.is_isotropic(self._constants) for field in self._model.fields)
        gradients = {field.name for field in self._model.fields if field.is_gradient}
        blown = any(c.name not in gradients for s in self._model.species for c in s.velocity)
        return (
            list(np.arange(_ANGLES) * math.pi / _ANGLES)
            if self._model.dimension > 1 and (lopsided or blown or self._tensors.any())
            else [0.0]
        )

    def lengths(self) -> list[float]:
        """The distances over which movement and the fields act, in the time of the kinetics."""
        spreads = np.abs(np.linalg.eigvals(self._spread[:, : len(self._spread)]))
        squares = [
            *(spreads / self.typical_rate),
            *(np.abs(np.diag(self._spread)) / self.typical_rate),
        ]
        fields = self._model.fields
        lengths = [*np.sqrt(np.abs(squares)), *(field.length(self._constants) for field in fields)]
        return [float(length) for length in lengths if length > 0]

    def wavenumbers(self) -> NDArray[np.float64]:
        """From 0 to far beyond every length in the model, finely enough for a kernel's ripples."""
        lengths, fields = self.lengths() or [1.0], self._model.fields
        cutoff = max((field.cutoff(self._constants) for field in fields), default=0)
        low, high = _LONGEST_WAVE / max(lengths), _SHORTEST_WAVE / min(lengths)
        k = np.geomspace(low, high, int(_PER_DECADE * math.log10(high / low)))
        if cutoff:
            k = np.append(
                k, np.arange(1, _RIPPLES * _PER_RIPPLE) * 2 * math.pi / (_PER_RIPPLE * cutoff)
            )
        k = np.append(k[(k > self._lowest) & (k <= high)], [0, self._lowest])
        return np.unique(k[np.isfinite(k)])

    def fastest(self) -> PlaneWave:
        return self._fastest

    @functools.cached_property
    def _fastest(self) -> PlaneWave:
        best = self._fastest_of(angles := self.angles())
        if len(angles) > 1 and best.wavenumber:  # between the directions that were tried
            near = minimize_scalar(
                lambda angle: -self._fastest_of([angle]).rate.real,
                bounds=(best.angle - angles[1], best.angle + angles[1]),
                options={"xatol": _ANGLE_TOLERANCE},
            )
            if -near.fun > best.rate.real + _ANGLE_TOLERANCE**2 * self.typical_rate:
                best = self._fastest_of([near.x % math.pi])
        return best

    def _fastest_of(self, angles: list[float]) -> PlaneWave:
        k, best = self.wavenumbers(), PlaneWave(0.0, 0.0, complex(self.rates(np.zeros(1))[0]))
        for angle in angles:
            growth = self.rates(k, angle).real
            if self._lowest:  # the longest wave is a peak if the next is slower
                growth[0] = growth.min() - self.typical_rate
            peaks = 1 + np.flatnonzero(np.diff(np.sign(np.diff(np.append(growth, -np.inf)))) < 0)
            for n in peaks[np.argsort(-growth[peaks])[:_PEAKS]]:
                top = minimize_scalar(
                    lambda k, angle=angle: -self.rates(np.array([k]), angle)[0].real,
                    bounds=(max(k[n - 1], self._lowest), k[min(n + 1, len(k) - 1)]),
                    options={"xatol": _PEAK_TOLERANCE * k[n]},
                ).x
                rate = complex(self.rates(np.array([top]), angle)[0])
                if rate.real > best.rate.real + _ROUND_OFF * self.typical_rate:
                    best = PlaneWave(float(top), angle, rate)
        return best
