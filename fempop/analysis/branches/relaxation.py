"""Pseudo-transient continuation: steps in time that lengthen until they are Newton's."""

import numpy as np

from fempop.analysis.branches.corrector import Corrector
from fempop.arrays import Owned
from fempop.solvers.scales import largest

_MOST_STEPS = 80
_LONGEST_CHANGE = 0.25
"""A step that changes a species by more than this share no longer follows the dynamics."""
_GROWTH = 2
"""One well short of that is followed by one so much longer."""
_RESTED = 1e-4
"""From a change so small, Newton's method can go on."""
_LONG = 30
"""It counts only in a step so many times the first, since any short step changes little."""
_TAIL_CHANGE = 3
"""Steps do not grow while one changes the logarithm of a density by more."""
_TAIL_RESTED = 0.02
"""A tail whose logarithm changes by less is at rest."""
_KEPT = 0.02
"""No step leaves less than this share of a density, so none turns negative."""


def relaxed(corrector: Corrector, x: Owned, step: float, keeps_tails: bool = False) -> Owned | None:
    """A state near the rest that `x` leads to. If it `keeps_tails`, they too must come to rest."""
    equations, first = corrector.equations, step
    count, is_density = equations.species_count, ~equations.is_signed
    for _ in range(_MOST_STEPS):
        update = corrector.newton_step(x, 1 / step)
        if update is None or (size := corrector.reach(update)) > _LONGEST_CHANGE:
            step /= _GROWTH**2
            continue
        old, x = x[:count][is_density], x - update
        new = np.maximum(x[:count][is_density], _KEPT * old)
        x[:count][is_density] = new
        stir = 0.0
        if keeps_tails:
            is_there = (old > 0) & (new > 0)
            ratios = np.divide(new, old, out=np.ones(new.shape), where=is_there)
            stir = float(largest(equations.comm, np.log(ratios)).max())
        if size < _RESTED and stir < _TAIL_RESTED and step > _LONG * first:
            return x
        if size < _LONGEST_CHANGE / _GROWTH and stir < _TAIL_CHANGE:
            step *= _GROWTH
    return None
