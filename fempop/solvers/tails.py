"""Finds the unknowns that have a tail: places where they are faint, and could grow to matter.

There an error must be small beside the value itself, since growth multiplies both alike. Land
that a disturbance has not reached is the same: if it is unstable, an error would start a pattern.
"""

import functools

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from fempop.arrays import Owned
from fempop.discretisation.spaces.space import add_at
from fempop.discretisation.system.elliptic import solve_scalar
from fempop.discretisation.system.equations import Equations
from fempop.discretisation.system.seeding import Seeding
from fempop.expressions.tree import ZERO
from fempop.parallel import reduce
from fempop.solvers.factorisation import affordable
from fempop.solvers.scales import TINY, largest

_FAINT = 1e-3
"""A share of the maximum. Above it, the errors that a step may leave are relatively small."""
_FAINT_OVER_RTOL = 10
"""A looser tolerance leaves larger errors, so that more of a species counts as faint."""
_RELEASE = 10
"""A tail ends only this far above where it began, so that solvers are not rebuilt at every step."""
_UNDISTURBED = 1e-10
"""Land becomes undisturbed when neighbours differ by less than this share of a species' range."""
_DISTURBED = 1e-5
"""It stays so until they differ by this share. Smooth states on fine meshes lie between."""
_ROUND_OFF = 1e-14
_WIDE = 0.01
"""The share of the domain that must be undisturbed. Less is only where a curve changes its bend."""
_ROUGHLY = 1e-4
"""The tolerance for a profile that only sets a level to within a factor."""


class Tails:
    def __init__(self, equations: Equations, seeding: Seeding, rtol: float) -> None:
        self._equations, self._seeding = equations, seeding
        self._faint = max(_FAINT, _FAINT_OVER_RTOL * rtol)
        self._marked = np.zeros(equations.shape[0], dtype=bool)
        self._profiles = {
            row: _wall_profile(equations, row) if row in equations.fixed else 1.0
            for row in np.flatnonzero(seeding.amplified).tolist()
            if row not in equations.totals  # which are uniform, and solved exactly
        }
        species = equations.model.species
        steered = any(s.drifts or s.motility is not ZERO for s in species)
        self._may_be_unstable = bool(steered or seeding.amplified.any())
        self.equations = equations
        """The same equations, in which a field with a tail spreads no error beyond its reach."""
        self._undisturbed = False
        self._produced = np.ones(equations.shape[0], dtype=bool)
        for each in equations.species:
            self._produced[each.row] = each.balance.has_immigration or not each.balance.keeps_sign
        self.groups: list[tuple[int, ...]] = []
        """The rows that must be solved with care, with those that seed each other together."""

    def update(self, x: Owned, exact: bool) -> bool:
        """Look at a state, and say whether the `groups` have changed.

        A solver that is `exact` disturbs no land, so for it only tails are looked for.
        """
        if not self._may_be_unstable:
            return False
        comm = self._equations.comm
        sizes = largest(comm, x)
        levels = np.where(self._marked, _RELEASE, 1) * self._faint * sizes
        faint = np.zeros(len(x))
        for row, profile in self._profiles.items():
            # What is yet to be produced will have a tail after its very first step.
            unborn = sizes[row] == 0 and self._produced[row]
            faint[row] = unborn or np.any(np.abs(x[row]) < levels[row] * profile)
        old, self._marked = self._marked, (marked := reduce(comm, faint, MPI.MAX) > 0)
        undisturbed = not exact and self._has_undisturbed_land(x, sizes)
        if np.array_equal(marked, old) and undisturbed == self._undisturbed:
            return False
        self._undisturbed = undisturbed
        self.equations = self._equations.with_tails(np.flatnonzero(marked).tolist())
        others = np.flatnonzero(~marked & undisturbed).tolist()
        alone = [(row,) for row in others if row not in self._equations.totals]
        self.groups = [*self._seeding.groups(marked), *alone]
        return True

    def _has_undisturbed_land(self, x: Owned, sizes: NDArray) -> bool:
        """Whether some species that has no tail is level over a wide area, beside a disturbance."""
        space, count = self._equations.space, self._equations.species_count
        rows = np.flatnonzero(~self._marked[:count] & (sizes[:count] > 0))
        if not len(rows):
            return False
        numbering, u = space.numbering, x[rows]
        ranges = sizes[rows] - reduce(space.comm, u.min(axis=1, initial=np.inf), MPI.MIN)
        bends = numbering.collect((space.stiffness @ numbering.spread(u).T).T) / self._diagonal
        level = (_DISTURBED if self._undisturbed else _UNDISTURBED) * ranges + _ROUND_OFF * sizes[
            rows
        ]
        flat = (np.abs(bends) <= level[:, None]).all(axis=0)
        disturbed = np.any(ranges > _DISTURBED * sizes[rows])
        return bool(
            disturbed and reduce(space.comm, space.node_volumes @ flat) > _WIDE * space.measure
        )

    @functools.cached_property
    def _diagonal(self) -> NDArray[np.float64]:
        space = self._equations.space
        return space.numbering.collect(space.stiffness.diagonal()[None])[0] + TINY

    def solve_fields(self, t: float, x: Owned) -> None:
        """Solve again, exactly, each field with a tail. Any noise in it would be a seed."""
        equations = self.equations
        for field in equations.fields:
            sums_a_tail = field.row in equations.totals and self._marked.any()
            if sums_a_tail or (self._marked[field.row] and affordable(equations.space, 1)):
                field.solve(t, x, exact=True)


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
    load = space.node_volumes.copy()
    load[fixed.nodes] = 0
    profile = solve_scalar(space, values, load, _ROUGHLY, "the distance from the edge")
    profile[fixed.nodes] = 0
    return profile / (largest(space.comm, profile[None])[0] or 1)
