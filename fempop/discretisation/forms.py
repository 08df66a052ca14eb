"""The weak forms. Each is a part of R in M u' + R = 0, so a loss counts as positive."""

import itertools
from typing import Any

import numpy as np
import ufl
from numpy.typing import NDArray

from fempop.discretisation.translate import Translator
from fempop.expressions.tree import ONE, ZERO, Expr
from fempop.model.model import Smoothing, Species


def transport(species: Species, to_ufl: Translator) -> ufl.Form:
    """Diffusion, motility, taxis and velocity."""
    build = _fitted_transport if to_ufl.space.degree == 1 else _galerkin_transport
    return build(species, to_ufl)


def production(rate: Expr, to_ufl: Translator) -> ufl.Form:
    """A reaction, or the terms φ and g of a field. With degree 1 it is lumped at the nodes."""
    return -to_ufl(rate) * to_ufl.space.test * ufl.dx(metadata=_quadrature(to_ufl))


def inflow(rate: Expr, facets: NDArray, number: int, to_ufl: Translator) -> ufl.Form:
    """A flux inward through `facets`. Each set of facets in one form needs its own `number`."""
    space = to_ufl.space
    marked = [(number, space.facet_cells(facets).ravel().astype(np.int32))]
    rule = _quadrature(to_ufl) if space.dimension > 1 else {}
    return -to_ufl(rate) * space.test * ufl.ds(number, subdomain_data=marked, metadata=rule)


def smoothing(field: Smoothing, to_ufl: Translator) -> ufl.Form:
    """−εΔφ."""
    space, phi = to_ufl.space, to_ufl.functions[field.name]
    flux = space.conductance * to_ufl(field.epsilon) * ufl.grad(phi)
    return ufl.inner(flux, ufl.grad(space.test)) * ufl.dx


def gradient_source(field: Smoothing, to_ufl: Translator) -> ufl.Form:
    """−∂g/∂axis, by parts, so that g may jump. The field is zero on the boundary."""
    space = to_ufl.space
    return to_ufl(field.source) * space.test.dx(field.axis) * ufl.dx(degree=2 * space.degree - 1)


def _quadrature(to_ufl: Translator) -> dict[str, Any]:
    if to_ufl.space.degree == 1:
        return {"quadrature_rule": "vertex", "quadrature_degree": 1}
    return {"quadrature_degree": 2 * to_ufl.space.degree + 1}


def _galerkin_transport(species: Species, to_ufl: Translator) -> ufl.Form:
    u = to_ufl.functions[species.name]
    flux = -to_ufl(species.diffusion) * ufl.grad(u)
    if species.motility is not ZERO:
        flux -= ufl.grad(to_ufl(species.motility, continuous=True) * u)
    if species.taxis is not ZERO and not to_ufl.environment.is_uniform(species.taxis):
        flux += u * to_ufl(species.sensitivity) * ufl.grad(to_ufl(species.taxis, continuous=True))
    if species.velocity:
        flux += u * ufl.as_vector([to_ufl(component) for component in species.velocity])
    return -ufl.inner(flux, ufl.grad(to_ufl.space.test)) * ufl.dx(degree=2 * to_ufl.space.degree)


def _fitted_transport(species: Species, to_ufl: Translator) -> ufl.Form:
    """The Scharfetter–Gummel flux, which keeps densities from going negative.

    Along each edge of a cell it is the flux of the exact steady solution with that edge's D and
    drift. Motility joins in as Δ(ρu) = ∇·(ρ∇u + u∇ρ).
    """
    space, u = to_ufl.space, to_ufl.functions[species.name]
    count = space.dimension + 1
    jacobian, inverse = ufl.Jacobian(space.mesh), ufl.JacobianInverse(space.mesh)
    axes = range(space.dimension)
    # Each corner's position from the first, and the gradient of its barycentric coordinate.
    corners = [[0] * space.dimension] + [[jacobian[a, n] for a in axes] for n in axes]
    slopes = [[-sum(inverse[n, a] for n in axes) for a in axes]]
    slopes += [[inverse[n, a] for a in axes] for n in axes]
    centre = [sum(corner[a] for corner in corners) / count for a in axes]

    def change(f: Any, start: list, end: list) -> Any:
        return sum(f.dx(a) * (end[a] - start[a]) for a in axes)

    def at_corners(expression: Expr, continuous: bool = False) -> list:
        return [
            to_ufl(expression, continuous=continuous, at=lambda f, p=p: f + change(f, centre, p))
            for p in corners
        ]

    density = [u + change(u, centre, corner) for corner in corners]
    diffusion = at_corners(species.diffusion)
    motility = at_corners(species.motility, True) if species.motility is not ZERO else [0] * count
    taxis = at_corners(species.taxis, True) if species.taxis is not ZERO else [0] * count
    sensitivity = at_corners(species.sensitivity) if species.sensitivity is not ONE else [1] * count
    velocity = [at_corners(component) for component in species.velocity]

    total = 0
    for i, j in itertools.combinations(range(count), 2):
        weight = -sum(slopes[i][a] * slopes[j][a] for a in axes)
        spread = (diffusion[i] + diffusion[j] + motility[i] + motility[j]) / 2
        drift = (sensitivity[i] + sensitivity[j]) / 2 * (taxis[j] - taxis[i])
        drift += sum(
            (w[i] + w[j]) / 2 * (corners[j][a] - corners[i][a]) for a, w in enumerate(velocity)
        )
        drift -= motility[j] - motility[i]
        if species.drifts:  # without drift, this is already ρⱼuⱼ − ρᵢuᵢ, which is safe as it is
            spread = _fitted_diffusion(spread, drift / 2)
        flux = drift * (density[i] + density[j]) / 2 - spread * change(u, corners[i], corners[j])
        total -= weight * flux * change(space.test, corners[i], corners[j])
    return space.conductance * total * ufl.dx(degree=1)


def _fitted_diffusion(diffusion: Any, half_drift: Any) -> Any:
    """D z coth z, with z = drift / 2D: by its series near 0, and its upwind limit as D → 0."""
    if isinstance(half_drift, int | float | ufl.classes.Zero):
        return diffusion
    z = half_drift / diffusion
    series = 2 / 93555
    for coefficient in (-1 / 4725, 2 / 945, -1 / 45, 1 / 3, 1):
        series = coefficient + z * z * series
    exact = half_drift * (1 + 2 / (ufl.exp(2 * z) - 1))
    moderate = ufl.conditional(ufl.lt(abs(z), 0.2), diffusion * series, exact)
    return ufl.conditional(ufl.lt(abs(half_drift), 18 * diffusion), moderate, abs(half_drift))
