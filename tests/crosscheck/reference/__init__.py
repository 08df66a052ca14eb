"""A solver for scenarios whose answer is one-dimensional, from NumPy and SciPy alone.

It shares neither code nor method with fempop: cell-centred finite volumes, central fluxes, and
Richardson extrapolation from two grids.
"""


class NoAnswer(Exception):
    """The question has no answer, or none that this solver can vouch for."""


class StepsTooLong(NoAnswer):
    """Steps that were fixed in advance could not be taken. Shorter ones may do."""
