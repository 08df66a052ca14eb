"""Finds the unknowns that have a tail: places where they are faint, and could grow to matter.

There an error must be small beside the value itself, since growth multiplies both alike.
"""

import contextlib
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from fempop.discretisation.average import AverageTerm
from fempop.discretisation.equations import Equations
from fempop.discretisation.fields import solve_field, solve_scalar
from fempop.discretisation.seeding import Seeding
from fempop.discretisation.space import add_at
from fempop.parallel import reduce
from fempop.solvers.factorisation import affordable
from fempop.solvers.scales import largest

_FAINT = 1e-3
"""A share of the maximum. Above it, the errors that a step may leave are relatively small."""
_FAINT_OVER_RTOL = 10
"""A looser tolerance leaves larger errors, so that more of a species counts as faint."""
_RELEASE = 10
"""A tail ends only this far above where it began, so that solvers are not rebuilt at every step."""


class Tails:
    def __init__(self, equations: Equations, seeding: Seeding, rtol: float) -> None:
        self._equations, self._seeding = equations, seeding
        self._faint = max(_FAINT, _FAINT_OVER_RTOL * rtol)
        self._marked = np.zeros(equations.shape[0], dtype=bool)
        self._profiles = {
            row: _wall_profile(equations, row) if row in equations.fixed else 1.0
            for row in np.flatnonzero(seeding.amplified).tolist()
        }
        self.groups: list[tuple[int, ...]] = []
        """The rows that have tails, with those that seed each other together."""

    def update(self, x: NDArray) -> bool:
        """Look at a state, and say whether the `groups` have changed."""
        if not self._profiles:
            return False
        comm = self._equations.comm
        levels = np.where(self._marked, _RELEASE, 1) * self._faint * largest(comm, x)
        faint = np.zeros(len(x))
        for row, profile in self._profiles.items():
            faint[row] = np.any(np.abs(x[row]) < levels[row] * profile)
        marked = reduce(comm, faint, MPI.MAX) > 0
        if np.array_equal(marked, self._marked):
            return False
        self._marked, self.groups = marked, self._seeding.groups(marked)
        return True

    def solve_fields(self, t: float, x: NDArray) -> None:
        """Solve again, exactly, each field with a tail. Any noise in it would be a seed."""
        equations = self._equations
        with self.kernels_kept_local():
            for row in np.flatnonzero(self._marked).tolist():
                if row >= equations.species_count and affordable(equations.space, 1):
                    solve_field(equations, row, t, x, exact=True)

    @contextlib.contextmanager
    def kernels_kept_local(self) -> Iterator[None]:
        """Within this block, a kernel average with a tail spreads no error beyond its reach."""
        terms = [
            term
            for term in self._equations.terms
            if isinstance(term, AverageTerm) and self._marked[term.row]
        ]
        for term in terms:
            term.keeps_tail = True
        try:
            yield
        finally:
            for term in terms:
                term.keeps_tail = False


def _wall_profile(equations: Equations, row: int) -> NDArray[np.float64]:
    """The solution of −Δθ = 1 that is 0 at the row's Dirichlet nodes, scaled to a maximum of 1.

    Beside a lethal edge any population falls off like this, and so do its errors. That is no tail.
    """
    space, fixed = equations.space, equations.fixed[row]
    values = space.stiffness.data * ~(fixed.local[space.rows] | fixed.local[space.columns])
    # A faint decay serves the parts of a domain that have no such edge.
    masses = add_at(space.cell_dofs, np.abs(space.corner_weights), space.local_size)
    decay = masses / np.max(space.upper - space.lower) ** 2
    values[space.diagonal] += np.where(fixed.local, space.stiffness.data[space.diagonal], decay)
    load = space.masses.copy()
    load[fixed.nodes] = 0
    profile = solve_scalar(space, values, load, 1e-4, "the distance from the edge")
    profile[fixed.nodes] = 0
    return profile / (largest(space.comm, profile[None])[0] or 1)
