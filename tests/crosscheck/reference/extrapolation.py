"""An answer from two grids, which must agree."""

import contextlib
import itertools

import numpy as np

from ..quantities import errors
from . import NoAnswer, StepsTooLong, studies
from .squares import studies as square_studies

# The grids may differ by this share of each tolerance. The finer is then within a third of that,
# and the extrapolated answer is well inside the tenth of a tolerance that counts as fine enough.
_AGREEMENT = 0.2
# Finer grids than this cost more than another draw.
_MOST_CELLS = 10_000
# Each level halves the cells of the one before.
_LEVELS = range(4)


def solve(study, tables, cells, agreement=_AGREEMENT, **arguments):
    """The study's quantities, from `cells` cells and twice as many, or more if they disagree."""
    counts = [cells * 2**level for level in _LEVELS if cells * 2**level <= _MOST_CELLS]
    return _extrapolated(
        (getattr(studies, study)(tables, n, **arguments) for n in counts), agreement
    )


def solve_on_squares(study, tables, layout, files, agreement=_AGREEMENT, **arguments):
    """The same, for a domain made of squares."""
    answer = getattr(square_studies, study)
    for coarsest in _LEVELS[:-1]:
        levels = _LEVELS[coarsest:]
        questions = (square_studies.Question(tables, layout, files, level) for level in levels)
        with contextlib.suppress(StepsTooLong):
            return _extrapolated((answer(each, **arguments) for each in questions), agreement)
    raise NoAnswer("the time stepper gave up")


def _extrapolated(answers, agreement):
    """The error of each is taken to be all that the extrapolation added."""
    with np.errstate(all="ignore"):  # a trial step may overflow, and is then rejected
        for coarse, fine in itertools.pairwise(answers):
            pairs = {n: (coarse[n], _coarsened(fine[n], coarse[n])) for n in coarse if n in fine}
            best = {n: b._replace(value=(4 * b.value - a.value) / 3) for n, (a, b) in pairs.items()}
            gaps = errors(
                {n: a.value for n, (a, _) in pairs.items()}, {n: b for n, (_, b) in pairs.items()}
            )
            if max(gaps.values()) <= agreement:
                return {n: quantity._replace(error=gaps[n] / 3) for n, quantity in best.items()}
    raise NoAnswer("the grids do not agree")


def _coarsened(quantity, like):
    if quantity.shares is None or len(quantity.shares) == len(like.shares):
        return quantity
    shares = quantity.shares.reshape(-1, 2).sum(axis=1)
    means = (quantity.value * quantity.shares).reshape(-1, 2).sum(axis=1) / shares
    return quantity._replace(value=means, shares=shares)
