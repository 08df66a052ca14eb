"""One step of the L-stable SDIRK method of order 4 (Hairer and Wanner, 1996), and its derivative.

Every stage solves R(t, x) + shift M (x − known) = 0, where `known` is a sum over earlier stages.
So a step's derivative is five solves with J + shift M at the recorded stages. Its transpose is the
same five, transposed and in reverse.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fempop.arrays import Floats, Owned
from fempop.discretisation.system.equations import Equations
from fempop.parallel import anywhere
from fempop.solvers.operator import Operator
from fempop.solvers.replay import ReplaySolver
from fempop.solvers.scales import SMALLEST, largest
from fempop.solvers.stepping.method import StepFailed

ORDER = 4
DIAGONAL = 1 / 4
TIMES = (1 / 4, 3 / 4, 11 / 20, 1 / 2, 1)
_WEIGHTS = (
    (),
    (1 / 2,),
    (17 / 50, -1 / 25),
    (371 / 1360, -137 / 2720, 15 / 544),
    (25 / 24, -49 / 48, 125 / 16, -85 / 12),
)
_ERROR = (-3 / 16, -27 / 32, 25 / 32, 0, 1 / 4)
"""The method's weights, less those of its companion of order 3."""
_PREDICTORS = ((), (1,), (2 / 5, 3 / 5), (1 / 10, -1 / 10, 1), (3 / 4, 27 / 8, -25 / 8, 0))
"""Each stage's rate is guessed from the earlier ones: by a line, and the last by the companion."""
_MOST_ITERATIONS = 20
"""Beyond these, a shorter step is cheaper."""
_SLOW_CONTRACTION = 0.1
"""The Jacobian is renewed if an update is more than this share of the one before."""
_ROUND_OFF = 1e-9
"""In units, an update so small that has stopped shrinking is the best there is."""
RARE = 0.01
"""Below this share of its maximum, a species has no say in the error of a step or of a solve."""
_TAIL_SWEEPS = 5
"""A tail that so many corrections leave unsolved gets a new preconditioner, and as many again."""

type Sources = Callable[[float, Owned], Floats]
"""For a time and a state, what each of a stack of tangents adds to the change in R."""


@dataclass
class Stage:
    equations: Equations
    t: float
    x: Owned
    shift: float
    operator: Operator | None = None
    """J + shift M, once it has been needed. It may be dropped to save memory."""

    def defect(self, known: Owned, x: Owned) -> Owned:
        equations = self.equations
        return equations.residual(self.t, x) + self.shift * equations.apply_mass(x - known)


class Sdirk:
    """Errors are given in `units`, a column with the size of each unknown."""

    def __init__(self, solver: ReplaySolver) -> None:
        self._solver, self._comm = solver, solver.equations.comm

    def _linearised(self, stage: Stage) -> Operator:
        self._solver.equations = stage.equations
        return self._solver.at(stage.t, stage.x, stage.shift)

    def _operator(self, stage: Stage) -> Operator:
        if stage.operator is None:
            stage.operator = self._linearised(stage)
        return stage.operator

    def step(
        self,
        equations: Equations,
        times: Sequence[float],
        size: float,
        start: tuple[Owned, Owned],
        units: Floats,
        tolerance: float,
        similar: tuple[Owned, Sequence[Stage]] | None = None,
    ) -> tuple[list[Stage], Floats, Operator | None]:
        """From a state and a guess of its rate: the stages, their rates, and the last operator
        that was used. The start and stages of a `similar` step give better guesses."""
        (x, rate), shift, operator = start, 1 / (DIAGONAL * size), None
        stages, rates = list[Stage](), np.zeros((len(TIMES), *x.shape))
        for n, t in enumerate(times):
            known = x + size * _weighted(_WEIGHTS[n], rates[:n])
            rate = _weighted(_PREDICTORS[n], rates[:n]) if n else rate
            stage = Stage(equations, t, known + rate / shift, shift)
            if similar is not None:
                before, others = similar
                stage.x = others[n].x + (stages[-1].x - others[n - 1].x if n else x - before)
                operator = others[n].operator or operator
            operator = self._solve(stage, known, operator, units, tolerance)
            if operator is not None:
                defect = functools.partial(stage.defect, known)
                stage.x = self._with_tail(stage, operator, defect, stage.x, known, units, tolerance)
            rates[n] = shift * (stage.x - known)
            stages.append(stage)
        return stages, rates, operator

    def _solve(
        self, stage: Stage, known: Owned, operator: Operator | None, units: Floats, tolerance: float
    ) -> Operator | None:
        """Newton's method, in place. It gives the operator with which it ended."""
        equations, previous, is_fresh = stage.equations, np.inf, False
        for _ in range(_MOST_ITERATIONS):
            defects = largest(self._comm, defect := stage.defect(known, stage.x))
            if not np.isfinite(defects).all():  # as for √u, just below zero
                stage.x = stage.x.copy()
                species = stage.x[: equations.species_count]
                np.maximum(species, equations.least, out=species)
                defects = largest(self._comm, defect := stage.defect(known, stage.x))
            if not defects.any():
                return operator
            if not np.isfinite(defects).all():
                break
            if is_fresh := operator is None:
                operator = self._linearised(stage)
            assert operator is not None
            if (update := operator.solve(defect, units=units, atol=tolerance)) is None:
                break
            if not defects.all():  # the absent stay absent
                update[(defects == 0) & (largest(self._comm, stage.x) == 0)] = 0
            stage.x = stage.x - update
            sizes, changes = largest(self._comm, np.vstack([stage.x, update])).reshape(2, -1, 1)
            size = float(np.max(changes / (units := np.maximum(units, sizes))))
            if (
                size * (min(1, size / previous) or 1) <= tolerance
                or previous / 2 < size < _ROUND_OFF
            ):
                return operator
            if not size < 2 * previous and (is_fresh or not np.isfinite(size)):
                break
            operator, previous = None if size > _SLOW_CONTRACTION * previous else operator, size
        raise StepFailed

    def _with_tail(
        self,
        stage: Stage,
        operator: Operator,
        defect_of: Callable[[Owned], Owned],
        x: Owned,
        known: Owned,
        units: Floats,
        tolerance: float,
    ) -> Owned:
        """A solution that is right in `units`, made right beside its own values in any tail too.

        Growth multiplies errors there, and neither Newton's test nor that of GMRES can see them.
        """
        equations, rows = stage.equations, self._solver.tail_rows
        if not rows:
            return x
        is_faint = np.abs(stage.x) < RARE * units
        # What more than doubles in one stage is being swamped from elsewhere, and so is its error.
        counts = (is_faint & equations.free & (np.abs(x - known) < np.abs(known)))[rows]
        allowed = np.abs(x[rows]) + np.abs(known[rows]) + SMALLEST
        allowed *= tolerance / RARE * stage.shift * equations.space.node_volumes
        for sweep in range(2 * _TAIL_SWEEPS):
            defect = defect_of(x)
            if not anywhere(self._comm, np.any(counts & (np.abs(defect[rows]) > allowed))):
                break
            if sweep == _TAIL_SWEEPS:
                self._solver.renew(operator := self._operator(stage))
            x = x - operator.approximate_solve(np.where(is_faint, defect, 0))
        return x

    def tangent(
        self,
        stages: Sequence[Stage],
        start: tuple[Floats, Floats],
        units: Floats,
        tolerance: float,
        sources: Sources | None,
    ) -> tuple[Floats, Floats]:
        """From a stack of tangents and a guess of their rates, the same at the step's end."""
        (v, rate), shift = start, stages[0].shift
        rates, end = np.zeros((len(TIMES), *v.shape)), v
        for n, stage in enumerate(stages):
            known = v + _weighted(_WEIGHTS[n], rates[:n]) / (DIAGONAL * shift)
            rate = _weighted(_PREDICTORS[n], rates[:n]) if n else rate
            loads = None if sources is None else sources(stage.t, stage.x)
            end = self.stage_tangent(stage, known, known + rate / shift, units, tolerance, loads)
            rates[n] = rate = shift * (end - known)
        return end, rate

    def stage_tangent(
        self,
        stage: Stage,
        known: Floats,
        guesses: Floats,
        units: Floats,
        tolerance: float,
        sources: Floats | None,
    ) -> Floats:
        """The derivative of one stage's equation, solved to a share of each tangent's own size."""
        equations, operator, found = stage.equations, self._operator(stage), np.empty(known.shape)
        loads = np.array([stage.shift * equations.apply_mass(each) for each in known])
        loads -= 0 if sources is None else sources
        if self._solver.is_direct(operator):
            return np.array([operator.approximate_solve(load) for load in loads])
        shares = (known / units)[:, : equations.species_count]
        errors = tolerance * largest(self._comm, shares.reshape(len(known), shares[0].size))
        for n, (load, guess) in enumerate(zip(loads, guesses, strict=True)):
            v = operator.solve(load, units=units, rtol=tolerance, atol=errors[n], guess=guess)
            if v is None:
                raise StepFailed
            defect = functools.partial(_linear_defect, operator, load)
            found[n] = self._with_tail(stage, operator, defect, v, known[n], units, tolerance)
        return found


def _weighted(weights: Sequence[float], states: Floats | list[Owned]) -> Floats:
    return np.einsum("i,i...", weights, states)


def _linear_defect(operator: Operator, load: Owned, v: Owned) -> Owned:
    return operator(v) - load


def mean_state(stages: Sequence[Stage]) -> Owned:
    """Over a step."""
    return _weighted([*_WEIGHTS[-1], DIAGONAL], [stage.x for stage in stages])


def embedded_error(rates: Floats, size: float) -> Owned:
    """The step less its companion's. It overstates the error of whatever is stiff."""
    return size * _weighted(_ERROR, rates)
