"""A scaling that takes the drift out of an eigenvalue problem.

In a strong flow, modes grow exponentially downstream. The problem is then so far from symmetric
that round-off moves its eigenvalues, and points that are none pass any test of the residual.
Dividing by exp(∫ drift / 2D) changes no eigenvalue, and makes the transport symmetric.
"""

import numpy as np
from numpy.typing import NDArray

from fempop.discretisation.equations import Equations
from fempop.discretisation.fields import solve_scalar
from fempop.discretisation.jacobian import Jacobian
from fempop.discretisation.space import add_at
from fempop.discretisation.terms import FormTerm
from fempop.model.model import Average
from fempop.parallel import reduce


def drift_scaling(equations: Equations, x: NDArray) -> NDArray[np.float64]:
    """A factor for each owned node, the same for all unknowns. Only imposed drifts count."""
    model, space = equations.model, equations.space
    rows = [
        row
        for row, species in enumerate(model.species)
        if species.drifts
        and all(e.names.isdisjoint(equations.names) for e in (species.taxis, *species.velocity))
    ]
    # A kernel's FFT has no relative accuracy for such a scaling to keep.
    if not rows or space.degree > 1 or any(isinstance(field, Average) for field in model.fields):
        return np.ones(x.shape[1])
    jacobian, load = Jacobian(space), np.zeros(space.local_size)
    for term in equations.terms:
        if isinstance(term, FormTerm) and term.row in rows:
            term.linearise(0.0, space.numbering.spread(x), jacobian)
    for row in rows:
        forward = np.abs(jacobian.full[row, row]) + 1e-300
        backward = space.matrix(forward).T.tocsr().data
        rises = (np.log(forward) - np.log(backward)).clip(-10, 10) / 2
        load -= add_at(space.rows, space.stiffness.data * rises, space.local_size) / len(rows)
    # The potential whose rise along each edge fits best. A faint mass term fixes its constant.
    values = space.stiffness.data.copy()
    values[space.diagonal] += (
        1e-4
        * add_at(space.cell_dofs, space.corner_weights, space.local_size)
        / np.max(space.upper - space.lower) ** 2
    )
    potential = solve_scalar(
        space, values, space.numbering.collect(load[None])[0], 1e-6, "the drift"
    )
    return np.exp(
        (potential - reduce(space.comm, potential @ space.weights) / space.measure).clip(-150, 150)
    )
