"""All the eigenvalues of a block that is too small for Krylov methods."""

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from fempop.errors import SolverError
from fempop.parallel import on_root
from fempop.solvers.eigen.check import Pairs
from fempop.solvers.eigen.pencil import ROUND_OFF, Pencil

# A few units in the last place, and so less than the error that entries are allowed.
_JITTER = ROUND_OFF / 10


def dense_spectrum(pencil: Pencil, count: int) -> tuple[Pairs, Pairs]:
    """The `count` rightmost eigenvalues or more, with their right and their left vectors."""
    pattern, comm, is_symmetric = pencil.pattern, pencil.comm, pencil.is_symmetric
    mine = slice(pattern.start, pattern.start + pattern.size)
    stiffness, mass = pattern.dense(pencil.stiffness), pattern.dense(pencil.mass_entries)
    if pencil.kernels:  # they act on the columns of species, and of fields that others average
        sources = np.isin(pencil.unknowns, [n for k in pencil.kernels for n in k.slopes])
        for column in np.flatnonzero(np.concatenate(comm.allgather(sources))):
            stiffness[:, column] += pencil.correction(
                1.0 * (np.arange(pattern.total) == column)[mine]
            )
    stiffness, mass, free = (
        np.concatenate(comm.allgather(a)) for a in (stiffness, mass, pencil.free)
    )
    try:
        values, right, left = on_root(
            comm, lambda: _solve(stiffness, mass, free, is_symmetric, 2 * count + 2)
        )
    except (np.linalg.LinAlgError, ValueError):
        raise SolverError("the linearised equations are singular at this state.") from None
    return Pairs(values, right[:, mine]), Pairs(values, left[:, mine])


def _solve(
    stiffness: NDArray, mass: NDArray, free: NDArray, is_symmetric: bool, count: int
) -> tuple[NDArray, NDArray, NDArray]:
    if is_symmetric:
        last = min(count, len(mass)) - 1
        values, shapes = scipy.linalg.eigh(stiffness, mass, subset_by_index=(0, last))
        return -values.astype(complex), shapes.T, shapes.T
    fields, mass = stiffness[np.ix_(~free, ~free)], mass[np.ix_(free, free)]
    sensed, sources = stiffness[np.ix_(free, ~free)], stiffness[np.ix_(~free, free)]
    follow = -np.linalg.solve(fields, sources)
    reduced = stiffness[np.ix_(free, free)] + sensed @ follow
    # Exact entries can merge two modes exactly, and leave no second left vector to check them by.
    reduced *= 1 + _JITTER * np.cos(np.arange(reduced.size)).reshape(reduced.shape)
    values, duals, shapes = scipy.linalg.eig(-np.linalg.solve(mass, reduced), left=True)
    order = np.argsort(-values.real, kind="stable")[:count]
    right, left = np.zeros((2, len(free), len(order)), dtype=complex)
    right[free], left[free] = shapes[:, order], np.linalg.solve(mass.T, duals[:, order].conj())
    right[~free] = follow @ right[free]
    left[~free] = -np.linalg.solve(fields.T, sensed.T @ left[free])
    return values[order], right.T, left.T
