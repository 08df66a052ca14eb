"""The rightmost eigenvalues at a state, merged from those of its blocks."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fempop.arrays import Owned
from fempop.discretisation.system.equations import Equations
from fempop.errors import SolverError
from fempop.solvers.eigen.blocks import Blocks, couplings
from fempop.solvers.eigen.check import Checked
from fempop.solvers.eigen.linearise import linearise
from fempop.solvers.eigen.modes import extended, unscaled
from fempop.solvers.eigen.shifted import SolverChoices
from fempop.solvers.eigen.solve import Solution, solve_block

# The Krylov solver's error, as a share of the largest eigenvalue that it found.
_SOLVER_NOISE = 1e-9
# A moderate condition number, by which round-off may be multiplied.
_BLUR = 1e3


class Eigenvalue(NamedTuple):
    value: complex
    error: float
    """A bound on its distance from an eigenvalue of the discrete equations."""
    noise: float
    """The size below which its real part cannot be told from zero."""
    is_accurate: bool
    mode: Callable[[], NDArray[np.complex128]]
    """Gives its mode, as a state. That can take a solve, so every rank must call it."""
    influence: Callable[[], NDArray[np.float64]]
    """Gives, as a state, how much each value bears on it: the product of its two vectors' sizes."""
    is_exponent: bool = False
    """Whether it is a Floquet exponent, whose error is that of the steps through a period."""

    @property
    def growth(self) -> float:
        """Its real part; exactly 0 if it cannot be told from that."""
        return self.value.real if abs(self.value.real) > self.noise else 0.0

    @property
    def blur(self) -> float:
        """How far it can lie from a value that theory says it has, through round-off alone."""
        return _BLUR * self.noise


class Rightmost(NamedTuple):
    eigenvalues: list[Eigenvalue]
    """Rightmost first; of a complex pair, the one above the axis first."""
    unresolved: complex | None
    """A place that may hold an eigenvalue that should have been among them."""

    @property
    def leading(self) -> Eigenvalue:
        return self.eigenvalues[0]


class Spectrum:
    """The equations linearised at the state `x`, whose species and fields have these `units`."""

    def __init__(
        self, equations: Equations, x: Owned, units: NDArray, settings: SolverChoices
    ) -> None:
        self._pencil, self._settings = linearise(equations, x, units), settings
        if self._pencil.dimension == 0:
            raise SolverError(
                "every node has a Dirichlet value, so nothing can move. Refine the mesh."
            )
        self._blocks = Blocks(self._pencil)
        many = self._blocks.count > len(x)
        self._ranks = self._blocks.small_growth_rates() if many else np.full(len(x), np.inf)
        self._solved: dict[int, tuple[int, float, Solution]] = {}

    def couplings(self) -> NDArray[np.bool_]:
        """Whether the equation of unknown i depends on unknown j, anywhere, at this state."""
        return couplings(self._pencil, self._pencil.unscaled[0] != 0)

    def rightmost(self, count: int, species: Sequence[int] | None = None) -> Rightmost:
        """At most `count` eigenvalues, and one more where that completes a pair.

        Given `species`, only those of the blocks that hold them.
        """
        pencil, floor = self._pencil, -np.inf
        uppers: list[Eigenvalue] = []
        found: list[Eigenvalue] = []
        warnings: list[complex] = []
        rows = pencil.free if species is None else np.isin(pencil.unknowns, species)
        blocks = self._blocks.holding(rows)
        for block in blocks[np.argsort(-self._ranks[blocks], kind="stable")]:
            if self._ranks[block] <= floor or math.isclose(self._ranks[block], floor):
                break
            solution = self._solve(block, count, floor)
            uppers += [self._eigenvalue(block, solution, each) for each in solution.found]
            warnings += [] if solution.unresolved is None else [solution.unresolved]
            uppers.sort(key=lambda each: (-each.value.real, each.value.imag))
            found = _with_conjugates(uppers, count)
            floor = found[-1].value.real if len(found) >= count else -np.inf
        # One that is left out may belong among them, if its error is large enough.
        warnings += [
            complex(min(each.value.real + each.error, floor + each.noise), each.value.imag)
            for each in uppers
            if not each.is_accurate and each.value.real < floor
        ]
        if warnings and not found:
            raise SolverError(
                f"the eigenvalues near {warnings[0]:.4g} did not converge. Measure the growth rate "
                "with `fempop run`."
            )
        warnings = [place for place in warnings if place.real > floor]
        return Rightmost(found, max(warnings, key=lambda place: place.real, default=None))

    def _solve(self, block: int, count: int, floor: float) -> Solution:
        if block in self._solved:
            asked, lowest, solution = self._solved[block]
            if asked >= count and (lowest <= floor or (count == 1 and solution.found)):
                return solution
        pencil = self._pencil.restricted(self._blocks.labels == block)
        solution = solve_block(pencil, count, floor, self._settings)
        self._solved[block] = (count, floor, solution)
        return solution

    def _eigenvalue(self, block: int, solution: Solution, each: Checked) -> Eigenvalue:
        scale = max(abs(other.value) for other in solution.found)
        noise = solution.bounds.noise + _SOLVER_NOISE * scale

        @functools.cache
        def mode() -> NDArray[np.complex128]:
            whole, shift = self._pencil, each.value + noise  # just beside it, nothing is singular
            vector = np.zeros(whole.pattern.size, dtype=complex)
            own = unscaled(solution.pencil, shift, each.vector, self._settings)
            vector[self._blocks.labels == block] = own
            vector = vector if each.value.imag else vector.real
            vector = extended(whole, vector, self._blocks.downstream(block), shift, self._settings)
            state = np.zeros(whole.equations.shape, dtype=complex)
            state.ravel()[whole.places] = vector * np.exp(whole.units)
            return state

        def influence() -> NDArray[np.float64]:
            state = np.zeros(self._pencil.equations.shape)
            state.ravel()[solution.pencil.places] = each.influence
            return state

        is_accurate = each.error <= each.tolerance
        return Eigenvalue(each.value, each.error, noise, is_accurate, mode, influence)


def _with_conjugates(uppers: list[Eigenvalue], count: int) -> list[Eigenvalue]:
    """The first `count`, with each complex one followed by its conjugate."""
    found: list[Eigenvalue] = []
    for each in uppers:
        if len(found) < count:
            found += [each, _conjugate(each)] if each.value.imag else [each]
    return found


def _conjugate(upper: Eigenvalue) -> Eigenvalue:
    return upper._replace(value=upper.value.conjugate(), mode=lambda: upper.mode().conj())
