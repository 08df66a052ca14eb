"""Seasons and cycles, by running until they repeat."""

import numpy as np
from scipy.interpolate import CubicSpline

from .. import NoAnswer
from .stepping import LONGEST_STEP, Stepper

# A quantity has settled when what is left of its geometric approach is below this share of it.
_SETTLED = 2e-4
_MOST_PERIODS = 25
# A disturbance of this size is linear.
_FAINT = 1e-9
# A cycle's mean density must swing by this share of itself, or it may be a fading spiral.
_LEAST_SWING = 0.2
# The longest that a cycle is waited for. Rates are of order 1.
_LATEST = 150


def _settled(values, scale):
    if len(values) < 3:
        return False
    before, last = abs(np.diff(values[-3:]))
    return last < _SETTLED * scale / 10 or last**2 < _SETTLED * scale * (before - last)


def repeating_state(equations, period):
    stepper, state, means = Stepper(equations), equations.initial(), []
    for _ in range(_MOST_PERIODS):
        (state,) = stepper.through(state, [period])
        means.append(state @ equations.grid.shares)
        if all(_settled(history, history[-1]) for history in np.transpose(means)):
            return state
    raise NoAnswer("no state that repeats")


def floquet_exponent(equations, period, shape=1.0):
    """The leading one at zero, by the power method from a positive disturbance of this shape."""
    stepper, shares, rates = Stepper(equations), equations.grid.shares, []
    state = shape * np.ones_like(equations.initial())
    for _ in range(_MOST_PERIODS):
        (state,) = stepper.through(_FAINT * state / (state @ shares).sum(), [period])
        rates.append(np.log((state @ shares).sum() / _FAINT) / period)
        if _settled(rates, 1):
            return rates[-1]
    raise NoAnswer("the Floquet exponent does not settle")


def cycle(equations):
    """The period, from the peaks of the first species' mean, and each mean over the last period."""
    stepper, state, shares = Stepper(equations), equations.initial(), equations.grid.shares
    step, means, peaks = LONGEST_STEP / 2**equations.level, [state @ shares], []
    while step * len(means) < _LATEST:
        state = stepper.step(state, 0.0, step)
        means.append(state @ shares)
        if len(means) > 6 and np.argmax([mean[0] for mean in means[-7:]]) == 3:
            curve = CubicSpline(step * np.arange(len(means)), means)
            turns = CubicSpline(curve.x[-7:], np.array(means)[-7:, 0]).derivative().roots()
            peaks.append(turns[np.argmin(abs(turns - curve.x[-4]))])
            if len(peaks) > 1 and _settled(np.diff(peaks), period := peaks[-1] - peaks[-2]):
                average = curve.integrate(*peaks[-2:]) / period
                if curve(peaks[-1])[0] > (1 + _LEAST_SWING) * average[0]:
                    return period, average
                break
    raise NoAnswer("no cycle")
