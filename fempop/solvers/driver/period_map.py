"""Carries a state, or a small disturbance of it, through one period."""

from dataclasses import replace

import numpy as np

from fempop.arrays import Owned
from fempop.discretisation.discrete import DiscreteProblem
from fempop.errors import InputError
from fempop.scenario.settings import Settings
from fempop.solvers.driver.driver import Driver, Tangents
from fempop.solvers.driver.moves import Grid, Move, Stride, merged
from fempop.solvers.driver.sdirk import mean_state
from fempop.solvers.driver.sizes import SOLVED, Adaptive, Replay, Sizes
from fempop.solvers.options import Options
from fempop.solvers.scales import TINY, largest
from fempop.solvers.stepping.limiter import Limiter
from fempop.solvers.stepping.method import StepFailed
from fempop.solvers.stepping.timeline import Timeline

_MOST_KEPT = 6e7
"""Beyond so many matrix entries on a rank, a period's Jacobians are assembled for each use."""
_DISTURBANCE = 1e-4
"""A share of a species' size that is small enough to act linearly, and well above round-off."""
_PROBE_SLACK = 30
"""Over `rtol`, for the steps of a disturbance. Halving them then measures its error."""
_SEED = 1e-60
"""The density given to a species that is absent. It has room to grow and stay rare, or to fall."""


class Path:
    """The states of one period."""

    def __init__(self, period: float, moves: list[Move], limiter: Limiter) -> None:
        self.period, self.moves, self.limiter = period, moves, limiter
        self.strides = [move for move in moves if isinstance(move, Stride)]
        shown = [moves[0], *(move for move in moves if isinstance(move, Stride) or move.event)]
        self.times, self.states = [move.t for move in shown], [move.x for move in shown]
        """At an event there are two states: before it, and after."""
        self.rate, self.before_events = self.strides[-1].rate, self.strides[-1].x
        """∂x/∂t, and the state, at the end but before any events there."""

    @property
    def grid(self) -> Grid:
        return tuple(stride.span for stride in self.strides)

    @property
    def end(self) -> Owned:
        return self.states[-1]

    @property
    def mean(self) -> Owned:
        """Over time, to the order of the steps."""
        lengths = np.diff([0, *(stride.t for stride in self.strides)])
        means = (mean_state(s.stages) if s.stages else s.x for s in self.strides)
        return np.tensordot(lengths / self.period, list(means), 1)


class PeriodMap:
    """Its methods raise `StepFailed` if the period cannot be got through."""

    def __init__(self, problem: DiscreteProblem, options: Options) -> None:
        self.problem, self.equations, self.rtol = problem, problem.equations, problem.settings.rtol
        self._driver = Driver(problem, options)
        entries = max(problem.comm.allgather(len(problem.space.rows)))
        self._most_operators = _MOST_KEPT / (entries * self.equations.shape[0] ** 2)

    def _timeline(self, period: float) -> Timeline:
        return Timeline.of_period(self.equations, period, self.problem.settings.max_step)

    def adapted(self, x: Owned, period: float, slack: float = 1) -> Path:
        """On a grid that suits this state, to `slack` times `rtol`."""
        return self._adapted(x, period, replace(self.problem.settings, rtol=slack * self.rtol))

    def _adapted(self, x: Owned, period: float, settings: Settings) -> Path:
        timeline = self._timeline(period)
        return self._path(x, timeline, Adaptive(self.equations, settings, timeline, x))

    def suited_to(self, path: Path, v: Owned) -> Path:
        """The same path, on steps that follow this disturbance too.

        A state that is absent or at rest asks for no steps, however its disturbances grow and die.
        """
        x, count = path.states[0], self.equations.species_count
        v = np.abs(v) / largest(self.problem.comm, v).clip(TINY)[:, None]
        sizes = largest(self.problem.comm, x[:count])
        disturbed = x.copy()
        disturbed[:count] += np.where(sizes > 0, _DISTURBANCE * sizes, _SEED)[:, None] * v[:count]
        settings = replace(self.problem.settings, rtol=_PROBE_SLACK * self.rtol, atol=0.0)
        probe = self._adapted(disturbed, path.period, settings)
        return self.along(x, path.period, merged(path.grid, probe.grid))

    def along(self, x: Owned, period: float, grid: Grid, like: Path | None = None) -> Path:
        """A path on the same grid that it is `like` gives good guesses."""
        return self._path(x, self._timeline(period), Replay(grid, self.rtol), like)

    def _path(self, x: Owned, timeline: Timeline, sizes: Sizes, like: Path | None = None) -> Path:
        limiter = Limiter(self.equations.species_count)
        similar = None if like is None else {stride.span: stride for stride in like.strides}
        try:
            moves = list(self._driver.moves(x, timeline, sizes, limiter, similar=similar))
        except InputError:
            raise StepFailed from None
        return Path(timeline.end, moves, limiter)

    def tangent(
        self, path: Path, v: Owned, before_events: bool = False, rtol: float = 0.0
    ) -> Owned:
        """What becomes of a small disturbance. With an `rtol`, it need be no more accurate."""
        stages = sum(len(move.stages) for move in path.moves)
        tolerance = max(SOLVED * self.rtol, rtol / max(stages, 1))
        tangents, kept = Tangents(v[None], 0 * v[None]), 0
        for move in path.moves:
            tangents = self._driver.tangent(move, tangents, tolerance)
            if (kept := kept + len(move.stages)) > self._most_operators:
                for stage in move.stages:
                    stage.operator = None
            if before_events and move is path.strides[-1]:
                break
        return tangents.values[0]

    def close(self) -> None:
        self._driver.close()
