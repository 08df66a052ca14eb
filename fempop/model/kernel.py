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

_REACH = {"step": 1.0, "gaussian": 4.5, "exponential": 20.0}
"""In radii, how far each shape reaches before less than 1e-7 of its weight is left."""
_FAR_REACH = {"step": 1.0, "gaussian": 8.3, "exponential": 221.0}
"""In radii, how far a front can feel each shape. It would need to grow 1e10 times in a generation
to feel more of the Gaussian. The exponential goes on to 1e-96, as deep as tails are kept."""
_SLOWEST_FALL = 1e-3
"""However it is tilted, the exponential is taken to fall at this share of its own rate."""
_SAMPLES = {1: 2**15, 2: 1024}
"""By dimension, on each side of a kernel's projection. On a line a jump is placed to 2e-5 radii."""
_CHORD_POINTS = 64
"""Gauss points along each chord of that projection."""
_TABLE_SAMPLES = 1024
"""On each side, the pieces from which a transform is tabulated."""
_PADDING = 32
"""Those pieces are padded to so many times their span, so a spline through the table is right to
about 1e-7."""
_TAIL_HEIGHT = 0.1
"""An expression that has fallen below this share of its peak at `radius` is cut off in its tail.
Otherwise that edge is part of its shape."""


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
    refinement: int = 1
    """Its transform is taken from so many times the usual samples."""
    tilt: tuple[float, ...] = ()
    """Its density is multiplied by exp(tilt · offset)."""

    def uses(self) -> frozenset[str]:
        shape = [self.shape] if isinstance(self.shape, Expr) else []
        parts = [self.radius, self.asymmetry, *self.direction, *shape]
        return frozenset().union(*(part.names for part in parts))

    def reach(self, constants: Mapping[str, float]) -> float:
        """The distance within which nearly all of its weight lies, with its tilt."""
        radius, asymmetry = evaluate(self.radius, constants), evaluate(self.asymmetry, constants)
        if isinstance(self.shape, Expr) or self.shape == "step":
            return float(radius)
        steepness = math.hypot(*self.tilt)
        if self.shape == "gaussian":
            return float(radius * (_REACH[self.shape] + abs(asymmetry) + steepness * radius / 2))
        pole = self.steepest(constants, 1 if sum(self.tilt) > 0 else -1)
        return float(radius * _REACH[self.shape] / max(1 - steepness / pole, _SLOWEST_FALL))

    def far_reach(self, constants: Mapping[str, float]) -> float:
        """The distance beyond which no front can feel it."""
        more = 0 if isinstance(self.shape, Expr) else _FAR_REACH[self.shape] - _REACH[self.shape]
        return self.reach(constants) + more * float(evaluate(self.radius, constants))

    def steepest(self, constants: Mapping[str, float], side: int) -> float:
        """On a line, the steepness of its own tail toward one side. It spreads none steeper."""
        if self.shape == "exponential" and 1 + side * self._lean(constants, 0.0) > 0:
            return 1 / float(evaluate(self.radius, constants))
        return math.inf

    def _unit_direction(self, constants: Mapping[str, float]) -> NDArray:
        direction = np.array([evaluate(component, constants) for component in self.direction])
        return direction / np.linalg.norm(direction)

    def _lean(self, constants: Mapping[str, float], angle: float) -> float:
        """The component of its asymmetry in a direction."""
        asymmetry, direction = evaluate(self.asymmetry, constants), self._unit_direction(constants)
        if abs(asymmetry) > 1 and self.shape != "gaussian":
            raise self.table.error("asymmetry", "must lie between −1 and 1 for this kernel.")
        return float(asymmetry * (direction @ [math.cos(angle), math.sin(angle)][: len(direction)]))

    def density(self, offsets: Sequence[NDArray], constants: Mapping[str, float]) -> NDArray:
        """The kernel, up to a constant factor, at offsets given as one array for each axis."""
        radius, asymmetry = evaluate(self.radius, constants), evaluate(self.asymmetry, constants)
        distance = np.sqrt(sum(offset**2 for offset in offsets)) / radius
        tilt = sum(map(np.multiply, offsets, self.tilt))
        if isinstance(self.shape, Expr):
            values = np.where(distance <= 1, self._uncut(offsets, constants), 0.0)
            if not np.all(np.isfinite(values) & (values >= 0)):
                raise self.table.error("kernel", "must be finite and not negative within `radius`.")
            return values * np.exp(tilt)
        along = sum(map(np.multiply, offsets, self._unit_direction(constants))) / radius
        if self.shape == "gaussian":
            return np.exp(tilt - (distance**2 - 2 * asymmetry * along + asymmetry**2))
        self._lean(constants, 0.0)  # which checks it
        weights = 1 + asymmetry * np.sign(along)
        if self.shape == "step":
            return weights * (distance <= 1) * np.exp(tilt)
        return weights * np.exp(np.where(weights > 0, tilt - distance, 0))

    def _uncut(self, offsets: Sequence[NDArray], constants: Mapping[str, float]) -> NDArray:
        assert isinstance(self.shape, Expr)
        position = dict(zip("xyz", [*offsets, 0.0, 0.0], strict=False))
        return evaluate(self.shape, {**constants, **position}) + 0 * sum(offsets)

    def share_cut_off(self, constants: Mapping[str, float], tilt: float) -> float:
        """On a line, what an expression's tail would add to its tilted weight at twice `radius`."""
        if not isinstance(self.shape, Expr):
            return 0.0
        edge = math.copysign(self.reach(constants), tilt)
        within = midpoints(edge, _TABLE_SAMPLES)
        beyond = edge + within[_TABLE_SAMPLES:]
        kept, lost = self.density([within], constants), self._uncut([beyond], constants)
        if not (lost[0] < _TAIL_HEIGHT * kept.max() and lost[0] > lost[-1] >= lost.min() >= 0):
            return 0.0
        return float(lost @ np.exp(tilt * beyond) / (kept @ np.exp(tilt * within)))

    def is_isotropic(self, constants: Mapping[str, float]) -> bool:
        """Whether it is sure to be the same in every direction."""
        return not isinstance(self.shape, Expr) and not evaluate(self.asymmetry, constants)

    def transform(
        self, constants: Mapping[str, float], dimension: int, angle: float
    ) -> Callable[[NDArray], NDArray]:
        """k ↦ ∫ φ(y) exp(−i k y·direction) dy. For a tail, k is complex."""
        radius, lean = float(evaluate(self.radius, constants)), self._lean(constants, angle)
        if self.shape == "gaussian":
            return lambda k: np.exp(-((k * radius) ** 2) / 4 - 1j * k * radius * lean)
        if self.shape == "exponential" and dimension == 1:
            sides = [(side, (1 + side * lean) / 2) for side in (1, -1) if side * lean > -1]
            return lambda k: np.sum(
                [share / (1 + 1j * way * k * radius) for way, share in sides], 0
            )
        return self._sampled_transform(constants, dimension, angle)

    def _sampled_transform(
        self, constants: Mapping[str, float], dimension: int, angle: float
    ) -> Callable[[NDArray], NDArray]:
        """From the kernel's projection on the direction."""
        from scipy.interpolate import CubicSpline

        reach = self.reach(constants)
        along = midpoints(reach, _SAMPLES[dimension] * self.refinement)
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
        weights, width = weights / weights.sum(), reach / _TABLE_SAMPLES
        centres = midpoints(reach, _TABLE_SAMPLES)
        pieces = weights.reshape(len(centres), -1).sum(axis=1)
        k = 2 * math.pi * np.fft.rfftfreq(len(pieces) * _PADDING, width)
        table = np.fft.rfft(pieces, len(pieces) * _PADDING) * np.exp(-1j * k * centres[0])
        spline = CubicSpline(k, table * np.sinc(k * width / (2 * math.pi)))

        def at(q: NDArray) -> NDArray:
            if not np.iscomplexobj(q):
                return np.where(q < k[-1], spline(np.minimum(q, k[-1])), 0)
            places, masses = (centres, pieces) if q.real.any() else (along, weights)
            steps = np.sinc(q * (places[1] - places[0]) / (2 * math.pi))
            return steps * (np.exp(-1j * np.outer(q, places)) @ masses)

        return at


def midpoints(reach: float, count: int) -> NDArray[np.float64]:
    """Midpoints of 2 × count equal steps, whose ends fall on a kernel's centre and edges."""
    return (np.arange(-count, count) + 0.5) * (reach / count)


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
