"""Error-controlled implicit time stepping, by PETSc TS."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from fempop.discretisation.checks import Inspector, field_checks, species_checks
from fempop.discretisation.equations import Equations
from fempop.discretisation.seeding import Seeding
from fempop.errors import InputError, SolverError
from fempop.parallel import reduce
from fempop.scenario.settings import Settings
from fempop.solvers.control import EXTINCT, ErrorControl
from fempop.solvers.forcing import Forcing
from fempop.solvers.growth import Growth
from fempop.solvers.linear import LinearSolver, weakly
from fempop.solvers.newton import Newton
from fempop.solvers.options import Options
from fempop.solvers.order import OrderWatch, chosen_order
from fempop.solvers.scales import fastest_rate, largest, natural_units
from fempop.solvers.tails import Tails

_DEFAULTS = {
    "ts_type": "bdf",
    "ts_bdf_order": 3,
    "ts_adapt_type": "basic",
    "ts_adapt_wnormtype": "infinity",
    "snes_max_it": 6,
}
_EXPLICIT = ("euler", "rk", "ssp", "glee", "mprk", "basicsymplectic")
_SAME_TIME = 1e-13


class Integrator:
    """Carries the state `x` forward from time `t`, one `step` at a time. `end` may be infinite."""

    def __init__(
        self,
        equations: Equations,
        settings: Settings,
        options: Options,
        t: float,
        x: NDArray,
        end: float,
    ) -> None:
        self.equations, self.t, self.x = equations, t, x.copy()
        self._settings, self._end, self._options = settings, end, options
        self._count, self.comm = equations.species_count, equations.comm
        self.sizes = largest(self.comm, x[: self._count])
        seeding = Seeding(equations)
        growth = Growth(equations, seeding)
        growth.look_ahead(t, end, x)
        equations.environment.hold(t)
        self.control = ErrorControl(equations, settings, self.sizes, growth)
        self.unkept_growth = np.zeros(self._count)
        """The e-foldings by which each species' tail has grown since the solvers gave it up."""
        self.steps = 0
        self.limited = np.zeros(self._count)
        """The mass that keeping each species non-negative has added."""
        self.extinctions: dict[str, float] = {}
        self._conserved = self.totals = self.greatest_totals = self._integrate(x)
        self._forcing = Forcing(equations, t, end)
        self._stop = t
        changing = {*equations.names, "t", *equations.environment.series}
        signed = [c for c in species_checks(equations) if not c.may_be_negative]
        self._inspector = Inspector(
            equations.environment, [c for c in signed if c.expression.names & changing]
        )

        self.linear = LinearSolver(equations, options, settings.preconditioner)
        self.newton = Newton(self.linear, clip=settings.degree == 1)
        self.newton.noise = self.control.noise
        self.tails = Tails(equations, seeding, settings.rtol)
        self._look_for_tails()
        self.tails.solve_fields(t, self.x)
        self._state, self._residual, self._atol = (
            self.linear.linearisation.vector() for _ in range(3)
        )
        self.ts = self._create_ts()
        self._order = OrderWatch()
        self._restart(t)

    def _create_ts(self) -> PETSc.TS:
        ts, operator = PETSc.TS().create(self.comm), self.linear.operator
        ts.setEquationType(PETSc.TS.EquationType.DAE_IMPLICIT_INDEX1)
        ts.setIFunction(weakly(self._function), self._residual)
        ts.setIJacobian(weakly(self._jacobian), operator, operator)
        ts.setMaxTime(1e300)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        ts.setMaxSNESFailures(-1)
        ts.setMaxStepRejections(60)
        ts.setErrorIfStepFails(False)
        ts.getSNES().setKSP(self.linear.ksp)
        if self._options.user.get("ts_type") != "rosw":  # whose stages are linear, by design
            use_newton(ts.getSNES(), self.newton, self._options)
        self._options.default({**_DEFAULTS, "ts_adapt_dt_min": 1e-300, "ts_adapt_dt_max": 1e300})
        if self._options.user.get("ts_type") in _EXPLICIT:
            raise InputError(
                "solver.petsc.ts_type: the equations need an implicit method, such as bdf."
            )
        self._options.configure(ts)
        self.linear.configure()
        ts.setSolution(self._state)
        return ts

    def _function(self, _: Any, t: float, x: PETSc.Vec, rate: PETSc.Vec, out: PETSc.Vec) -> None:
        equations = self.equations
        self.newton.time = t = min(t, self._stop)  # round-off must not carry a step past a switch
        values = equations.residual(t, x.array_r.reshape(equations.shape))
        out.array[:] = (values + equations.mass(rate.array_r.reshape(equations.shape))).ravel()

    def _jacobian(
        self, _: Any, t: float, x: PETSc.Vec, rate: Any, shift: float, *matrices: Any
    ) -> None:
        self.newton.prepare(min(t, self._stop), x.array_r.reshape(self.equations.shape), shift)

    def _look_for_tails(self) -> None:
        if self.tails.update(self.x, self.linear.preconditioner.is_exact):
            self.linear.preconditioner.keep_tails(self.tails.groups)
            self.newton.forget()

    def _integrate(self, x: NDArray) -> NDArray[np.float64]:
        return reduce(self.comm, x[: self._count] @ self.equations.space.weights)

    def _restart(self, t: float) -> None:
        """Forget the past, as at the start and after a switch. `t` is on its far side."""
        equations = self.equations
        equations.environment.hold(t)
        for row, fixed in equations.fixed.items():
            self.x[row, fixed.nodes] = fixed.at(t)
        self.sizes = largest(self.comm, self.x[: self._count])
        self._rates = largest(self.comm, rates(equations, t, self.x))
        moving = (self._rates > 0) & (self.sizes > 0) & np.isfinite(self._rates)
        quickest = np.min(self.sizes[moving] / self._rates[moving], initial=np.inf)
        if math.isfinite(self._end):
            longest = 1e-4 * (self._end - self.t)
        else:
            units = natural_units(equations, self.x)
            longest = 10 / fastest_rate(equations, self.x, units, equations.free)
        self._proposal = min(self._settings.rtol**0.5 * quickest, longest)
        for key in self._options.user.keys() & {"ts_dt", "ts_time_step"}:
            self._proposal = float(self._options.user[key])
        self._state.array[:] = self.x.ravel()
        self.ts.setTime(self.t)
        self.ts.restartStep()
        self._restarted = self.t
        self.newton.forget()

    def step(self, target: float = math.inf) -> None:
        """Take one step, which ends at `target` or before it."""
        jumps = self._forcing.jumps
        if jumps and jumps[0] <= self.t + _SAME_TIME * max(self.t, target - self.t):
            jump = jumps.pop(0)
            self._restart(max(jump, self.t) + _SAME_TIME * max(self.t, 1e-3 * (target - self.t)))
        self._stop = stop = min([target, *jumps[:1]])
        size = min(self._proposal, self._settings.max_step, self._forcing.longest_step(self.t))
        if math.isfinite(stop):  # equal steps to the stop, with no sliver at the end
            size = (stop - self.t) / math.ceil((stop - self.t) / size - 1e-9)
        self._attempt(size)
        taken, old = self.ts.getTime() - self.t, self.x
        self.t = self.ts.getTime()
        for landmark in (stop, target):
            if abs(landmark - self.t) <= _SAME_TIME * self.t:
                self.t = landmark
        self.ts.setTime(self.t)
        self.steps += 1
        self._limit(taken)
        self.sizes = largest(self.comm, self.x[: self._count])
        self._rates = largest(self.comm, self.x[: self._count] - old[: self._count]) / taken
        self._choose_order(taken)
        order = chosen_order(self._options.user) or self._order.order
        self._proposal = min(
            self.ts.getTimeStep(),
            self.control.longest_step(self.t, old, self.x, taken, self.sizes, order),
        )
        lost = np.isin(range(self._count), list(self.linear.preconditioner.lost_tails))
        self.unkept_growth += lost * self.control.thin_growth * taken
        self.ts.monitor(self.steps, self.t, self._state)
        self._watch()

    def _choose_order(self, step: float) -> None:
        if self._options.user.keys().isdisjoint(
            {"ts_type", "ts_bdf_order", "ts_dt", "ts_time_step"}
        ):
            before, faint = self._order.order, bool(np.all(self._rates * step <= 1e-3 * self.sizes))
            self._order.observe(step, self.t - self._restarted, faint)
            if self._order.order != before:
                self._options.change(self.ts, {"ts_bdf_order": self._order.order})

    def _attempt(self, size: float) -> None:
        if size < 1e-14 * self.t:
            raise self._failure()
        self.control.allow_collapse(self.t, self.sizes, self._rates)
        self.newton.tolerances = self.control.tolerances(
            self.x, self.sizes, self._rates, size, self.newton.peakedness
        )
        bounds = np.full(self.equations.shape, 1e300)  # constraints have no error of their own
        bounds[: self._count] = self.newton.tolerances[:, None]
        bounds[~self.equations.free] = 1e300
        self._atol.array[:] = bounds.ravel()
        self.ts.setTolerances(rtol=self.control.noise, atol=self._atol)
        self.ts.setTimeStep(size)
        self.newton.trouble = None
        self._look_for_tails()
        with self._options.blamed(), self.tails.kernels_kept_local():
            self.ts.step()
        if self.ts.getConvergedReason() < 0 or not self.ts.getTime() > self.t:
            raise self._failure()

    def _limit(self, step: float) -> None:
        """Count the mass that clipping added. Where transport acts alone, take it back."""
        equations, count = self.equations, self._count
        self.x = x = self._state.array_r.reshape(equations.shape).copy()
        if self.newton.clip:
            added = self.newton.clipped * self.linear.shift * step
            added -= np.minimum(x[:count], 0) @ equations.space.weights  # if Newton was replaced
            self.limited += reduce(self.comm, added)
            np.maximum(x[:count], 0, out=x[:count])
        self.totals = totals = self._integrate(x)
        self.greatest_totals = np.maximum(self.greatest_totals, totals)
        for row in np.flatnonzero(~np.array(equations.has_sources) & (totals > 0)):
            x[row] *= self._conserved[row] / totals[row]
        self._state.array[:] = x.ravel()

    def _watch(self) -> None:
        try:
            self._inspector.inspect(self.t, self.x)
        except InputError as error:
            raise SolverError(f"stopped at t = {self.t:.6g}: {error}") from None
        if self.sizes.max() > 1e100:
            raise self._failure()
        if self._settings.atol is None:
            for row in np.flatnonzero(self.sizes < EXTINCT * self.control.peaks):
                self.extinctions.setdefault(self.equations.names[row], self.t)

    def _failure(self) -> SolverError:
        equations, when = self.equations, f"stopped at t = {self.t:.6g}"
        doubling = self.sizes / np.maximum(self._rates, 1e-300)
        row = int(np.argmax(self.sizes)) if self.sizes.max() > 1e100 else int(np.argmin(doubling))
        soaring = self.sizes[row] >= self.control.peaks[row] and doubling[row] < 1e-8 * self.t
        if self.sizes[row] > 1e100 or soaring:
            return SolverError(
                f"{when}: {equations.names[row]} blows up; it has reached {self.sizes[row]:.3g}. "
                "Check the signs in its reaction, or end the run earlier."
            )
        checks = [*field_checks(equations), *species_checks(equations)]
        try:
            Inspector(equations.environment, checks).inspect(
                *(self.newton.trouble or (self.t, self.x))
            )
        except InputError as error:
            return SolverError(f"{when}: {error}")
        return SolverError(
            f"{when}: no step, however short, could be solved to the tolerance. Look for a "
            "coefficient that is infinite there, or that jumps as a density changes."
        )

    def memory(self) -> dict[str, Any]:
        """What a resumed run needs to know beside the state."""
        arrays = {
            "limited": self.limited,
            "greatest_totals": self.greatest_totals,
            "peaks": self.control.peaks,
            "floors": self.control.floors,
        }
        lists = {key: values.tolist() for key, values in arrays.items()}
        return {"steps": self.steps, "extinctions": self.extinctions, **lists}

    def restore(self, memory: dict[str, Any]) -> None:
        self.steps, self.extinctions = memory["steps"], memory["extinctions"]
        self.limited, self.greatest_totals = np.array(
            [memory["limited"], memory["greatest_totals"]]
        )
        self.control.peaks, self.control.floors = np.array([memory["peaks"], memory["floors"]])

    def statistics(self) -> dict[str, Any]:
        return {
            "steps": self.steps,
            "rejected_steps": self.ts.getStepRejections(),
            "newton_iterations": self.newton.iterations or self.ts.getSNESIterations(),
            "linear_iterations": self.linear.iterations or self.ts.getKSPIterations(),
            "jacobians": self.linear.linearisation.count,
            "factorisations": self.linear.preconditioner.count,
            "preconditioner": self._options.user.get("pc_type", self.linear.preconditioner.kind),
        }

    def close(self) -> None:
        for item in (self.ts, self._state, self._residual, self._atol):
            item.destroy()
        self.linear.close()


def use_newton(snes: PETSc.SNES, newton: Newton, options: Options) -> None:
    if "snes_type" not in options.user:
        snes.setType("python")
        snes.setPythonContext(newton)


def rates(equations: Equations, t: float, x: NDArray) -> NDArray[np.float64]:
    """∂u/∂t of each species, exactly for degree 1, and in order of magnitude otherwise."""
    count = equations.species_count
    return -equations.residual(t, x)[:count] * equations.free[:count] / equations.space.masses
