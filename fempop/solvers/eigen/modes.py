"""Turns a block's eigenvector into a mode of the whole state."""

import numpy as np
from numpy.typing import NDArray

from fempop.parallel import anywhere
from fempop.solvers.eigen.balance import HARMLESS, balanced, response
from fempop.solvers.eigen.pencil import Pencil
from fempop.solvers.eigen.shifted import Shifted, SolverChoices, Unsolved

# Where an eigenvector is above this share of its peak, it has digits enough to grow a tail from.
_CORE = 1e-3
# A force below this share of its peak is round-off.
_NEGLIGIBLE = 1e-12


def unscaled(block: Pencil, shift: complex, vector: NDArray, settings: SolverChoices) -> NDArray:
    """The eigenvector in the species' own units, with its peak at 1. `shift` is by its eigenvalue.

    A steep scaling would raise the round-off in its tails above all the rest, so they are first
    made again by a step of inverse iteration.
    """
    with np.errstate(divide="ignore"):
        logs, phases = np.log(np.abs(vector)), np.exp(1j * np.angle(vector))
    if block.span(block.logs - block.units) > 2 * HARMLESS:
        source = block.mass(vector)
        source[np.abs(source) < _CORE * block.greatest(np.abs(source))] = 0
        logs, phases = response(block, shift, source, settings)
    logs = logs + block.logs - block.units
    return block.signs * phases * np.exp(logs - block.greatest(logs))


def extended(
    whole: Pencil, mode: NDArray, downstream: NDArray, shift: complex, settings: SolverChoices
) -> NDArray:
    """The mode, with the response that it forces in the rows `downstream` of its block.

    If they have the same eigenvalue, that response is so large that it is all that is left. It is
    then the only true mode that the two have.
    """
    if not anywhere(whole.comm, downstream.any()):
        return mode
    rest, mode = whole.restricted(downstream), mode.astype(complex)
    force = -(whole.multiply(mode) + shift * whole.mass(mode))[downstream]
    force = force if shift.imag else force.real
    try:
        with Shifted(rest, shift, settings) as solver:
            mode[downstream] = solver.solve(force)
    except Unsolved:  # it overflows: a flow magnifies it so much that the mode is nothing beside it
        rest = balanced(rest, settings)
        with np.errstate(divide="ignore"):
            logs = np.log(np.abs(force)) - rest.logs + rest.units
        source = np.exp(logs - rest.greatest(logs) + 1j * np.angle(force))
        source[np.abs(source) < _NEGLIGIBLE] = 0
        logs, phases = response(rest, shift, source, settings)
        logs = logs + rest.logs - rest.units
        mode[:] = 0
        mode[downstream] = phases * np.exp(logs - rest.greatest(logs))
    return mode / whole.greatest(np.abs(mode))
