"""What is compared, against which scale, and to what tolerance."""

from typing import NamedTuple

import numpy as np

# For totals, eigenvalues and thresholds: about the error that a reader would see in a figure.
NUMBER_TOLERANCE = 0.03
# For profiles, in the L1 norm. A small shift of a narrow peak costs more here than in a total.
PROFILE_TOLERANCE = 0.10
# By how much a density may pass the ceiling that crowding sets: a few steps' errors in time.
CEILING_TOLERANCE = 1e-3
# A species that has declined is judged against this share of its greatest total so far.
DECLINED_SHARE = 0.1
# An absent species is judged against this density. Capacities are of order 1.
EMPTY = 1e-12
# A rate near zero is judged against the model's own rates, which every family makes of order 1.
MODEL_RATE = 1.0
# A threshold near zero is judged against this share of its bracket.
BRACKET_SHARE = 0.1


class Quantity(NamedTuple):
    value: float | np.ndarray
    scale: float
    shares: np.ndarray | None = None
    """For a profile over equal cells, each cell's share of the domain."""
    error: float = 0.0
    """The reference solver's estimate of its own error, as a share of the tolerance."""


def density_scale(mean, greatest):
    return max(mean, DECLINED_SHARE * greatest, EMPTY)


def of_rate(rate):
    return Quantity(rate, max(abs(rate), MODEL_RATE))


def of_threshold(value, between):
    return Quantity(value, max(abs(value), BRACKET_SHARE * abs(between[1] - between[0])))


def of_spectrum(values, count):
    """The first real parts. The leading frequency too, unless a rival is near enough to swap."""
    found = {f"eigenvalue {n}": of_rate(v.real) for n, v in enumerate(values[:count], 1)}
    margin = 2 * NUMBER_TOLERANCE * of_rate(values[0].real).scale
    rivals = values[values.real > values[0].real - margin]
    if np.ptp(abs(rivals.imag)) < margin / 100 and len(rivals) < len(values):
        found["frequency"] = Quantity(abs(values[0].imag), of_rate(values[0]).scale)
    return found


def true_values(bounds):
    """Of the parameters that are to be fitted: the geometric middle of each one's bounds."""
    return {name: float(np.sqrt(low * high)) for name, (low, high) in bounds.items()}


def errors(values, expected):
    """The error in each expected quantity, as a share of its tolerance. A gap is infinite."""
    found = {}
    for name, quantity in expected.items():
        gap = abs(values.get(name, np.inf) - quantity.value)
        if quantity.shares is None:
            error = gap / quantity.scale / NUMBER_TOLERANCE
        else:
            error = gap @ quantity.shares / quantity.scale / PROFILE_TOLERANCE
        found[name] = float(np.nan_to_num(error, nan=np.inf, posinf=np.inf))
    return found
