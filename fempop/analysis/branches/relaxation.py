"""Pseudo-transient continuation: steps in time that lengthen until they are Newton's."""

import numpy as np

from fempop.analysis.branches.corrector import Corrector
from fempop.arrays import Owned
from fempop.solvers.scales import largest

_MOST_STEPS = 80
_LONGEST_CHANGE, _GROWTH = 0.25, 2
"""No step changes a species by more than this share of its size. One well short of that is followed
by a longer one."""
_RESTED, _LONG = 1e-4, 30
"""It ends with so small a change, in a step so many times as long as the first."""
_TAIL_CHANGE, _TAIL_RESTED, _KEPT = 3, 0.02, 0.02
"""As logarithms, the most that a step may change any density, and what is rest. No step leaves less
than the last share of a density."""


def relaxed(corrector: Corrector, x: Owned, step: float, keeps_tails: bool = False) -> Owned | None:
    """A state near the rest that `x` leads to. If it `keeps_tails`, they too must come to rest."""
    equations, first = corrector.equations, step
    count, is_density = equations.species_count, ~equations.is_signed
    for _ in range(_MOST_STEPS):
        update = corrector.newton_step(x, 1 / step)
        size = (
            np.inf
            if update is None
            else largest(equations.comm, (update / corrector.units)[:count]).max()
        )
        if update is None or not size <= _LONGEST_CHANGE:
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
