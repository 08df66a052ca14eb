"""Growth rate against wavenumber at a uniform state, derived from the model's description."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize_scalar

from fempop.errors import InputError
from fempop.expressions.calculus import derivative
from fempop.expressions.evaluate import NUDGES, evaluate, limit, off_zero
from fempop.expressions.tree import Expr
from fempop.model.kernel import Kernel
from fempop.model.model import Average, Model


class Mode(NamedTuple):
    """The wave exp(rate t + i k (x cos angle + y sin angle))."""

    wavenumber: float
    angle: float
    rate: complex


class Dispersion:
    def __init__(self, model: Model, constants: Mapping[str, float], densities: NDArray) -> None:
        self._model, self._constants, self._densities = model, constants, densities
        self._values = {**constants, **dict(zip(model.unknowns, densities, strict=False))}
        for field in model.fields:
            is_gradient = getattr(field, "axis", None) is not None
            self._values[field.name] = 0.0 if is_gradient else self._value(field.source)
        self._sources = [self._slopes(field.source) for field in model.fields]
        self._transforms: dict[tuple[str, float], Callable] = {}
        count, width = len(model.species), len(model.unknowns)
        # The linearised equations are (reaction − k² spread − i k·carry) applied to the unknowns.
        self._reaction, self._spread = np.zeros((2, count, width))
        self._carry = np.zeros((3, count, width))
        for row, (species, u) in enumerate(zip(model.species, densities, strict=True)):
            self._reaction[row] = self._slopes(species.reaction)
            self._spread[row] = u * self._slopes(species.motility)
            self._spread[row] -= u * self._value(species.sensitivity) * self._slopes(species.taxis)
            self._spread[row, row] += self._value(species.diffusion) + self._value(species.motility)
            for axis, component in enumerate(species.velocity):
                self._carry[axis, row] = u * self._slopes(component)
                self._carry[axis, row, row] += self._value(component)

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

    def matrices(self, k: NDArray, angle: float = 0.0) -> NDArray[np.complex128]:
        """For each wavenumber, the matrix that acts on the species' amplitudes."""
        model, count = self._model, len(self._model.species)
        direction = np.array([math.cos(angle), math.sin(angle), 0.0])
        follow = np.zeros((len(k), len(model.unknowns), count), dtype=complex)
        follow[:, :count] = np.eye(count)
        for row, (field, source) in enumerate(zip(model.fields, self._sources, strict=True), count):
            if isinstance(field, Average):
                if (field.name, angle) not in self._transforms:
                    self._transforms[field.name, angle] = _transform(
                        field.kernel, self._constants, model.dimension, angle
                    )
                gain = self._transforms[field.name, angle](k)
            else:
                gain = 1 / (1 + self._value(field.epsilon) * k**2)
                gain = gain if field.axis is None else 1j * k * direction[field.axis] * gain
            follow[:, row] = gain[:, None] * (source @ follow)
        k = k[:, None, None]
        return (
            self._reaction - k**2 * self._spread - 1j * k * np.tensordot(direction, self._carry, 1)
        ) @ follow

    def rates(self, k: NDArray, angle: float = 0.0) -> NDArray[np.complex128]:
        """The eigenvalue with the largest real part, at each wavenumber."""
        values = np.linalg.eigvals(self.matrices(np.asarray(k, dtype=float), angle))
        return values[np.arange(len(values)), values.real.argmax(axis=1)]

    @property
    def pace(self) -> float:
        """A typical rate of the kinetics."""
        local = np.abs(np.linalg.eigvals(self.matrices(np.zeros(1))[0])).max()
        return float(max(local, np.abs(np.diag(self._reaction)).max())) or 1.0

    def angles(self) -> list[float]:
        """The directions worth trying: one, unless the model tells directions apart."""
        kernels = [field.kernel for field in self._model.fields if isinstance(field, Average)]
        lopsided = any(isinstance(k.shape, Expr) or self._value(k.asymmetry) for k in kernels)
        gradients = {
            field.name for field in self._model.fields if getattr(field, "axis", None) is not None
        }
        blown = any(c.name not in gradients for s in self._model.species for c in s.velocity)
        return (
            list(np.arange(24) * math.pi / 24)
            if self._model.dimension > 1 and (lopsided or blown)
            else [0.0]
        )

    def wavenumbers(self) -> NDArray[np.float64]:
        """From 0 to far beyond every length in the model, finely enough for a kernel's ripples."""
        spreads = np.abs(np.linalg.eigvals(self._spread[:, : len(self._spread)]))
        squares = [*(spreads / self.pace), *(np.abs(np.diag(self._spread)) / self.pace)]
        reaches = [
            f.kernel.reach(self._constants) for f in self._model.fields if isinstance(f, Average)
        ]
        squares += [
            self._value(f.epsilon) for f in self._model.fields if not isinstance(f, Average)
        ]
        lengths = [length for length in [*np.sqrt(np.abs(squares)), *reaches] if length > 0] or [
            1.0
        ]
        low, high = 1e-4 / max(lengths), 1e3 / min(lengths)
        k = np.geomspace(low, high, int(60 * math.log10(high / low)))
        if reaches:
            k = np.append(k, np.arange(1, 4000) * math.pi / (8 * max(reaches)))
        return np.unique(np.append(k[k <= high], 0))

    def fastest(self) -> Mode:
        k, best = self.wavenumbers(), Mode(0.0, 0.0, complex(self.rates(np.zeros(1))[0]))
        for angle in self.angles():
            growth = self.rates(k, angle).real
            peaks = 1 + np.flatnonzero(np.diff(np.sign(np.diff(np.append(growth, -np.inf)))) < 0)
            for n in peaks[np.argsort(-growth[peaks])[:3]]:
                top = minimize_scalar(
                    lambda k, angle=angle: -self.rates(np.array([k]), angle)[0].real,
                    bounds=(k[n - 1], k[min(n + 1, len(k) - 1)]),
                    options={"xatol": 1e-9 * k[n]},
                ).x
                rate = complex(self.rates(np.array([top]), angle)[0])
                if rate.real > best.rate.real + 1e-13 * self.pace:
                    best = Mode(float(top), angle, rate)
        return best


def _transform(
    kernel: Kernel, constants: Mapping[str, float], dimension: int, angle: float
) -> Callable:
    """k ↦ ∫ φ(y) exp(−i k y·direction) dy, from the kernel's projection on that direction."""
    reach, count, padding = kernel.reach(constants), 1024, 32
    along = (np.arange(-count, count) + 0.5) * (reach / count)
    if dimension == 1:
        weights = kernel.density([along], constants)
    else:
        nodes, shares = np.polynomial.legendre.leggauss(64)
        chords = np.sqrt(reach**2 - along**2)
        s, t = along[:, None], chords[:, None] * nodes
        offsets = [
            s * math.cos(angle) - t * math.sin(angle),
            s * math.sin(angle) + t * math.cos(angle),
        ]
        weights = chords * (kernel.density(offsets, constants) @ shares)
    k = 2 * math.pi * np.fft.rfftfreq(2 * count * padding, reach / count)
    table = np.fft.rfft(weights / weights.sum(), 2 * count * padding) * np.exp(-1j * k * along[0])
    spline = CubicSpline(k, table * np.sinc(k * reach / count / (2 * math.pi)))
    return lambda q: np.where(q < k[-1], spline(np.minimum(q, k[-1])), 0)
