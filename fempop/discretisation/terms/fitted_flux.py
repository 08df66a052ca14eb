"""The Scharfetter–Gummel flux of linear elements, which keeps densities within their bounds.

Along each edge of a cell it is the flux of the exact steady solution with that edge's D and drift.
"""

import functools
import itertools
from collections.abc import Mapping
from typing import Any

import ufl

from fempop.discretisation.inputs.translate import Translator
from fempop.expressions.tree import ONE, ZERO, Expr
from fempop.model.model import Species

_SERIES_BELOW = 0.2
"""Below this z, coth z comes from its series, as the closed form would lose digits."""
_UPWIND_ABOVE = 18
"""Above this z, coth z is 1 to round-off."""
_NARROWEST_SECANT = 1e-4
"""As a share of the density. A narrower secant would lose digits to round-off."""
_TINY = 1e-100
"""Keeps 0/0 out of a quotient, and its square is still a number."""


def fitted_transport(species: Species, to_ufl: Translator) -> ufl.Form:
    """Diffusion, taxis, velocity and motility, which joins in as Δ(ρu) = ∇·(ρ∇u + u∇ρ)."""
    space, u, cell = to_ufl.space, to_ufl.functions[species.name], _Cell(to_ufl)
    density, diffusion = cell.values(u), _Diffusion(species, cell)
    # ρu is smooth where ρ is not, so the numbers around a node go by the mean of 1/ρ.
    harmonic = to_ufl.environment.separation.harmonic(species.motility)
    motility = cell.evaluate(harmonic, ZERO, continuous=True)
    drifts = _EdgeDrift(species, cell)
    total = 0
    for i, j in itertools.combinations(range(len(cell.corners)), 2):
        along, liking = diffusion.along(i, j), diffusion.liking(i, j)
        spread = along + (motility[i] + motility[j]) / 2
        drift = drifts.along(i, j, spread) - (motility[j] - motility[i]) + along * liking
        if species.drifts:  # without drift, this is already ρⱼuⱼ − ρᵢuᵢ, which is safe as it is
            spread = _fitted_diffusion(spread, drift / 2)
        mean, rise = (density[i] + density[j]) / 2, cell.rise(u, i, j)
        flux = cell.weight(i, j) * (drift * mean - spread * rise)
        if species.tensor:  # which gives the edge another weight than its own diffusion would
            extra = cell.weight(i, j, diffusion.tensor) - cell.weight(i, j) * along
            flux += extra * (liking * mean - _fitted_diffusion(1.0, liking / 2) * rise)
        total -= flux * cell.rise(space.test, i, j)
    return space.conductance * total * ufl.dx(degree=1)


class _Cell:
    """A simplex as UFL sees it from its centre, the one point of the quadrature rule."""

    def __init__(self, to_ufl: Translator) -> None:
        self.to_ufl, mesh = to_ufl, to_ufl.space.mesh
        jacobian, inverse = ufl.Jacobian(mesh), ufl.JacobianInverse(mesh)
        self._axes = axes = range(to_ufl.space.dimension)
        self.corners = [[0] * len(axes)] + [[jacobian[a, n] for a in axes] for n in axes]
        """Each corner's position from the first."""
        self._slopes = [[-sum(inverse[n, a] for n in axes) for a in axes]]
        self._slopes += [[inverse[n, a] for a in axes] for n in axes]
        self._centre = [sum(corner[a] for corner in self.corners) / (len(axes) + 1) for a in axes]

    def weight(self, i: int, j: int, tensor: list | None = None) -> Any:
        """−∇λᵢ·∇λⱼ, for the barycentric coordinates λ; or −∇λᵢ·D∇λⱼ."""
        if tensor:
            return -_product(self._slopes[i], tensor, self._slopes[j])
        return -sum(self._slopes[i][a] * self._slopes[j][a] for a in self._axes)

    def rise(self, f: Any, i: int, j: int) -> Any:
        return self._change(f, self.corners[i], self.corners[j])

    def _change(self, f: Any, start: list, end: list) -> Any:
        return sum(f.dx(a) * (end[a] - start[a]) for a in self._axes)

    def value(self, corner: int, f: Any) -> Any:
        return f + self._change(f, self._centre, self.corners[corner])

    def values(self, f: Any) -> list:
        return [self.value(corner, f) for corner in range(len(self.corners))]

    def evaluate(self, expression: Expr, default: Expr | None = None, **options: Any) -> list:
        """An expression at each corner. If it is the `default`, it stays out of the form."""
        if expression is default:
            return [int(expression.value)] * len(self.corners)
        return [
            self.to_ufl(expression, at=functools.partial(self.value, n), **options)
            for n in range(len(self.corners))
        ]


def _product(left: list, tensor: list, right: list) -> Any:
    return sum(a * tensor[m][n] * b for m, a in enumerate(left) for n, b in enumerate(right))


class _Diffusion:
    """Its strength along an edge, and the pull of the preference that steers it."""

    def __init__(self, species: Species, cell: _Cell) -> None:
        self._corners = cell.corners
        self.tensor = [
            [sum(cell.evaluate(entry, sampled=True)) / len(cell.corners) for entry in row]
            for row in species.tensor
        ]
        place, rest = cell.to_ufl.environment.separation.factors(species.diffusion)
        self._values = [] if species.tensor else cell.evaluate(rest)
        self._edges = dict.fromkeys(itertools.combinations(range(len(cell.corners)), 2), 1)
        if place is not ONE and not species.tensor:
            values = cell.to_ufl.along_edges(place)
            self._edges = {edge: values[n] for n, edge in enumerate(self._edges)}
        self._liked = (
            cell.evaluate(species.preference, continuous=True) if species.is_graded else []
        )

    def along(self, i: int, j: int) -> Any:
        if not self.tensor:
            return self._edges[i, j] * (self._values[i] + self._values[j]) / 2
        edge = [b - a for a, b in zip(self._corners[i], self._corners[j], strict=True)]
        return abs(_product(edge, self.tensor, edge)) / sum(part * part for part in edge)

    def liking(self, i: int, j: int) -> Any:
        """The rise in the logarithm of the preference."""
        return ufl.ln(self._liked[j] / self._liked[i]) if self._liked else 0


class _EdgeDrift:
    """The velocity of taxis and advection along an edge, times the edge's length."""

    def __init__(self, species: Species, cell: _Cell) -> None:
        self._cell, self._factors = cell, (species.sensitivity, *species.velocity)
        self._taxis = cell.evaluate(species.taxis, ZERO, continuous=True)
        names = frozenset().union(*(factor.names for factor in self._factors))
        every = cell.to_ufl.environment.species
        self._crowd = [name for name in every if name in names] if species.is_crowded else []
        """The species whose density slows or speeds this one, if its own does."""

    def along(self, i: int, j: int, diffusion: Any) -> Any:
        if self._crowd:
            return self._crowded(i, j, diffusion)
        sensitivity, *velocity = self._factors
        at_corners = [self._cell.evaluate(sensitivity, ONE), *map(self._cell.evaluate, velocity)]
        return self._combine(i, j, [(values[i] + values[j]) / 2 for values in at_corners])

    def _combine(self, i: int, j: int, factors: list) -> Any:
        sensitivity, *velocity = factors
        start, end = self._cell.corners[i], self._cell.corners[j]
        carried = sum(w * (end[a] - start[a]) for a, w in enumerate(velocity))
        return sensitivity * (self._taxis[j] - self._taxis[i]) + carried

    def _with_densities(self, i: int, j: int, densities: Mapping[str, Any]) -> Any:
        """The drift at the middle of the edge, were the crowd there at these densities."""
        cell = self._cell
        given = {cell.to_ufl.functions[name]: value for name, value in densities.items()}

        def at(f: Any) -> Any:
            return given[f] if f in given else (cell.value(i, f) + cell.value(j, f)) / 2

        return self._combine(i, j, [cell.to_ufl(factor, at=at) for factor in self._factors])

    def _crowded(self, i: int, j: int, diffusion: Any) -> Any:
        """A queue backs up against the drift, so the drift feels the density ahead more.

        The ends are weighted by the exponential fit of the queue's own Péclet number. That is the
        mean where the queue is resolved, which has order 2, and otherwise leans so far toward the
        end ahead that nothing enters a node at which the drift vanishes.
        """
        cell = self._cell
        first, last = (
            {name: cell.value(n, cell.to_ufl.functions[name]) for name in self._crowd}
            for n in (i, j)
        )
        mean = {name: (first[name] + last[name]) / 2 for name in self._crowd}
        backward = 0  # −Σ u ∂(drift)/∂u, by secants, which hold for a drift of any shape
        for name, middle in mean.items():
            half = ufl.max_value(
                abs(last[name] - first[name]) / 2, _NARROWEST_SECANT * abs(middle) + _TINY
            )
            low, high = (
                self._with_densities(i, j, {**mean, name: density})
                for density in (ufl.max_value(middle - half, 0), middle + half)
            )
            backward += (low - high) * middle / (2 * half)
        lean = _langevin(backward / (2 * diffusion + 1e-9 * abs(backward) + _TINY))
        behind, ahead = (self._with_densities(i, j, end) for end in (first, last))
        return (behind + ahead) / 2 + lean * (ahead - behind) / 2


def _series(z: Any) -> Any:
    """(z coth z − 1)/z²."""
    series = 2 / 93555
    for coefficient in (-1 / 4725, 2 / 945, -1 / 45, 1 / 3):
        series = coefficient + z * z * series
    return series


def _langevin(z: Any) -> Any:
    """coth z − 1/z, which rises from −1 to 1."""
    return ufl.conditional(ufl.lt(abs(z), _SERIES_BELOW), z * _series(z), 1 / ufl.tanh(z) - 1 / z)


def _fitted_diffusion(diffusion: Any, half_drift: Any) -> Any:
    """D z coth z, with z = drift / 2D: by its series near 0, and its upwind limit as D → 0."""
    if isinstance(half_drift, int | float | ufl.classes.Zero):
        return diffusion
    z = half_drift / diffusion
    near_zero = diffusion * (1 + z * z * _series(z))
    exact = half_drift * (1 + 2 / (ufl.exp(2 * z) - 1))
    moderate = ufl.conditional(ufl.lt(abs(z), _SERIES_BELOW), near_zero, exact)
    upwind = ufl.ge(abs(half_drift), _UPWIND_ABOVE * diffusion)
    return ufl.conditional(upwind, abs(half_drift), moderate)
