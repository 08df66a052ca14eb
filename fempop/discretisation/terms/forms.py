"""The weak forms. Each is a part of R in M u' + R = 0, so a loss counts as positive."""

from typing import Any

import dolfinx
import numpy as np
import ufl

from fempop.discretisation.inputs.translate import Translator
from fempop.discretisation.spaces.support import Support
from fempop.discretisation.terms.fitted_flux import fitted_transport
from fempop.domain.meshing.distribute import exterior_facets
from fempop.expressions.tree import ZERO, Expr
from fempop.model.fields import SmoothGradient, Smoothing
from fempop.model.model import Species


def transport(species: Species, to_ufl: Translator) -> ufl.Form:
    """Diffusion, motility, taxis and velocity."""
    build = fitted_transport if to_ufl.space.degree == 1 else _galerkin_transport
    return build(species, to_ufl)


def production(rate: Expr, to_ufl: Translator) -> ufl.Form:
    """A reaction, or the terms φ and g of a field. With degree 1 it is lumped at the nodes."""
    return -to_ufl(rate) * to_ufl.space.test * ufl.dx(metadata=_quadrature(to_ufl))


def at_true_ends(form: ufl.Form, to_ufl: Translator) -> ufl.Form:
    """On a line, DOLFINx's `ds` takes in the places where two ranks meet. This masks them."""
    space = to_ufl.space
    if space.dimension > 1 or space.comm.size == 1:
        return form
    mask = dolfinx.fem.Function(space.functions)
    mask.x.array[space.cell_dofs[space.facet_corners(exterior_facets(space.mesh))]] = 1
    return ufl.Form(
        [
            part.reconstruct(integrand=mask * part.integrand())
            if part.integral_type() == "exterior_facet"
            else part
            for part in form.integrals()
        ]
    )


def inflow(rate: Expr, support: Support, number: int, to_ufl: Translator) -> ufl.Form:
    """A flux inward through a stretch of boundary. Each in one form needs its own `number`."""
    assert support.stretch is not None
    space = to_ufl.space
    marked = [(number, space.facet_cells(support.stretch.facets).ravel().astype(np.int32))]
    rule = _quadrature(to_ufl) if space.dimension > 1 else {}
    flux = to_ufl(support.masked(rate), support=support)
    return -flux * space.test * ufl.ds(number, subdomain_data=marked, metadata=rule)


def smoothing(field: Smoothing, to_ufl: Translator) -> ufl.Form:
    """−εΔφ."""
    space, phi = to_ufl.space, to_ufl.functions[field.name]
    flux = space.conductance * to_ufl(field.epsilon) * ufl.grad(phi)
    return ufl.inner(flux, ufl.grad(space.test)) * ufl.dx


def gradient_source(field: SmoothGradient, to_ufl: Translator) -> ufl.Form:
    """−∂g/∂axis, by parts, so that g may jump. The field is zero on the boundary."""
    space = to_ufl.space
    return to_ufl(field.source) * space.test.dx(field.axis) * ufl.dx(degree=2 * space.degree - 1)


def _quadrature(to_ufl: Translator) -> dict[str, Any]:
    if to_ufl.space.degree == 1:
        return {"quadrature_rule": "vertex", "quadrature_degree": 1}
    return {"quadrature_degree": 2 * to_ufl.space.degree + 1}


def _galerkin_transport(species: Species, to_ufl: Translator) -> ufl.Form:
    u = to_ufl.functions[species.name]
    slope = ufl.grad(u)
    if species.is_graded:
        slope -= u * ufl.grad(ufl.ln(to_ufl(species.preference, continuous=True)))
    rows = [[to_ufl(entry, sampled=True) for entry in row] for row in species.tensor]
    harmonic = to_ufl.environment.separation.harmonic
    flux = -(ufl.as_matrix(rows) if rows else to_ufl(harmonic(species.diffusion))) * slope
    if species.motility is not ZERO:
        flux -= ufl.grad(to_ufl(harmonic(species.motility), continuous=True) * u)
    if species.taxis is not ZERO and not to_ufl.environment.is_uniform(species.taxis):
        flux += u * to_ufl(species.sensitivity) * ufl.grad(to_ufl(species.taxis, continuous=True))
    if species.velocity:
        flux += u * ufl.as_vector([to_ufl(component) for component in species.velocity])
    return -ufl.inner(flux, ufl.grad(to_ufl.space.test)) * ufl.dx(degree=2 * to_ufl.space.degree)


def sum_forms(parts: list[ufl.Form], cell_count: int) -> ufl.Form:
    """One form that DOLFINx can compile, from parts that it can compile."""
    integrals = [integral for part in parts for integral in part.integrals()]
    cells = [i for i in integrals if i.integral_type() == "cell"]
    # FFCx confuses a one-point rule with another in the same kernel, so each gets its own.
    if all(i.subdomain_data() is None for i in cells):
        everywhere = [(n, np.arange(cell_count, dtype=np.int32)) for n in range(len(cells))]
        cells = [
            i.reconstruct(subdomain_id=n, subdomain_data=everywhere) for n, i in enumerate(cells)
        ]
    facets = [i for i in integrals if i.integral_type() != "cell"]
    markers = [
        m for i in facets if isinstance(i.subdomain_data(), list) for m in i.subdomain_data()
    ]
    return ufl.Form(
        cells
        + [
            i.reconstruct(subdomain_data=markers) if isinstance(i.subdomain_data(), list) else i
            for i in facets
        ]
    )
