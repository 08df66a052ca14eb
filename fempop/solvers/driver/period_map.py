"""Carries a state, or a small disturbance of it, through one period."""

from fempop.arrays import Owned
from fempop.discretisation.discrete import DiscreteProblem
from fempop.errors import InputError
from fempop.model.calendar import repeating_events
from fempop.solvers.driver.driver import Driver, Tangents
from fempop.solvers.driver.moves import Grid, Move, Stride
from fempop.solvers.driver.sizes import SOLVED, Adaptive, Replay, Sizes
from fempop.solvers.options import Options
from fempop.solvers.stepping.limiter import Limiter
from fempop.solvers.stepping.method import StepFailed
from fempop.solvers.stepping.timeline import Timeline

_MOST_KEPT = 6e7
"""Beyond so many matrix entries on a rank, a period's Jacobians are assembled for each use."""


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


class PeriodMap:
    """Its methods raise `StepFailed` if the period cannot be got through."""

    def __init__(self, problem: DiscreteProblem, options: Options) -> None:
        self.problem, self.equations, self.rtol = problem, problem.equations, problem.settings.rtol
        self._driver = Driver(problem, options)
        entries = max(problem.comm.allgather(len(problem.space.rows)))
        self._most_operators = _MOST_KEPT / (entries * self.equations.shape[0] ** 2)

    def _timeline(self, period: float) -> Timeline:
        return Timeline.of(self.problem, 0.0, period, repeating_events(self.problem.model, period))

    def adapted(self, x: Owned, period: float, slack: float = 1) -> Path:
        """On a grid that suits this state, to `slack` times `rtol`."""
        timeline = self._timeline(period)
        return self._path(x, timeline, Adaptive(self.problem, timeline, x, slack * self.rtol))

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
