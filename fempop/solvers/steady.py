"""The steady state that given data lead to: by the dynamics first, and only then by Newton."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from fempop.discretisation.equations import Equations
from fempop.errors import SolverError
from fempop.parallel import reduce
from fempop.solvers.integrator import Integrator, rates, use_newton
from fempop.solvers.options import Options
from fempop.solvers.scales import largest
from fempop.solvers.settling import Recurrence, Settling

MAX_STEPS = 20_000
_CLIPPED_STEPS = 100
"""Clipping that goes on for so many steps in a row is the model's doing, and no undershoot."""
_CLIPPED_SHARE = 1e-2
"""It must also have added this share of the species' greatest total."""
_PUSH = 1e-6
"""Nodes at zero lose more than this share of the total over a run only if the model takes it."""


def settle(
    integrator: Integrator, max_steps: int | None, observe: Callable[[], None] = lambda: None
) -> None:
    """Step until nothing moves. Species that are on their way out are then set to zero."""
    settling, recurrence = Settling(integrator), Recurrence(integrator)
    clipping = np.zeros(len(integrator.limited), dtype=int)
    while not settling.at_rest():
        if integrator.steps >= (max_steps or MAX_STEPS):
            raise SolverError(
                f"no steady state by t = {integrator.t:.6g}, after {integrator.steps} steps. "
                "See what happens with `fempop run`, or raise solver.max_steps."
            )
        limited = integrator.limited.copy()
        integrator.step()
        observe()
        clipping = (clipping + 1) * (integrator.limited > limited)
        much = integrator.limited > _CLIPPED_SHARE * integrator.greatest_totals
        if np.any(much & (clipping >= _CLIPPED_STEPS)):
            _refuse_negative(integrator)
        if period := recurrence.period():
            raise SolverError(
                f"no steady state: by t = {integrator.t:.6g} the solution repeats with a period "
                f"near {period:.3g}. See the cycle with `fempop run`."
            )
    integrator.x = integrator.x.copy()
    integrator.x[np.flatnonzero(settling.gone)] = 0
    if integrator.newton.clip and integrator.limited.any():
        _refuse_negative(integrator)


def _refuse_negative(run: Integrator) -> None:
    """Raise if the model still takes a species from where there is none."""
    equations = run.equations
    pushes = np.minimum(rates(equations, 0.0, run.x), 0) * (run.x[: equations.species_count] == 0)
    losses = -reduce(run.comm, pushes @ equations.space.weights) * run.t
    for row in np.flatnonzero(losses > _PUSH * run.greatest_totals):
        name = equations.names[row]
        raise SolverError(
            f"no non-negative steady state: at t = {run.t:.6g} the model still removes {name} from "
            f"where there is none. Make that loss vanish with {name}; or, if {name} is no density "
            "and may be negative, add a constant to it."
        )


def polish(integrator: Integrator, options: Options) -> PETSc.SNES:
    """Remove what little error `settle` left, by SNES, which the caller must destroy."""
    equations, newton, linear = integrator.equations, integrator.newton, integrator.linear
    # A faint pull toward the last iterate keeps conserved totals, and a pattern's position, which
    # the steady equations alone leave undetermined.
    shift = 0.01 / integrator.t

    def function(_: Any, x: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = equations.residual(0.0, x.array_r.reshape(equations.shape)).ravel()

    def jacobian(_: Any, x: PETSc.Vec, *matrices: Any) -> None:
        newton.prepare(0.0, x.array_r.reshape(equations.shape), shift)

    state, residual = linear.linearisation.vector(), linear.linearisation.vector()
    snes = PETSc.SNES().create(equations.comm)
    snes.setKSP(linear.ksp)
    snes.setFunction(function, residual)
    snes.setJacobian(jacobian, linear.operator, linear.operator)
    use_newton(snes, newton, options)
    options.configure(snes)
    linear.configure()
    newton.noise = 1e-12
    newton.tolerances = np.maximum(1e-12 * integrator.sizes, integrator.control.floor())
    newton.forget()
    state.array[:] = integrator.x.ravel()
    snes.solve(None, state)
    x, count = state.array_r.reshape(equations.shape).copy(), equations.species_count
    stayed = largest(equations.comm, (x - integrator.x)[:count]) <= 1e-5 * integrator.sizes
    if stayed.all() and steady_residual(equations, x) <= steady_residual(equations, integrator.x):
        integrator.x = x
    state.destroy()
    residual.destroy()
    return snes


def steady_residual(equations: Equations, x: NDArray) -> float:
    """The largest |∂u/∂t| of any species."""
    return float(largest(equations.comm, rates(equations, 0.0, x)).max())
