"""The steady state that given data lead to: by the dynamics first, and only then by Newton."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from fempop.arrays import Owned
from fempop.discretisation.system.equations import Equations
from fempop.errors import SolverError
from fempop.parallel import reduce
from fempop.solvers.matrix import state_vector
from fempop.solvers.newton import use_newton
from fempop.solvers.options import Options
from fempop.solvers.scales import largest
from fempop.solvers.stepping.loop import TimeLoop
from fempop.solvers.stepping.observer import Observer
from fempop.solvers.stepping.settling import Recurrence, Settling

_MOST_STEPS = 20_000
"""Unless `solver.max_steps` says otherwise. Most states are reached in a few hundred."""
_CLIPPED_STEPS = 100
"""Clipping that goes on for so many steps in a row is the model's doing, and no undershoot."""
_CLIPPED_SHARE = 1e-2
"""It must also have added this share of the species' greatest total."""
_PUSH = 1e-6
"""Nodes at zero lose more than this share of the total over a run only if the model takes it."""
_PULL = 0.01
"""Over the time to settle, the rate of a faint pull toward the last iterate. It keeps conserved
totals, and a pattern's position, which the steady equations alone leave undetermined."""
_POLISHED = 1e-12
"""The relative error at which Newton's method stops."""
_MOST_MOVE = 1e-5
"""If it moves a state at rest by more than this share, it has found some other state."""


class OutOfSteps(SolverError):
    """The state was still moving after the last step allowed."""


class _GiveUp(Observer):
    """Gives up after too many steps, or on a state that wants to be negative."""

    def __init__(self, loop: TimeLoop) -> None:
        self._added = loop.limiter.added.copy()
        self._clipping = np.zeros(len(self._added), dtype=int)

    def observe(self, loop: TimeLoop) -> None:
        limiter = loop.limiter
        self._clipping = (self._clipping + 1) * (limiter.added > self._added)
        self._added = limiter.added.copy()
        much = limiter.added > _CLIPPED_SHARE * limiter.greatest_totals
        if np.any(much & (self._clipping >= _CLIPPED_STEPS)):
            _refuse_negative(loop, loop.x)
        if loop.steps >= (loop.problem.settings.max_steps or _MOST_STEPS) and not loop.is_stopped:
            raise OutOfSteps(
                f"no steady state by t = {loop.t:.6g}, after {loop.steps} steps. "
                "See what happens with `fempop run`, or raise solver.max_steps."
            )


def settle(loop: TimeLoop, adapter: Observer | None = None) -> Owned:
    """Step until nothing moves. Species that are on their way out are then set to zero."""
    settling = Settling(loop)
    loop.add(*filter(None, [settling, Recurrence(), adapter, _GiveUp(loop)]))
    loop.run()
    x = loop.x.copy()
    x[np.flatnonzero(settling.gone)] = 0
    if loop.limiter.added.any():
        _refuse_negative(loop, x)
    return x


def _refuse_negative(loop: TimeLoop, x: Owned) -> None:
    """Raise if the model still takes a species from where there is none."""
    equations = loop.equations
    pushes = np.minimum(equations.rates(0.0, x), 0) * (
        x[: equations.species_count] == equations.least
    )
    losses = -reduce(loop.comm, pushes @ equations.space.lumped_mass) * loop.t
    for row in np.flatnonzero(losses > _PUSH * loop.limiter.greatest_totals):
        name = equations.names[row]
        raise SolverError(
            f"no non-negative steady state: at t = {loop.t:.6g} the model still removes {name} "
            f"from where there is none. Make that loss vanish with {name}; or, if {name} is no "
            "density and may be negative, give it signed = true."
        )


def polish(loop: TimeLoop, start: Owned, options: Options) -> tuple[Owned, PETSc.SNES]:
    """Remove what little error `settle` left, by a SNES, which the caller must destroy."""
    equations, method = loop.equations, loop.stepper.implicit
    newton, linear, shift = method.newton, method.linear, _PULL / loop.t

    def function(_: Any, x: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = equations.residual(0.0, x.array_r.reshape(equations.shape)).ravel()

    def jacobian(_: Any, x: PETSc.Vec, *matrices: Any) -> None:
        newton.prepare(0.0, x.array_r.reshape(equations.shape), shift)

    state, residual = state_vector(equations), state_vector(equations)
    snes = PETSc.SNES().create(equations.comm)
    snes.setKSP(linear.ksp)
    snes.setFunction(function, residual)
    snes.setJacobian(jacobian, linear.shell, linear.shell)
    use_newton(snes, newton, options)
    options.configure(snes)
    linear.configure()
    newton.noise = _POLISHED
    newton.tolerances = np.maximum(_POLISHED * loop.sizes, loop.stepper.control.floor())
    newton.forget()
    state.array[:] = start.ravel()
    snes.solve(None, state)
    x, count = state.array_r.reshape(equations.shape).copy(), equations.species_count
    state.destroy()
    residual.destroy()
    stayed = largest(equations.comm, (x - start)[:count]) <= _MOST_MOVE * loop.sizes
    is_better = stayed.all() and steady_residual(equations, x) <= steady_residual(equations, start)
    return x if is_better else start, snes


def steady_residual(equations: Equations, x: Owned) -> float:
    """The largest |∂u/∂t| of any species."""
    return float(largest(equations.comm, equations.rates(0.0, x)).max())
