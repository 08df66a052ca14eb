"""Time stepping, to given times or to rest."""

import numpy as np
from scipy.integrate import BDF
from scipy.sparse.linalg import splu

from . import NoAnswer

# Both grids share the error in time, so it must be far below the smallest error that is judged.
_RTOL = 1e-6
# The error is relative down to this density. A cut-off here would slow a pulled front by 0.3% in
# the end; the tail below it is still carried, only without error control.
_ATOL = 1e-18
# Limits are counted in steps and not seconds, so that every machine gives up on the same draws.
_MOST_STEPS = 12_000
# At rest, no species has moved by this share of its size since half the present time.
_REST = 1e-6
# A species has died out below this share of its greatest total.
_EXTINCT = 1e-11
# Rates are of order 1, so rest is first looked for at this time, and last at the second.
_FIRST_LOOK, _LAST_LOOK = 10.0, 6000.0


def factorise(matrix):
    """With no pivoting, round-off from a common species never reaches the rows of a rare one."""
    return splu(matrix.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0, panel_size=1, relax=1)


class Evolution:
    """Follows the initial data forward. `greatest` holds each species' greatest mean so far."""

    def __init__(self, equations, max_step=np.inf):
        self._equations, self._steps = equations, 0
        start = equations.initial()
        self.greatest = abs(start) @ equations.grid.shares
        self._max_step, self._done = max_step, 0.0
        self._start(0.0, start)

    def _start(self, time, start):
        equations = self._equations
        self._stepper = BDF(
            lambda t, y: equations.rates(t, self._state(y)).T.ravel(),
            time,
            start.T.ravel(),
            np.inf,
            rtol=_RTOL,
            atol=_ATOL,
            first_step=1e-9,
            max_step=self._max_step,
            jac=lambda t, y: equations.local_jacobian(t, self._state(y)),
        )
        self._stepper.lu = factorise

    def _state(self, y):
        return y.reshape(self._equations.shape[::-1]).T

    def at(self, time):
        """After the events up to this time, which must not be before the last one asked for."""
        due = []
        for event in self._equations.tables.get("events", {}).values():
            times = event.get("at") or event["every"] * np.arange(1, time / event["every"] + 1)
            due += [(t, event) for t in times if self._done < t <= time]
        for t, event in sorted(due, key=lambda entry: entry[0]):
            self._start(t, self._equations.after(event, t, self._flow(t)))
        self._done = time
        return self._flow(time)

    def _flow(self, time):
        stepper, shares = self._stepper, self._equations.grid.shares
        if stepper.t == time:
            return self._state(stepper.y)
        while stepper.t < time:
            self._steps += 1
            if self._steps > _MOST_STEPS or stepper.step() is not None:
                raise NoAnswer("the time stepper gave up")
            if stepper.t <= time:
                self.greatest = np.maximum(self.greatest, abs(self._state(stepper.y)) @ shares)
        return self._state(stepper.dense_output()(time))

    def rest(self):
        """The steady state, with exact zeros for the species that have died out."""
        shares, time = self._equations.grid.shares, _FIRST_LOOK
        before = self.at(time)
        while (time := 2 * time) < _LAST_LOOK:
            state = self.at(time)
            sizes = abs(state) @ shares
            extinct = sizes <= _EXTINCT * self.greatest
            if np.all(extinct | (abs(state - before) @ shares <= _REST * sizes)):
                return np.where(extinct[:, None], 0.0, state)
            before = state
        raise NoAnswer("no steady state")
