"""Holds computed eigenvalues to the true equations."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fempop.solvers.eigen.bounds import Bounds
from fempop.solvers.eigen.pencil import Pencil

ACCURACY = 1e-4
"""The relative error beyond which an eigenvalue is in doubt: about what a good mesh leaves."""

# Left eigenvalues this near, relatively, may be copies of the same multiple eigenvalue.
_SAME = 1e-6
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


def check(pencil: Pencil, bounds: Bounds, right: Pairs, left: Pairs, count: int) -> list[Checked]:
    """The `count` rightmost of these eigenvalues, less the conjugates of those above the axis.

    With a residual r and a left eigenvector w, the error is w·r / w·Mv, which is the residual times
    the condition number. It is summed by sizes, so that it is a bound, and no scaling changes it.
    """
    order = np.argsort(-right.values.real, kind="stable")[: count + 1]
    scale = max(np.abs(right.values[order[:count]]).max(initial=0), bounds.spacing)
    results = []
    for value, v in zip(right.values[order], right.vectors[order], strict=True):
        if abs(value.imag) < _FAINT * abs(value.real) + 10 * bounds.noise:
            value, v = value.real, v.imag if value.imag < 0 else v.real
        elif value.imag < 0:
            continue
        mass = pencil.mass(v)
        gaps = np.abs(left.values - value)
        near = left.vectors[gaps <= max(gaps.min(initial=np.inf), _SAME * scale + bounds.noise)]
        w = pencil.total(near @ mass).conj() @ near
        residual = pencil.multiply(v) + value * mass
        adjoint = pencil.transposed.multiply(w) + value * pencil.transposed.mass(w)
        sums = [w @ mass, w @ residual, np.abs(w) @ np.abs(residual), np.abs(v) @ np.abs(adjoint)]
        overlap, defect, *sizes = pencil.total(np.array(sums, dtype=complex))
        error, mismatch = np.abs(sizes) / abs(overlap) if abs(overlap) > 0 else (np.inf, np.inf)
        size = max(abs(value), bounds.spacing)
        tolerance = ACCURACY * size + 100 * bounds.noise
        # That holds only if w is a left eigenvector, though its error enters at second order.
        error = max(error, mismatch * min(1, mismatch / size))
        if error <= tolerance:  # the Rayleigh quotient has about twice the digits
            value -= defect / overlap if value.imag else (defect / overlap).real
        if bounds.certain and value.real > bounds.growth + tolerance:
            error = np.inf
        results.append(Checked(complex(value), float(error), tolerance, v, np.abs(v * w)))
    return results
