"""Keeps land that is at an equilibrium there, until something real disturbs it.

A step changes every density but zero by its round-off. If the equilibrium is unstable, that grows,
and after some 30 e-foldings it starts fronts and patterns that the equations do not have.
"""

import functools

import numpy as np

from fempop.arrays import Mask, Owned
from fempop.discretisation.inputs.pointwise import Pointwise
from fempop.discretisation.system.equations import Equations
from fempop.parallel import anywhere
from fempop.solvers.scales import spectral_bound

_LAST_DIGIT = float(np.finfo(float).eps)
_ROUNDINGS = 64
"""A step rounds a density so often, and once more for each time of the stiffest mode it spans."""
_MOST_ROUND_OFF = 1e-10
"""A greater change is never undone, since the stiffest mode may be confined to a few cells."""
_BALANCED = 1e-15
"""At an equilibrium, a reaction is below this share of what doubling the densities would add."""


class RestingLand:
    """`restart` it from a state, and `restore` each that a step then gives."""

    def __init__(self, equations: Equations) -> None:
        self.equations, self._stiffness = equations, 0.0

    @functools.cached_property
    def _reactions(self) -> list[Pointwise]:
        equations = self.equations
        return [Pointwise(equations.environment, s.reaction) for s in equations.model.species]

    def balanced(self, t: float, x: Owned) -> Mask:
        """Marks the densities, other than zero, that their reactions leave as they are."""
        numbering = self.equations.space.numbering
        local = numbering.spread(x)
        balanced = local[: len(self._reactions)] != 0
        for marks, reaction in zip(balanced, self._reactions, strict=True):
            slopes = reaction.slopes(t, local).items()
            size = sum(np.abs(slope * local[n][reaction.dofs]) for n, slope in slopes)
            is_moving = np.abs(reaction.values(t, local)) > _BALANCED * size
            marks[np.arange(len(marks))[reaction.dofs][is_moving]] = False
        return balanced[:, numbering.owned]

    def restart(self, x: Owned) -> None:
        self._start = x.copy()
        self._resting: Mask | None = None

    def restore(self, t: float, x: Owned, step: float) -> None:
        """Undo, in place, what is only round-off in the densities that have not yet moved."""
        if self._resting is None:
            self._resting = self.balanced(t, self._start)
            if not self._stiffness and anywhere(self.equations.comm, self._resting.any()):
                self._stiffness = spectral_bound(self.equations, t, self._start)
        if self._resting.any():
            share = min(_LAST_DIGIT * (_ROUNDINGS + step * self._stiffness), _MOST_ROUND_OFF)
            new, old = x[: len(self._resting)], self._start[: len(self._resting)]
            self._resting &= np.abs(new - old) <= share * np.abs(old)
            np.copyto(new, old, where=self._resting)
