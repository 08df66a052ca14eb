"""Explicit steps by PETSc TS, for the times when the equations are hardly stiff.

The method has ten stages and order 4, and preserves strong stability (Ketcheson, 2008): each stage
is an Euler step a sixth as long. So it keeps densities non-negative if those do, and it spreads no
error into a tail, because it solves no equations.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from fempop.arrays import Floats, Owned
from fempop.discretisation.system.equations import Equations
from fempop.discretisation.system.fields import FieldEquation
from fempop.parallel import reduce
from fempop.solvers.gmres import weakly
from fempop.solvers.options import Options
from fempop.solvers.scales import HUGE, TINY, largest, spectral_bound
from fempop.solvers.stepping.method import Step, StepFailed
from fempop.solvers.stepping.timeline import Leg
from fempop.solvers.tails import Tails

_OPTIONS = {"ts_type": "ssp", "ts_ssp_type": "rk104", "ts_adapt_type": "none"}
_EMBEDDED = {0: 0.2, 3: 0.3, 6: 0.2, 8: 0.3}
"""By stage, the weights of a method of order 3. Its difference from the step estimates the
error."""
_STABLE = 12
"""The step times a bound on the eigenvalues. It is stable to 13.9, and up to 12 each stage keeps
the sign, except beside a few cells that are much smaller than their neighbours."""
_STABLE_FOR = 25
"""That bound is found again after so many steps, and whenever one is rejected."""
_SAFETY = 0.9
"""The usual margin on the step that the error asks for."""
_LEAST_FACTOR = 0.1
"""A rejected step shrinks by no more, since the error of one far too long says little."""
_MOST_FACTOR = 4
"""A step grows by no more, since an error may be small by chance."""
_MOST_REJECTIONS = 8
"""After so many in a row, the trouble is left to the implicit method."""


class ExplicitMethod:
    order = 4
    growth_allowance = 3
    """Its error in exponential growth is a 400th of BDF's, so its steps can be this much longer."""

    def __init__(self, equations: Equations, options: Options, tails: Tails) -> None:
        self._equations, self._tails, count = equations, tails, equations.species_count
        self._stage_state = np.zeros(equations.shape)
        self._embedded = np.zeros((count, equations.shape[1]))
        self._state = PETSc.Vec().createMPI((self._embedded.size, None), comm=equations.comm)
        self.ts = ts = PETSc.TS().create(equations.comm)
        ts.setRHSFunction(weakly(self._function))
        ts.setMaxTime(HUGE)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        options.default({f"explicit_{key}": value for key, value in _OPTIONS.items()})
        options.configure(ts, "explicit_")
        ts.setSolution(self._state)
        self.crest_factors = np.ones(count)
        """For each species, the last error's maximum over its root mean square."""
        self.accurate_step = 0.0
        """The step that the error alone would allow."""
        self.steps = self.rejections = self._stage = self._age = 0
        self._stable, self._leg = 0.0, Leg(0, 0, 0, 0, ())

    @staticmethod
    def applies_to(equations: Equations) -> bool:
        """It needs a lumped mass, and fields that have formulas."""
        space = equations.space
        elliptic = any(field.is_elliptic for field in equations.fields)
        return space.degree == 1 and space.has_geometry and not elliptic

    def stable_step(self, t: float, x: Owned) -> float:
        if self._age % _STABLE_FOR == 0:
            stiffening = max((term.stiffening for term in self._equations.terms), default=1)
            self._stable = min(_STABLE / stiffening / spectral_bound(self._equations, t, x), HUGE)
        self._age += 1
        return self._stable

    def restart(self, t: float, x: Owned) -> None:
        self._age, self.accurate_step = 0, 0.0

    def memory(self) -> list:
        return [self._age, self._stable, min(self.accurate_step, HUGE), self.crest_factors.tolist()]

    def restore(self, memory: Sequence) -> None:
        self._age, self._stable, self.accurate_step, self.crest_factors[:] = memory

    def _complete(self, t: float, x: Owned, fields: Sequence[FieldEquation]) -> None:
        """Give a state its Dirichlet values and these fields."""
        for row, fixed in self._equations.fixed.items():
            x[row, fixed.nodes] = fixed.at(t)
        for field in fields:
            field.solve(t, x)

    def _function(self, _: Any, t: float, state: PETSc.Vec, out: PETSc.Vec) -> None:
        x, shape = self._stage_state, self._embedded.shape
        t = self._leg.inside(t)
        np.maximum(state.array_r.reshape(shape), self._equations.least, out=x[: shape[0]])
        self._complete(t, x, self._tails.equations.driving)
        rates = self._equations.rates(t, x, out.array.reshape(shape))
        if self._stage in _EMBEDDED:
            self._embedded += _EMBEDDED[self._stage] * rates
        self._stage += 1

    def attempt(self, t: float, x: Owned, size: float, leg: Leg, tolerances: Floats) -> Step:
        """A step of this size, or a shorter one. Each species has its own tolerance."""
        count, self._leg = len(tolerances), leg
        with np.errstate(all="ignore"):
            for _ in range(_MOST_REJECTIONS):
                self._state.array[:] = x[:count].ravel()
                self._embedded[:], self._stage = 0, 0
                self.ts.setTime(t)
                self.ts.setTimeStep(size)
                self.ts.step()
                new = x.copy()
                new[:count] = self._state.array_r.reshape(self._embedded.shape)
                errors = new[:count] - x[:count] - size * self._embedded
                greatest = largest(self._equations.comm, errors)
                ratio = float(np.max(greatest / tolerances))
                self.accurate_step = _SAFETY * size * (ratio + TINY) ** (-1 / self.order)
                if ratio <= 1:
                    self._measure_crests(errors, greatest)
                    self._complete(leg.inside(t + size), new, self._tails.equations.fields)
                    return Step(t + size, new, size, np.zeros(count))
                size, self._age = max(self.accurate_step, _LEAST_FACTOR * size), 0
                self.rejections += 1
        raise StepFailed

    def interpolant(self, t: float, x: Owned, step: Step) -> Callable[[float], Owned]:
        """The states within a step from `x`, by Hermite's cubic."""
        equations, count = self._equations, self._equations.species_count
        first = equations.rates(self._leg.inside(t), x)
        last = equations.rates(self._leg.inside(step.t), step.x)

        def at(time: float) -> Owned:
            s = (time - t) / step.size
            state = x + s * s * (3 - 2 * s) * (step.x - x)
            state[:count] += step.size * s * (1 - s) * ((1 - s) * first - s * last)
            self._complete(time, state, equations.fields)
            return state

        return at

    def _measure_crests(self, errors: Owned, greatest: Floats) -> None:
        space = self._equations.space
        errors /= np.where(greatest > 0, greatest, 1)[:, None]
        squares = reduce(space.comm, errors**2 @ space.node_volumes) / space.measure
        self.crest_factors = 1 / np.sqrt(np.where(squares > 0, squares, 1))

    def accept(self, step: Step, number: int, is_quiet: bool) -> float:
        """Give the size for the next step."""
        self.steps += 1
        self.ts.setTime(step.t)
        self.ts.setStepNumber(number)
        return min(self.accurate_step, _MOST_FACTOR * step.size)

    def close(self) -> None:
        self.ts.destroy()
        self._state.destroy()
