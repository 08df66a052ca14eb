"""Steps that are fixed in advance, by Alexander's L-stable Runge–Kutta method of order 2."""

import itertools

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .. import StepsTooLong

_GAMMA = 1 - np.sqrt(0.5)
# The coarsest level's longest step. Rates are of order 1.
LONGEST_STEP = 0.2
# Its fewest steps between two switches, which must trace a pulse.
_FEWEST_STEPS = 8
# After a release, the first step is quartered this often: a narrow peak spreads in 1e-5.
_RELEASE_QUARTERINGS = 7
# After a switch only the slopes are rough, so fewer will do.
_SWITCH_QUARTERINGS = 2
# Inputs are read this far inside a span, so that a switch at its end is not seen.
_INSIDE = 1e-10
# A stage is solved when its correction is this share of the state. What is left is far smaller.
_SOLVED = 2e-5
# The factors are renewed if a correction is over this share of the one before.
_SLOW_CONVERGENCE = 0.2
_MOST_ITERATIONS = 20


def factorise(matrix):
    """The pattern is symmetric and the diagonal strong, so this order has the least fill."""
    options = {"diag_pivot_thresh": 0.01, "options": {"SymmetricMode": True}}
    return splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", panel_size=2, relax=2, **options)


class Stepper:
    def __init__(self, equations):
        self._equations, self._factors, self._factored_step = equations, [], None

    def through(self, state, outputs):
        """The state at each output time, from this one at time 0."""
        events, switches = self._events(outputs[-1]), self._equations.layout.switches
        stops = sorted(t for t in {0, *outputs, *switches, *events} if t <= outputs[-1])
        for start, stop in itertools.pairwise(stops):
            quarterings = _SWITCH_QUARTERINGS if start in switches else 0
            if start == 0 or start in events:
                quarterings = _RELEASE_QUARTERINGS
            fewest = _FEWEST_STEPS if stop in switches else 1
            count = max(fewest, int(np.ceil((stop - start) / LONGEST_STEP)))
            state = self._span(state, start, stop, _graded(count, quarterings))
            for event in events.get(stop, ()):
                state = self._equations.after(event, stop, state)
            if stop in outputs:
                yield state

    def _events(self, end):
        due = {}
        for event in self._equations.tables.get("events", {}).values():
            for time in event.get("at") or np.arange(event["start"], end, event["every"]):
                due.setdefault(time, []).append(event)
        return due

    def _span(self, state, start, stop, shares):
        parts, time = 2**self._equations.level, start
        for step in np.repeat((stop - start) * shares / parts, parts):
            state = self.step(state, time, step, latest=stop - _INSIDE)
            time += step
        return state

    def step(self, state, time, step, latest=np.inf):
        short = _GAMMA * step
        slope = (self._stage(state, state, time + short, short) - state) / short
        known, guess = state + (step - short) * slope, state + step * slope
        return self._stage(known, guess, min(time + step, latest), short)

    def _stage(self, known, guess, time, step):
        """Solves u = known + step × rates(u). Each species has factors of its own."""
        equations, state, last = self._equations, guess, np.inf
        if step != self._factored_step:
            self._factorise(time, state, step)
        for _ in range(_MOST_ITERATIONS):
            misfit = known + step * equations.rates(time, state) - state
            change = np.array([f.solve(row) for f, row in zip(self._factors, misfit, strict=True)])
            size = abs(change).sum(axis=0) @ equations.grid.shares
            if size <= _SOLVED * abs(state + change).sum(axis=0) @ equations.grid.shares:
                return state + change
            state = state + change if size < last else guess
            if size > _SLOW_CONVERGENCE * last:
                self._factorise(time, state, step)
                size = np.inf
            last = size
        raise StepsTooLong("the time stepper gave up")

    def _factorise(self, time, state, step):
        blocks = self._equations.jacobian_blocks(time, state)
        identity = sparse.identity(state.shape[1])
        self._factors = [factorise(identity - step * row[n]) for n, row in enumerate(blocks)]
        self._factored_step = step


def _graded(count, quarterings):
    """Shares of a span: `count` equal ones, with the first cut into quarters again and again."""
    small = np.repeat(0.25 ** np.arange(quarterings, 0, -1), 3)
    return np.concatenate([[0.25**quarterings], small, np.ones(count - 1)]) / count
