"""Implicit steps by PETSc TS: backward differentiation formulas, unless the user chooses."""

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from fempop.arrays import Floats, Owned
from fempop.discretisation.system.equations import Equations
from fempop.errors import InputError
from fempop.scenario.settings import Settings
from fempop.solvers.gmres import weakly
from fempop.solvers.linear import LinearSolver
from fempop.solvers.matrix import state_vector
from fempop.solvers.newton import Newton, use_newton
from fempop.solvers.options import Options
from fempop.solvers.scales import HUGE, TINY
from fempop.solvers.stepping.method import Step, StepFailed
from fempop.solvers.stepping.order import OrderChoice, chosen_order
from fempop.solvers.stepping.timeline import Leg
from fempop.solvers.tails import Tails

_DEFAULTS = {
    "ts_type": "bdf",
    "ts_bdf_order": OrderChoice.FIRST,
    "ts_adapt_type": "basic",
    "ts_adapt_wnormtype": "infinity",
    "ts_adapt_dt_min": TINY,
    "ts_adapt_dt_max": HUGE,
    "snes_max_it": 6,  # a shorter step is cheaper than more iterations
}
_EXPLICIT = ("euler", "rk", "ssp", "glee", "mprk", "basicsymplectic")
_MOST_REJECTIONS = 60
"""Each at least halves the step, so these take it below round-off."""


class ImplicitMethod:
    growth_allowance = 1

    def __init__(
        self, equations: Equations, settings: Settings, options: Options, tails: Tails, noise: float
    ) -> None:
        """`noise` is the relative error that round-off may leave."""
        self._equations, self._options, self._tails = equations, options, tails
        self.linear = LinearSolver(equations, options, settings.preconditioner)
        self.newton = Newton(self.linear, clip=settings.degree == 1)
        self.newton.noise = self._noise = noise
        self._state, self._residual, self._atol = (state_vector(equations) for _ in range(3))
        self.ts = self._create_ts()
        self._choice = OrderChoice()
        self._restarted, self._leg = 0.0, Leg(0, 0, 0, 0, ())

    def _create_ts(self) -> PETSc.TS:
        ts, operator = PETSc.TS().create(self._equations.comm), self.linear.shell
        ts.setEquationType(PETSc.TS.EquationType.DAE_IMPLICIT_INDEX1)
        ts.setIFunction(weakly(self._function), self._residual)
        ts.setIJacobian(weakly(self._jacobian), operator, operator)
        ts.setMaxTime(HUGE)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        ts.setMaxSNESFailures(-1)
        ts.setMaxStepRejections(_MOST_REJECTIONS)
        ts.setErrorIfStepFails(False)
        ts.getSNES().setKSP(self.linear.ksp)
        if self._options.user.get("ts_type") != "rosw":  # whose stages are linear, by design
            use_newton(ts.getSNES(), self.newton, self._options)
        self._options.default(_DEFAULTS)
        if self._options.user.get("ts_type") in _EXPLICIT:
            raise InputError(
                "solver.petsc.ts_type: the equations need an implicit method, such as bdf."
            )
        self._options.configure(ts)
        self.linear.configure()
        ts.setSolution(self._state)
        return ts

    def _function(self, _: Any, t: float, x: PETSc.Vec, rate: PETSc.Vec, out: PETSc.Vec) -> None:
        equations = self._equations
        self.newton.time = t = self._leg.inside(t)
        values = equations.residual(t, x.array_r.reshape(equations.shape))
        out.array[:] = (
            values + equations.apply_mass(rate.array_r.reshape(equations.shape))
        ).ravel()

    def _jacobian(
        self, _: Any, t: float, x: PETSc.Vec, rate: Any, shift: float, *matrices: Any
    ) -> None:
        self.newton.prepare(self._leg.inside(t), x.array_r.reshape(self._equations.shape), shift)

    @property
    def order(self) -> int:
        return chosen_order(self._options.user) or self._choice.order

    @property
    def crest_factors(self) -> Floats:
        return self.newton.crest_factors

    def look_for_tails(self, x: Owned) -> None:
        if self._tails.update(x, self.linear.preconditioner.is_exact):
            self.linear.preconditioner.keep_tails(self._tails.groups)
            self._equations = self.linear.equations = self._tails.equations
            self.newton.forget()

    def restart(self, t: float, x: Owned) -> None:
        """Forget the earlier steps."""
        self._state.array[:] = x.ravel()
        self.ts.setTime(t)
        self.ts.restartStep()
        self._restarted = t
        self.newton.forget()

    def attempt(self, t: float, x: Owned, size: float, leg: Leg, tolerances: Floats) -> Step:
        """A step of this size, or a shorter one. Each species has its own tolerance."""
        equations, newton = self._equations, self.newton
        newton.tolerances, newton.trouble, self._leg = tolerances, None, leg
        bounds = np.full(equations.shape, HUGE)  # constraints have no error of their own
        bounds[: len(tolerances)] = tolerances[:, None]
        bounds[~equations.free] = HUGE
        self._atol.array[:] = bounds.ravel()
        self.ts.setTolerances(rtol=self._noise, atol=self._atol)
        self.ts.setTimeStep(size)
        self.look_for_tails(x)
        with self._options.blamed():
            self.ts.step()
        if self.ts.getConvergedReason() < 0 or not self.ts.getTime() > t:
            raise StepFailed(newton.trouble)
        taken, new = self.ts.getTime() - t, self._state.array_r.reshape(equations.shape).copy()
        return Step(self.ts.getTime(), new, taken, newton.clipped * newton.shift * taken)

    def interpolant(self, t: float, x: Owned, step: Step) -> Callable[[float], Owned]:
        """The states within the step just attempted, as TS gives them."""

        def at(time: float) -> Owned:
            with self._options.blamed():
                self.ts.interpolate(time, self._residual)
            return self._residual.array_r.reshape(x.shape).copy()

        return at

    def accept(self, step: Step, number: int, is_quiet: bool) -> float:
        """Go on from the step, as corrected, and give the size for the next."""
        self._state.array[:] = step.x.ravel()
        self.ts.setTime(step.t)
        self.ts.setStepNumber(number)
        if self._options.user.keys().isdisjoint(
            {"ts_type", "ts_bdf_order", "ts_dt", "ts_time_step"}
        ):
            before = self._choice.order
            self._choice.observe(step.size, step.t - self._restarted, is_quiet)
            if self._choice.order != before:
                self._options.change(self.ts, {"ts_bdf_order": self._choice.order})
        self.ts.monitor(number, step.t, self._state)
        return self.ts.getTimeStep()

    def counts(self) -> dict[str, int]:
        return {
            "rejected_steps": self.ts.getStepRejections(),
            "newton_iterations": self.newton.iterations or self.ts.getSNESIterations(),
            "linear_iterations": self.linear.iterations or self.ts.getKSPIterations(),
            "jacobians": self.linear.jacobians,
            "factorisations": self.linear.preconditioner.count,
        }

    def close(self) -> None:
        for item in (self.ts, self._state, self._residual, self._atol):
            item.destroy()
        self.linear.close()
