"""The rightmost eigenvalues of one block."""

from typing import NamedTuple

import numpy as np

from fempop.solvers.eigen.balance import balanced, balanced_at
from fempop.solvers.eigen.bounds import SpectralBounds, gershgorin
from fempop.solvers.eigen.check import Checked, check
from fempop.solvers.eigen.dense import dense_spectrum
from fempop.solvers.eigen.krylov import ARNOLDI_STEPS
from fempop.solvers.eigen.pencil import Pencil
from fempop.solvers.eigen.principal import Bracket, bracket, cooperative
from fempop.solvers.eigen.search import EigenvalueSearch
from fempop.solvers.eigen.shifted import SolverChoices, Unsolved

# Up to so many eigenvalues, LAPACK finds them all sooner than a search finds a few.
_DENSE_UP_TO = 110
# The same for a symmetric block.
_SYMMETRIC_UP_TO = 330
# The rows of fields add no eigenvalues, but must be eliminated too.
_MOST_DENSE_ROWS = 440
# A search needs so many dimensions for each eigenvalue: one for its mode, and two to find it in.
_ROOM = 3
# Each new scaling about halves the distance from false eigenvalues to the true ones.
_MOST_SCALINGS = 12


class Solution(NamedTuple):
    pencil: Pencil
    """The block, in the scaling that the vectors are in."""
    bounds: SpectralBounds
    found: list[Checked]
    """Rightmost first, with only the upper one of each complex pair."""
    unresolved: complex | None = None
    """A place that may hold an eigenvalue that should have been among them."""

    def merit(self) -> tuple[int, int]:
        """How many of the eigenvalues come before the first doubt, and how many are accurate."""
        edge = -np.inf if self.unresolved is None else self.unresolved.real
        accurate = [e.error <= e.tolerance for e in self.found]
        clear = [e.value.real >= edge for e in self.found]
        return int(np.cumprod(np.logical_and(accurate, clear)).sum()), sum(accurate)


def solve_block(pencil: Pencil, count: int, floor: float, settings: SolverChoices) -> Solution:
    """The `count` rightmost eigenvalues. Those left of `floor` may be left out."""
    bounds = gershgorin(pencil)
    if bounds.certain and bounds.growth < floor:
        return Solution(pencil, bounds, [])
    if not pencil.is_symmetric and (scaled := balanced(pencil, settings)) is not pencil:
        pencil, bounds = scaled, gershgorin(scaled)
    plain = pencil.is_symmetric and _is_small(pencil, count)  # LAPACK needs no help with these
    if plain or (flipped := cooperative(pencil)) is None:
        return _best_scaled(pencil, bounds, count, floor, settings)
    principal = bracket(flipped, bounds, floor, settings, roughly=count > 1)
    pencil, bounds = principal.pencil, gershgorin(principal.pencil)
    if np.isfinite(principal.upper):
        bounds = bounds._replace(growth=principal.upper, certain=True)
    if principal.is_closed and count == 1:
        return Solution(pencil, bounds, [_principal(principal, bounds)])
    solution = _best_scaled(pencil, bounds, count, floor, settings)
    if solution.found:
        first = solution.found[0]
        if first.error <= first.tolerance and first.value.real >= principal.lower - first.tolerance:
            return solution
    elif solution.unresolved is None and principal.lower <= floor:
        return solution
    # The search went astray. The principal eigenvalue can be had without it.
    principal = bracket(pencil, bounds, floor, settings)
    if not principal.is_closed:
        return solution._replace(unresolved=complex(principal.upper))
    known = _principal(principal, bounds)
    return Solution(principal.pencil, bounds, [known], known.value - known.tolerance)


def _is_small(pencil: Pencil, count: int) -> bool:
    limit = _SYMMETRIC_UP_TO if pencil.is_symmetric else _DENSE_UP_TO
    is_quick = pencil.dimension <= limit and pencil.pattern.total <= _MOST_DENSE_ROWS
    return is_quick or pencil.dimension <= _ROOM * count + 2 * ARNOLDI_STEPS  # or no room to search


def _principal(found: Bracket, bounds: SpectralBounds) -> Checked:
    pencil, v = found.pencil, found.mode
    w = v * pencil.free
    value = -pencil.total(w @ pencil.multiply(v)) / pencil.total(w @ pencil.mass(v))
    value = min(max(float(value), found.lower), found.upper)
    tolerance = bounds.tolerance(value)
    return Checked(complex(value), abs(found.upper - found.lower), tolerance, v, v * v)


def _best_scaled(
    pencil: Pencil, bounds: SpectralBounds, count: int, floor: float, settings: SolverChoices
) -> Solution:
    """Solve; while an eigenvalue is in doubt, scale the block to suit it and solve again."""
    if bounds.certain and bounds.growth < floor:
        return Solution(pencil, bounds, [])
    attempts: list[Solution] = []
    if pencil.is_symmetric:
        return _attempt(pencil, bounds, count, floor, settings, patient=True)
    for _ in range(2 if pencil.kernels else _MOST_SCALINGS):  # an FFT bears little scaling
        attempts.append(_attempt(pencil, bounds, count, floor, settings, patient=False))
        last = attempts[-1]
        doubted = [each for each in last.found if each.error > each.tolerance]
        if not doubted and last.unresolved is None:
            return last
        value = doubted[0].value if doubted else last.unresolved
        assert value is not None
        hint = (doubted or last.found)[0].influence if last.found else pencil.node_volumes
        try:  # off the axis, the response has no zeros to put spikes in the scaling
            pencil = balanced_at(pencil, value + 1j * bounds.spacing, hint, settings)
        except Unsolved:
            break
        anew = gershgorin(pencil)
        known = bounds.certain and (not anew.certain or bounds.growth < anew.growth)
        bounds = anew._replace(growth=bounds.growth, certain=True) if known else anew
    best = max(attempts[::-1], key=Solution.merit)
    final = _attempt(best.pencil, best.bounds, count, floor, settings, patient=True)
    return max(final, best, key=Solution.merit)


def _attempt(
    pencil: Pencil,
    bounds: SpectralBounds,
    count: int,
    floor: float,
    settings: SolverChoices,
    patient: bool,
) -> Solution:
    if _is_small(pencil, count):
        (right, left), unresolved = dense_spectrum(pencil, count), None
    else:
        right, left, unresolved = EigenvalueSearch(pencil, bounds, settings).run(
            count, floor, patient
        )
    found, places = [], 0
    for each in check(pencil, bounds, right, left, count):
        if places < count and each.value.real + each.error >= floor:
            found.append(each)
            places += 2 if each.value.imag else 1
    return Solution(pencil, bounds, found, unresolved)
