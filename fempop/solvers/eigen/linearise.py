"""Builds the pencil of the equations at a state."""

import numpy as np
from numpy.typing import NDArray

from fempop.discretisation.average import AverageTerm, KernelCorrection
from fempop.discretisation.equations import Equations
from fempop.discretisation.jacobian import Jacobian
from fempop.discretisation.terms import LumpedTerm
from fempop.errors import InputError, SolverError
from fempop.parallel import anywhere
from fempop.solvers.eigen.pencil import ROUND_OFF, Pencil
from fempop.solvers.eigen.sparse import assemble

# A kernel with more entries than this takes seconds to factorise at each shift.
_LARGEST_KERNEL_MATRIX = 6_000_000

type _Entries = tuple[NDArray, NDArray, NDArray]


def linearise(equations: Equations, x: NDArray, units: NDArray) -> Pencil:
    """The pencil at the state `x`, in these units, without the values that are prescribed."""
    space, jacobian = equations.space, _jacobian(equations, x)
    _require_finite_slopes(equations)
    jacobian.symmetrise_pattern()
    index = [space.numbering.rows(row, len(x)) for row in range(len(x))]
    # An FFT has no relative accuracy for the steep scaling of a flow to keep, but a matrix has.
    limit = _LARGEST_KERNEL_MATRIX if _has_imposed_flow(equations) else 0
    written = {k.row: k for k in jacobian.corrections if k.convolution.entries <= limit}
    entries = [
        (index[row][rows], index[column][columns], values * (row not in written))
        for row, column, rows, columns, values in jacobian.blocks()
    ]
    for kernel in written.values():
        entries += _kernel_entries(equations, kernel, index)
    # M travels as the imaginary part, so that it comes out on the same pattern as J.
    for own in index[: equations.species_count]:
        if space.degree > 1:
            entries.append((own[space.rows], own[space.columns], 1j * space.mass.data))
        else:
            diagonal = own[space.numbering.owned]
            entries.append((diagonal, diagonal, 1j * space.weights))
    pattern, values = assemble(space.comm, x.size, *map(np.concatenate, zip(*entries, strict=True)))
    values = values * space.numbering.starts[-1] / space.measure
    if anywhere(space.comm, not np.isfinite(values).all()):
        raise SolverError("the equations have no finite slope at this state, so no eigenvalues.")

    # Upwinding and right angles leave entries that are round-off of either sign, and should be 0.
    stiffness, unknowns = values.real.copy(), np.repeat(np.arange(len(x)), x.shape[1])
    sizes = np.abs(stiffness)
    beside = np.maximum(sizes[pattern.diagonal][pattern.rows], pattern.transpose(sizes))
    transport = pattern.at_columns(unknowns) == unknowns[pattern.rows]
    stiffness[transport & (sizes < ROUND_OFF * beside)] = 0

    logs, prescribed = np.log(units[unknowns, 0]), np.zeros(x.shape, dtype=bool)
    for row, fixed in equations.fixed.items():
        prescribed[row, fixed.nodes] = True
    kernels = tuple(k for k in jacobian.corrections if k.row not in written)
    matrices, places = (stiffness, values.imag.copy()), np.arange(x.size)
    pencil = Pencil(equations, pattern, matrices, kernels, places, logs, logs, np.ones(x.size))
    return pencil.restricted(~prescribed.ravel())


def _jacobian(equations: Equations, x: NDArray) -> Jacobian:
    """With each kernel in its plain form: the one that follows a front's tail is not linear."""
    tailed = [t for t in equations.terms if isinstance(t, AverageTerm) and t.keeps_tail]
    try:
        for term in tailed:
            term.keeps_tail = False
        return equations.jacobian(0.0, x)
    finally:
        for term in tailed:
            term.keeps_tail = True


def _require_finite_slopes(equations: Equations) -> None:
    for term in equations.terms:
        if isinstance(term, LumpedTerm) and anywhere(equations.comm, term.rate.is_steep):
            raise InputError(
                f"the equation of {equations.names[term.row]} has an infinite slope at this "
                "state, as √u has at 0, so there are no eigenvalues. Smooth it: sqrt(u + 1e-9)."
            )


def _has_imposed_flow(equations: Equations) -> bool:
    return any(
        species.velocity or (species.drifts and species.taxis.names.isdisjoint(equations.names))
        for species in equations.model.species
    )


def _kernel_entries(
    equations: Equations, kernel: KernelCorrection, index: list[NDArray]
) -> list[_Entries]:
    """The rows φ − kernel ∗ g, with zeros opposite them to keep the pattern symmetric."""
    space = equations.space
    owned = space.numbering.owned
    own = index[kernel.row][owned]
    entries = [(own, own, space.weights)]
    for column, slope in kernel.slopes.items():
        rows, columns, values = kernel.convolution.matrix(owned, slope, index[column])
        entries.append((own[rows], columns, -space.weights[rows] * values))
        entries.append((columns, own[rows], 0 * values))
    return entries
