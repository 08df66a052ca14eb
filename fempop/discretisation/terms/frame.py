"""The equations as seen from a frame that moves at a constant velocity."""

import numpy as np
import ufl

from fempop.arrays import Floats, Local
from fempop.discretisation.inputs.environment import UNCHANGED, Environment, Parameters
from fempop.discretisation.spaces.compiler import compile_form
from fempop.discretisation.system.jacobian import Jacobian
from fempop.discretisation.terms.term import Term
from fempop.expressions.calculus import at_zero
from fempop.expressions.tree import ZERO
from fempop.model.model import AXES, Species

SPEEDS = tuple(f"frame speed {axis}" for axis in AXES)
"""The constants that hold its velocity. The spaces keep them from users' names."""
_DAMPING = 100
"""Central differences let a sawtooth run free in a species that does not diffuse. So it gets a
diffusion of order h², under which a sawtooth fades within about this fraction of the domain."""


def slope_matrices(environment: Environment, axes: tuple[int, ...]) -> dict[int, Floats]:
    """By axis, the entries of ∫ ∂u/∂axis v."""
    space = environment.space
    forms = {a: ufl.TrialFunction(space.functions).dx(a) * space.test * ufl.dx for a in axes}
    return {a: space.assemble(compile_form(form, space.comm)) for a, form in forms.items()}


class FrameTerm(Term):
    """−c ∂u/∂axis, by central differences, which have order 2 whatever the diffusion."""

    is_cheap, is_symmetric = True, False

    def __init__(
        self, row: int, species: Species, axis: int, slopes: Floats, environment: Environment
    ) -> None:
        super().__init__(row, environment, [species.name, SPEEDS[axis]])
        space, spread = environment.space, species.diffusion + species.motility
        self._axis, self._slopes, self._built_for = axis, slopes, np.nan
        is_open = axis not in space.domain.periodic
        self.gain = None if is_open else ZERO
        # A front with no diffusion at its foot is sharp, and needs upwinding to stay non-negative.
        self._is_upwind = spread is not ZERO and at_zero(spread, environment.species) is ZERO
        self._is_immobile, self._is_carried = spread is ZERO, is_open and spread is ZERO

    def _refresh(self, parameters: Parameters = UNCHANGED) -> None:
        space = self.environment.space
        (speed,) = self.environment.values_of([SPEEDS[self._axis]], parameters)
        if speed == self._built_for:
            return
        values, place = -speed * self._slopes, space.points[:, self._axis]
        if self._is_upwind or self._is_immobile:
            steps = np.abs(place[space.rows] - place[space.columns])
            length = (space.upper - space.lower)[self._axis] / _DAMPING
            shares = steps > 0 if self._is_upwind else np.minimum(steps / length, 1)
            links = np.abs(values) * shares
            values -= links
            values[space.diagonal] += np.bincount(space.rows, links, space.local_size)
        if self._is_carried:  # what comes in at the end is what is there already
            inlet = (space.upper if speed > 0 else space.lower)[self._axis]
            values *= place[space.rows] != inlet
        self._matrix, self._built_for = space.matrix(values), speed

    def residual(self, t: float, local: Local, parameters: Parameters = UNCHANGED) -> Floats:
        self._refresh(parameters)
        return self._matrix @ local[self.row]

    def linearise(self, t: float, local: Local, jacobian: Jacobian) -> None:
        self._refresh()
        jacobian.add_full(self.row, self.row, self._matrix.data)
