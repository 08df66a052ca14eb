"""An answer from two grids, which must agree."""

import numpy as np

from ..quantities import errors
from . import NoAnswer, studies

# The grids may differ by this share of each tolerance. The finer is then within a third of that,
# and the extrapolated answer is well inside the tenth of a tolerance that counts as fine enough.
_AGREEMENT = 0.2
# Finer grids than this cost more than another draw.
_MOST_CELLS = 10_000
_MOST_HALVINGS = 3


def solve(study, tables, cells, agreement=_AGREEMENT, **arguments):
    """The study's quantities, from `cells` cells and twice as many, or more if they disagree."""
    with np.errstate(all="ignore"):  # a trial step may overflow, and is then rejected
        fine = getattr(studies, study)(tables, cells, **arguments)
        for _ in range(_MOST_HALVINGS):
            if (cells := 2 * cells) > _MOST_CELLS:
                break
            coarse, fine = fine, getattr(studies, study)(tables, cells, **arguments)
            pairs = {n: (coarse[n], _coarsened(fine[n])) for n in coarse if n in fine}
            best = {n: b._replace(value=(4 * b.value - a.value) / 3) for n, (a, b) in pairs.items()}
            gaps = errors(
                {n: a.value for n, (a, _) in pairs.items()}, {n: b for n, (_, b) in pairs.items()}
            )
            if max(gaps.values()) <= agreement:
                return best
    raise NoAnswer("the grids do not agree")


def _coarsened(quantity):
    if quantity.shares is None:
        return quantity
    shares = quantity.shares.reshape(-1, 2).sum(axis=1)
    means = (quantity.value * quantity.shares).reshape(-1, 2).sum(axis=1) / shares
    return quantity._replace(value=means, shares=shares)
