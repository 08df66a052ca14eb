"""Newton's method with a kept Jacobian, as a PETSc SNES type."""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from fempop.arrays import Owned
from fempop.parallel import reduce
from fempop.solvers.linear import LinearSolver
from fempop.solvers.operator import Operator
from fempop.solvers.options import Options
from fempop.solvers.scales import FieldScales, largest

_REASON = PETSc.SNES.ConvergedReason
# PETSc 3.25 renamed it.
_NOT_FINITE = getattr(_REASON, "DIVERGED_FUNCTION_NANORINF", None) or _REASON.DIVERGED_FNORM_NAN
_TARGET = 0.1
"""The error left, as a share of the step's tolerance, so that it does not disturb the error
estimate."""
_DRIFT = 2
"""The factors are made again once the shift has moved from theirs by this factor."""
_OLDEST = 25
"""The Jacobian is assembled again after so many solves, however well it serves."""
_FIRST_RTOL = 0.03
"""The first update is solved to this tolerance, which is about the contraction of a good step."""
_LINEAR_SHARE = 0.4
"""Later updates are smaller, so their solves need only leave this share of the target."""
_LOOSEST_RTOL = 0.3
"""A looser solve would cost an iteration of Newton's method."""
_AGEING = 1.2
"""The estimated rate of contraction grows by this factor at each solve, as the Jacobian ages."""
_RATE_MEMORY = 0.3
"""It falls by no more than this factor in an iteration, since one may have been lucky."""
_BEST_RATE = 1e-8
"""It never falls below this, from which ageing can still raise it."""
_RATE_MARGIN = 1.5
"""It is only an estimate, so it is used with this margin."""
_SLOW_RATE = 0.07
"""A contraction that is worse than this, beyond the linear solve's part, is the Jacobian's
fault."""
_NEAR_NOISE = 100
"""An update within so many times round-off, which has stopped shrinking, is the best there is."""


class Newton:
    """Stops on the size of its update against each species' tolerance, not on the residual.

    With `clip`, every iterate is kept non-negative, so no expression sees a negative density.
    """

    def __init__(self, linear: LinearSolver, clip: bool) -> None:
        self.linear, self.clip, self._equations = linear, clip, linear.equations
        self.tolerances = np.ones(self._equations.species_count)
        self.noise = 0.0
        """The relative error that round-off may leave."""
        self.clipped = np.zeros(self._equations.species_count)
        """The mass that clipping added on this rank in the last solve."""
        self.crest_factors = np.ones(self._equations.species_count)
        """For each species, the last solve's largest change over its root mean square."""
        self.trouble: tuple[float, NDArray] | None = None
        """The time and the state at which the residual was last not finite."""
        self.time = self.shift = 0.0
        self._operator: Operator | None = None
        self.iterations = 0
        self._field_scales = FieldScales(self._equations)
        self._contraction = 1.0
        self._age = _OLDEST
        self._stale_jacobian = self._stale_factors = True
        self._fresh = False
        self._usual = 0  # GMRES iterations with fresh factors

    def prepare(self, t: float, x: Owned, shift: float) -> None:
        """The Jacobian callback. It does as little as convergence allows."""
        linear, self.shift = self.linear, shift
        factorised_at = linear.preconditioner.entries.shift
        if not factorised_at / _DRIFT <= shift <= factorised_at * _DRIFT:
            self._stale_factors = True
        is_stale = self._stale_factors or self._stale_jacobian or self._age >= _OLDEST
        if self._operator is None or is_stale:
            self._operator = linear.at(t, x, shift)
            if self._stale_factors:
                linear.preconditioner.update(self._operator)
            self._field_scales.update(t, x)
            self._fresh, self._age = self._stale_factors, 0
            self._stale_jacobian = self._stale_factors = False
        elif shift != self._operator.shift:
            self._operator = self._operator.shifted(shift)
        linear.expose(self._operator)

    def forget(self) -> None:
        """Start afresh at the next solve."""
        self._stale_factors, self._contraction = True, 1.0

    def solve(self, snes: PETSc.SNES, _: object, state: PETSc.Vec) -> None:
        start = state.array_r.copy()
        self._age, self._fresh = self._age + 1, False
        reason = self._iterate(snes, state)
        if reason < 0 and not self._fresh and reason != _NOT_FINITE:
            self.forget()
            state.array[:] = start
            reason = self._iterate(snes, state)
        if reason < 0:
            self.forget()
        snes.setConvergedReason(reason)

    def _iterate(self, snes: PETSc.SNES, state: PETSc.Vec) -> int:
        equations, linear = self._equations, self.linear
        count, comm = equations.species_count, equations.comm
        residual = snes.getFunction()[0]
        x = state.array_r.reshape(equations.shape).copy()
        if self.clip:
            np.maximum(x[:count], equations.least, out=x[:count])
            state.array[:] = x.ravel()
        self._contraction = min(1.0, _AGEING * self._contraction)
        previous, used = np.inf, 0.0
        for iteration in range(1, snes.getTolerances()[3] + 1):
            snes.computeFunction(state, residual)
            defect = residual.array_r.reshape(equations.shape)
            defects, sizes = largest(comm, defect), largest(comm, x[:count])
            if not np.isfinite(defects).all():
                self.trouble = (self.time, x)
                return _NOT_FINITE
            snes.monitor(iteration - 1, float(defects.max()))
            snes.computeJacobian(state, linear.shell, linear.shell)
            expected = previous * self._contraction
            rtol = (
                _FIRST_RTOL
                if iteration == 1
                else float(np.clip(_LINEAR_SHARE * _TARGET / expected, _FIRST_RTOL, _LOOSEST_RTOL))
            )
            update = self._update(defect, np.maximum(self.tolerances, self.noise * sizes), rtol)
            if update is None:
                return _REASON.DIVERGED_LINEAR_SOLVE
            update[:count][(sizes == 0) & (defects[:count] == 0)] = 0  # the absent stay absent
            moved = x - update
            if self.clip:
                below = np.maximum(equations.least - moved[:count], 0)
                self.clipped = below @ equations.space.lumped_mass
                moved[:count] += below
            changes = largest(comm, moved[:count] - x[:count])
            size = float(
                np.max(
                    changes / np.maximum(self.tolerances, self.noise * np.maximum(sizes, changes))
                )
            )
            if iteration == 1:  # the first update has the shape of the time-stepping error
                shapes = (moved[:count] - x[:count]) / np.where(changes > 0, changes, 1)[:, None]
                squares = (
                    reduce(comm, shapes**2 @ equations.space.node_volumes) / equations.space.measure
                )
                self.crest_factors = np.where(squares > 0, squares, 1) ** -0.5
            x = moved
            state.array[:] = x.ravel()
            self.iterations += 1
            snes.setIterationNumber(iteration)
            if iteration > 1:
                self._contraction = max(
                    _RATE_MEMORY * self._contraction, size / previous, _BEST_RATE
                )
                self._stale_jacobian = (
                    size > (_SLOW_RATE + 2 * used) * previous and size > _TARGET and self._age > 0
                )
            if (
                size * min(1.0, max(_RATE_MARGIN * self._contraction, rtol * (iteration > 1)))
                <= _TARGET
            ):
                return _REASON.CONVERGED_SNORM_RELATIVE
            if size > previous / 2 and np.all(changes <= _NEAR_NOISE * self.noise * sizes):
                return _REASON.CONVERGED_SNORM_RELATIVE  # as far as round-off allows
            if size > 2 * previous:
                return _REASON.DIVERGED_DTOL
            previous, used = size, rtol
        return _REASON.DIVERGED_MAX_IT

    def _update(self, defect: NDArray, tolerances: NDArray, rtol: float) -> NDArray | None:
        assert self._operator is not None
        linear, units = self.linear, self._field_scales(tolerances)
        before = linear.iterations
        update = self._operator.solve(defect, units=units, rtol=rtol, surely=self._fresh)
        iterations = linear.iterations - before
        if self._fresh:
            self._usual = iterations
        elif iterations > 2 * self._usual + 2:
            self._stale_factors = True
        return update


def use_newton(snes: PETSc.SNES, newton: Newton, options: Options) -> None:
    if "snes_type" not in options.user:
        snes.setType("python")
        snes.setPythonContext(newton)
