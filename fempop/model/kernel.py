"""The kernels of nonlocal averages, (φ∗g)(x) = ∫ φ(y) g(x − y) dy."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fempop.errors import suggest
from fempop.expressions.evaluate import evaluate
from fempop.expressions.parser import NAME
from fempop.expressions.tree import ONE, ZERO, Expr, call, number, substitute, symbol
from fempop.scenario.table import Table

KERNEL_KEYS = ("kernel", "radius", "asymmetry", "direction", "edge")

# How far each shape reaches, in radii: beyond, less than 1e-7 of its weight is left.
_REACH = {"step": 1.0, "gaussian": 4.5, "exponential": 20.0}
# A transform takes so many samples on each side of the centre and along each chord, and is padded
# to so many times their span. It is then right to about 1e-7.
_SAMPLES, _CHORD_POINTS, _PADDING = 1024, 64, 32


@dataclass(frozen=True)
class Kernel:
    """Its numbers are expressions of constants, so that a study can vary them."""

    shape: str | Expr
    """A name, or an expression of the offsets x and y."""
    radius: Expr
    asymmetry: Expr
    direction: tuple[Expr, ...]
    renormalise: bool
    """Whether the part inside the domain is scaled to weigh 1, or the rest simply lost."""
    table: Table
    tilt: tuple[float, ...] = ()
    """Its density is multiplied by exp(tilt · offset)."""

    def uses(self) -> frozenset[str]:
        shape = [self.shape] if isinstance(self.shape, Expr) else []
        parts = [self.radius, self.asymmetry, *self.direction, *shape]
        return frozenset().union(*(part.names for part in parts))

    def reach(self, constants: Mapping[str, float]) -> float:
        """The distance beyond which the kernel is zero."""
        radius, asymmetry = evaluate(self.radius, constants), evaluate(self.asymmetry, constants)
        if isinstance(self.shape, Expr):
            return float(radius)
        return float(radius * (_REACH[self.shape] + abs(asymmetry) * (self.shape == "gaussian")))

    def density(self, offsets: Sequence[NDArray], constants: Mapping[str, float]) -> NDArray:
        """The kernel, up to a constant factor, at offsets given as one array for each axis."""
        density = self._level_density(offsets, constants)
        return density * np.exp(sum(map(np.multiply, offsets, self.tilt))) if self.tilt else density

    def _level_density(self, offsets: Sequence[NDArray], constants: Mapping[str, float]) -> NDArray:
        radius, asymmetry = evaluate(self.radius, constants), evaluate(self.asymmetry, constants)
        distance = np.sqrt(sum(offset**2 for offset in offsets)) / radius
        if isinstance(self.shape, Expr):
            position = dict(zip("xyz", [*offsets, 0.0, 0.0], strict=False))
            values = np.where(distance <= 1, evaluate(self.shape, {**constants, **position}), 0.0)
            if not np.all(np.isfinite(values) & (values >= 0)):
                raise self.table.error("kernel", "must be finite and not negative within `radius`.")
            return values
        direction = np.array([evaluate(component, constants) for component in self.direction])
        along = sum(map(np.multiply, offsets, direction / np.linalg.norm(direction))) / radius
        if self.shape == "gaussian":
            return np.exp(-(distance**2 - 2 * asymmetry * along + asymmetry**2))
        if abs(asymmetry) > 1:
            raise self.table.error("asymmetry", "must lie between −1 and 1 for this kernel.")
        profile = distance <= 1 if self.shape == "step" else np.exp(-distance)
        return profile * (1 + asymmetry * np.sign(along))

    def is_isotropic(self, constants: Mapping[str, float]) -> bool:
        """Whether it is sure to be the same in every direction."""
        return not isinstance(self.shape, Expr) and not evaluate(self.asymmetry, constants)

    def transform(
        self, constants: Mapping[str, float], dimension: int, angle: float
    ) -> Callable[[NDArray], NDArray]:
        """k ↦ ∫ φ(y) exp(−i k y·direction) dy, from the kernel's projection on that direction."""
        from scipy.interpolate import CubicSpline

        reach, count, padding = self.reach(constants), _SAMPLES, _PADDING
        along = (np.arange(-count, count) + 0.5) * (reach / count)
        if dimension == 1:
            weights = self.density([along], constants)
        else:
            nodes, shares = np.polynomial.legendre.leggauss(_CHORD_POINTS)
            chords = np.sqrt(reach**2 - along**2)
            s, t = along[:, None], chords[:, None] * nodes
            offsets = [
                s * math.cos(angle) - t * math.sin(angle),
                s * math.sin(angle) + t * math.cos(angle),
            ]
            weights = chords * (self.density(offsets, constants) @ shares)
        k = 2 * math.pi * np.fft.rfftfreq(2 * count * padding, reach / count)
        table = np.fft.rfft(weights / weights.sum(), 2 * count * padding) * np.exp(
            -1j * k * along[0]
        )
        spline = CubicSpline(k, table * np.sinc(k * reach / count / (2 * math.pi)))

        def at(q: NDArray) -> NDArray:
            if np.iscomplexobj(q):  # a tail, for which this is the moment-generating function
                steps = np.sinc(q * reach / count / (2 * math.pi))
                return steps * (np.exp(-1j * np.outer(q, along)) @ weights) / weights.sum()
            return np.where(q < k[-1], spline(np.minimum(q, k[-1])), 0)

        return at


def read_kernel(table: Table, dimension: int, expand: Callable[[Expr], Expr]) -> Kernel:
    """`expand` writes out the constants that are defined through other constants."""
    table.number("radius", least=0)
    name = table.get("kernel", "step")
    shape = name if isinstance(name, str) and name in _REACH else _profile(table, name)
    if isinstance(shape, Expr):
        for key in ("asymmetry", "direction"):
            if key in table:
                raise table.error(key, "a kernel given as an expression has none. Use x and y.")
    elif abs(table.number("asymmetry", 0)) > 1 and shape != "gaussian":
        raise table.error("asymmetry", f"must lie between −1 and 1 for the {shape} kernel.")
    direction = [ONE, *[ZERO] * (dimension - 1)]
    if "direction" in table:
        if not any(table.numbers("direction", dimension)):
            raise table.error("direction", "must not be the zero vector.")
        direction = [table.parse("direction", c, table.constants) for c in table.get("direction")]
    return Kernel(
        shape=expand(shape) if isinstance(shape, Expr) else shape,
        radius=expand(table.expression("radius", table.constants)),
        asymmetry=expand(table.expression("asymmetry", table.constants, 0)),
        direction=tuple(map(expand, direction)),
        renormalise=table.text("edge", "renormalise", ("renormalise", "truncate")) != "truncate",
        table=table,
    )


def _profile(table: Table, text: object) -> Expr:
    names = ["x", "y", "r", "distance", *table.constants]
    if isinstance(text, str) and NAME.fullmatch(text) and text not in names:
        cure = suggest(text, _REACH)
        raise table.error("kernel", f"'{text}' is not a kernel, nor an expression of r. {cure}")
    profile = table.expression("kernel", names)
    if "r" in profile.names and "r" in table.constants:
        raise table.error("kernel", "r could be the distance or your parameter. Write `distance`.")
    distance = call("sqrt", symbol("x") ** number(2) + symbol("y") ** number(2))
    own = {name: distance for name in ("r", "distance") if name not in table.constants}
    return substitute(profile, own)
