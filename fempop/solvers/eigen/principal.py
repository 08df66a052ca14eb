"""The principal eigenvalue of a cooperative block, by Noda's iteration.

If no entry of J off its diagonal is positive, the rightmost eigenvalue is real and has a positive
mode (Perron and Frobenius). It lies between the least and the greatest local growth rate of any
positive vector (Collatz and Wielandt), however strong the flow. Inverse iteration, with the upper
bound as its shift, closes that bracket.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fempop.solvers.eigen.balance import HARMLESS, SETTLED
from fempop.solvers.eigen.blocks import couplings
from fempop.solvers.eigen.bounds import SpectralBounds
from fempop.solvers.eigen.pencil import Pencil
from fempop.solvers.eigen.shifted import Shifted, SolverChoices, Unsolved

# The bracket's final width, relative to the eigenvalue. The value within it has twice the digits.
_WIDTH = 1e-8
# A tail below this share of the peak is raised to it for the upper bound, and cut off for the
# lower. Both stay valid, and neither then depends on digits that an iterative solve lacks.
_TAIL = 1e-6
# Solves at each shift. A factorisation costs about as much as twenty.
_SOLVES = 6
# Bisection to 1e-8 takes 27 shifts, and each e⁷⁰⁰ by which the scaling is off takes a few more.
_MOST_SHIFTS = 150
# After a failure, the stride shrinks by this factor.
_RETREAT = 4
# With no upper bound, the shift grows by this factor until it is above the eigenvalue.
_LEAP = 10
# The shift stays this share of the bracket above it, so that the matrix is never singular.
_CLEARANCE = 0.01
# A solve that gains less than this share of the final width is the last at its shift.
_STAGNANT = 0.1
# Vectors that differ by e²⁸ are about to lose their tails, so the block must be scaled again.
_LOPSIDED = 4 * HARMLESS


class Bracket(NamedTuple):
    pencil: Pencil
    """The block, scaled so that the principal mode and its left eigenvector are alike."""
    lower: float
    upper: float
    mode: NDArray
    is_closed: bool


def cooperative(pencil: Pencil) -> Pencil | None:
    """The block with signs that make it cooperative, as for two competitors, if there are such."""
    if pencil.equations.space.degree > 1:
        return None
    pattern, values = pencil.pattern, pencil.stiffness
    links = pattern.rows + pattern.start != pattern.columns
    helps, harms = (couplings(pencil, links & side) for side in (values < 0, values > 0))
    for kernel in pencil.kernels:  # its own entries belong to the approximation, not to the average
        harms[kernel.row, kernel.row] = False
    relation = 1 * (helps | helps.T) - 1 * (harms | harms.T)
    signs = np.zeros(len(relation))
    for _ in signs:
        implied = np.sign(relation @ signs) * (signs == 0)
        n = np.abs(implied).argmax() if implied.any() else np.abs(signs).argmin()
        signs[n] = implied[n] or 1
    alike = np.outer(signs, signs) > 0
    if np.any(harms & alike) or np.any(helps & ~alike):
        return None
    return replace(pencil, signs=pencil.signs * signs[pencil.unknowns])


def bracket(
    pencil: Pencil,
    bounds: SpectralBounds,
    floor: float,
    settings: SolverChoices,
    roughly: bool = False,
) -> Bracket:
    """Close the bracket, unless it first falls below `floor`, where the block does not matter.

    If only wanted `roughly`, stop as soon as the scaling has settled.
    """
    lower, upper = -np.inf, bounds.growth + bounds.noise if bounds.certain else np.inf
    shift, stride = bounds.growth + bounds.spacing, np.inf
    mode = np.ones(pencil.pattern.size)
    for _ in range(_MOST_SHIFTS):
        width = _WIDTH * max(abs(shift), bounds.spacing) + bounds.noise
        if upper - lower <= width or upper < floor:
            return Bracket(pencil, lower, upper, mode, upper - lower <= width)
        if (found := _iterate(pencil, shift, mode, width, settings)) is None:
            if shift > upper:
                break
            # The shift was below the eigenvalue, or so far below the last that a tail overflowed.
            stride = (upper - shift) / _RETREAT
            shift = upper - stride if np.isfinite(upper) else _LEAP * (abs(shift) + bounds.fastest)
            continue
        least, greatest, right, left = found
        lower, upper = max(lower, least), min(upper, greatest)
        change = (np.log(right) - np.log(left)) / 2
        shift = upper + max(upper - lower, width) * _CLEARANCE
        if is_moving := pencil.span(change) > SETTLED and not pencil.kernels:
            # While a flow is still reshaping the mode the upper bound creeps, so step beyond it.
            stride = min(2 * stride, (upper - lower) / 2)
            shift = upper - stride
        if not pencil.is_symmetric:
            scaled = pencil.rescaled(change)
            right, pencil = right * np.exp(pencil.logs - scaled.logs), scaled
        mode = right / pencil.greatest(right)
        if roughly and not is_moving:
            break
    return Bracket(pencil, lower, upper, mode, False)


def _iterate(
    pencil: Pencil, shift: float, mode: NDArray, width: float, settings: SolverChoices
) -> tuple[float, float, NDArray, NDArray] | None:
    """Both bounds, and better right and left vectors; None if they do not stay positive."""
    free, right, left, upper = pencil.free, mode, mode, np.inf

    def step(v: NDArray, transposed: bool = False) -> NDArray:
        x = solver.solve(pencil.mass(np.maximum(v, _TAIL)), transposed)
        if pencil.greatest(-x[free]) >= 0:
            raise Unsolved
        return np.maximum(np.abs(x) / pencil.greatest(np.abs(x)), np.finfo(float).tiny)

    def rates(x: NDArray, rows: NDArray) -> NDArray:
        return -pencil.multiply(x)[rows] / (pencil.node_volumes * x)[rows]

    try:
        with Shifted(pencil, shift, settings) as solver:
            for _ in range(_SOLVES):
                right = step(right)
                left = right if pencil.is_symmetric else step(left, transposed=True)
                previous, upper = upper, min(upper, pencil.greatest(rates(right, free)))
                if (
                    previous - upper < width * _STAGNANT
                    or pencil.span(np.log(right / left)) > _LOPSIDED
                ):
                    break
            core = free & (right > _TAIL * pencil.greatest(right[free]))
            x = solver.solve(pencil.mass(right * core))
    except Unsolved:
        return None
    # Where the source is 0 the local rate is the shift, which lies above the eigenvalue.
    return -pencil.greatest(-rates(x, core)), upper, right, left
