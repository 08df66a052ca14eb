"""Holds computed eigenvalues to the true equations."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fempop.solvers.eigen.bounds import SpectralBounds
from fempop.solvers.eigen.pencil import Pencil

# Left eigenvalues this near, relatively, may be copies of the same multiple eigenvalue.
_SAME = 1e-6
# A double eigenvalue with one mode is split by the root of the solver's tolerance, at most this.
_MERGED = 1e-3
# Round-off splits a double real eigenvalue into a pair with about this relative imaginary part.
_FAINT = 1e-7


class Pairs(NamedTuple):
    """Eigenvalues, with a row of `vectors` for each."""

    values: NDArray[np.complex128]
    vectors: NDArray


class Checked(NamedTuple):
    value: complex
    error: float
    """A bound on its distance from an eigenvalue of the discrete equations, to first order."""
    tolerance: float
    """The error that would leave it in no doubt."""
    vector: NDArray
    influence: NDArray
    """How much each row bears on the eigenvalue: the product of its two vectors' sizes."""


def check(
    pencil: Pencil, bounds: SpectralBounds, right: Pairs, left: Pairs, count: int
) -> list[Checked]:
    """The `count` rightmost of these eigenvalues, less the conjugates of those above the axis."""
    results = []
    for n in np.argsort(-right.values.real, kind="stable")[: count + 1]:
        value, v = right.values[n], right.vectors[n]
        if abs(value.imag) < _FAINT * abs(value.real) + bounds.resolution:
            results.append(
                _check(pencil, bounds, value.real, v.imag if value.imag < 0 else v.real, left)
            )
        elif value.imag > 0:
            results.append(_check(pencil, bounds, value, v, left))
    return results


def _check(
    pencil: Pencil, bounds: SpectralBounds, value: complex, v: NDArray, left: Pairs
) -> Checked:
    """With a residual r and a left eigenvector w, the error is w·r / w·Mv.

    That is the residual times the condition number. It is summed by sizes, so that it is a bound,
    and so that no scaling changes it.
    """
    mass = pencil.mass(v)
    residual = pencil.multiply(v) + value * mass

    def through(lefts: NDArray) -> tuple[complex, float, float, NDArray]:
        """The correction, its bound, the same bound for the left vector, and that vector."""
        w = pencil.total(lefts @ mass).conj() @ lefts
        adjoint = pencil.transposed.multiply(w) + value * pencil.transposed.mass(w)
        sums = [w @ mass, w @ residual, np.abs(w) @ np.abs(residual), np.abs(v) @ np.abs(adjoint)]
        overlap, defect, *sizes = pencil.total(np.array(sums, dtype=complex))
        if not abs(overlap) > 0:
            return 0, np.inf, np.inf, w
        return -defect / overlap, abs(sizes[0] / overlap), abs(sizes[1] / overlap), w

    size, gaps = max(abs(value), bounds.spacing), np.abs(left.values - value)
    tolerance = bounds.tolerance(value)
    same = gaps <= max(gaps.min(initial=np.inf), _SAME * size + bounds.noise)
    correction, error, mismatch, w = through(left.vectors[same])
    # The bound holds only if w is a left eigenvector, though its error enters at second order.
    error = max(error, mismatch * min(1, mismatch / size))
    if error <= tolerance:  # the Rayleigh quotient has about twice the digits
        value += correction if value.imag else correction.real
    elif np.count_nonzero(near := gaps <= _MERGED * size) == 2:
        # Where two modes merge into one, as at critical damping, the error is the root of that.
        first, second = left.vectors[near]
        for _ in range(2):
            second = second - first * pencil.total(first.conj() @ second) / pencil.norm(first) ** 2
        if pencil.norm(second) > 0:
            _, direct, coupling, _ = through(
                np.array([u / pencil.norm(u) for u in (first, second)])
            )
            error = min(error, np.sqrt(direct * max(direct, coupling)))
    if bounds.certain and value.real > bounds.growth + tolerance:
        error = np.inf
    return Checked(complex(value) + 0, float(error), tolerance, v, np.abs(v * w))
