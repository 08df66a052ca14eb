"""Builds the pencil of the equations at a state."""

import numpy as np
from numpy.typing import NDArray

from fempop.arrays import Owned
from fempop.discretisation.system.equations import Equations
from fempop.errors import InputError, SolverError
from fempop.parallel import anywhere
from fempop.solvers.eigen.pencil import ROUND_OFF, Pencil
from fempop.solvers.eigen.sparse import assemble
from fempop.solvers.eigen.totals import total_entries
from fempop.solvers.matrix import entry_scale

# A kernel with more entries than this takes seconds to factorise at each shift.
_LARGEST_KERNEL_MATRIX = 6_000_000


def linearise(equations: Equations, x: Owned, units: NDArray) -> Pencil:
    """The pencil at the state `x`, in these units, without the values that are prescribed."""
    space, jacobian = equations.space, equations.jacobian(0.0, x)
    _require_finite_slopes(equations)
    jacobian.symmetrise_pattern()
    index = [space.numbering.rows(row, len(x)) for row in range(len(x))]
    # An FFT has no relative accuracy for the steep scaling of a flow to keep, but a matrix has.
    limit = _LARGEST_KERNEL_MATRIX if _has_imposed_flow(equations) else 0
    written = {k.row: k for k in jacobian.actions if k.size <= limit}
    entries = [
        (index[row][rows], index[column][columns], values * (row not in written))
        for row, column, rows, columns, values in jacobian.blocks()
    ]
    for kernel in written.values():
        entries += kernel.entries(index)
    for total in jacobian.totals:
        entries += total_entries(space, total, index)
    # M travels as the imaginary part, so that it comes out on the same pattern as J.
    for own in index[: equations.species_count]:
        if space.degree > 1:
            entries.append((own[space.rows], own[space.columns], 1j * space.mass_matrix.data))
        else:
            diagonal = own[space.numbering.owned]
            entries.append((diagonal, diagonal, 1j * space.lumped_mass))
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    if anywhere(space.comm, not np.isfinite(values).all()):
        raise SolverError("the equations have no finite slope at this state, so no eigenvalues.")
    values = values * entry_scale(equations)
    pattern, stiffness, mass = assemble(space.comm, x.size, rows, columns, values)

    # Upwinding and right angles leave entries that are round-off of either sign, and should be 0.
    sizes, unknowns = np.abs(stiffness), np.repeat(np.arange(len(x)), x.shape[1])
    beside = np.maximum(sizes[pattern.diagonal][pattern.rows], pattern.transpose(sizes))
    transport = pattern.at_columns(unknowns) == unknowns[pattern.rows]
    stiffness[transport & (sizes < ROUND_OFF * beside)] = 0

    logs, prescribed = np.log(units[unknowns, 0]), np.zeros(x.shape, dtype=bool)
    for row, fixed in equations.fixed.items():
        prescribed[row, fixed.nodes] = True
    kernels = tuple(k for k in jacobian.actions if k.row not in written)
    matrices, places = (stiffness, mass), np.arange(x.size)
    pencil = Pencil(equations, pattern, matrices, kernels, places, logs, logs, np.ones(x.size))
    return pencil.restricted(~prescribed.ravel())


def _require_finite_slopes(equations: Equations) -> None:
    for term in equations.terms:
        if anywhere(equations.comm, term.has_infinite_slope):
            raise InputError(
                f"the equation of {equations.names[term.row]} has an infinite slope at this "
                "state, as √u has at 0, so there are no eigenvalues. Smooth it: sqrt(u + 1e-9)."
            )


def _has_imposed_flow(equations: Equations) -> bool:
    return any(
        species.velocity or (species.drifts and species.taxis.names.isdisjoint(equations.names))
        for species in equations.model.species
    )
