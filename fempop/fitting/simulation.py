"""Runs the model for given values of the parameters, and hands over its state at given times."""

import bisect
import contextlib
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fempop.arrays import Floats
from fempop.discretisation.discrete import DiscreteProblem
from fempop.errors import SolverError
from fempop.expressions.operations import STEPS
from fempop.expressions.parser import canonical
from fempop.expressions.tree import Expr, walk
from fempop.scenario.specification import names_in
from fempop.solvers.driver.driver import Driver, Tangents
from fempop.solvers.driver.moves import Grid, Move, Stride
from fempop.solvers.driver.sensitivities import Sensitivities
from fempop.solvers.driver.sizes import Adaptive
from fempop.solvers.options import Options
from fempop.solvers.stepping.limiter import Limiter
from fempop.solvers.stepping.loop import TimeLoop
from fempop.solvers.stepping.method import StepFailed
from fempop.solvers.stepping.observer import Observer
from fempop.solvers.stepping.timeline import SAME_TIME, Timeline

_MOST_STOPS = 32
"""With more times than this, steps pass over them."""
_DIP = 0.5
"""Between steps, a density is no less than this share of its least at their ends."""
_TANGENT_ERROR = 0.003
"""Of the tolerance, for each iterative solve of a tangent. Slopes are then right to under 1%, and
so are the standard errors."""
_MOST_STEPS = 20_000
"""Unless `solver.max_steps` says otherwise, a run that takes more has failed."""

type Visit = Callable[[float, Floats], None]
"""Takes a time, and the stack of the state and its tangents then."""


def under_steps(trees: Iterable[Expr]) -> frozenset[str]:
    """The symbols that decide where something jumps."""
    nodes = (node for node in walk(trees) if node.op in (*STEPS, "mod"))
    return frozenset().union(*(node.names for node in nodes))


def timing_parameters(problem: DiscreteProblem) -> set[str]:
    """Those that set the times of events, or anything else that is read only once."""
    spec = problem.spec
    texts = [
        event.table.get(key, "")
        for event in problem.model.events
        for key in ("at", "every", "start")
    ]
    used, parameters = (
        names_in([texts, spec.get("time.extinction")]),
        spec.table.table("parameters").data,
    )
    for _ in parameters:
        used |= names_in([value for name, value in parameters.items() if canonical(name) in used])
    return {name for name in parameters if canonical(name) in used}


def obstacle_to_tangents(problem: DiscreteProblem, names: Sequence[str]) -> str | None:
    """What keeps the tangent equations from giving the whole of a derivative, if anything does."""
    model = problem.model
    for event in model.events:
        if event.condition is not None or event.stops:
            return f"the event {event.name} depends on a condition"
    switching = under_steps(model.expressions())
    if found := [name for name in names if name in switching or name in timing_parameters(problem)]:
        return f"{found[0]} moves a switch or an event"
    sudden = under_steps(tree for event in model.events for tree in event.assignments.values())
    if found := sorted((switching | sudden) & set(model.unknowns)):
        return f"the model has a switch that depends on {found[0]}"
    return None


def _limit_steps(problem: DiscreteProblem, steps: int, t: float) -> None:
    if steps > (problem.settings.max_steps or _MOST_STEPS):
        raise SolverError(f"the run takes too many steps, by t = {t:.6g}.")


class TrialLimit(Observer):
    def observe(self, loop: TimeLoop) -> None:
        _limit_steps(loop.problem, loop.steps, loop.t)


class _Knot(NamedTuple):
    """The stack of the state and its tangents at one time, and that of their rates."""

    t: float
    values: Floats
    rates: Floats


class Simulation:
    """By the driver, which carries tangents."""

    def __init__(self, problem: DiscreteProblem, options: Options, times: Iterable[float]) -> None:
        self._problem, self._times = problem, sorted(set(times))
        self._driver = Driver(problem, options)

    def run(
        self, planned: Grid, rtol: float, differences: Mapping[str, float], visit: Visit
    ) -> Grid:
        """It gives the steps that it took, which are the `planned` ones wherever those serve.

        There is a tangent for each parameter that has a step in `differences`.
        """
        pending, grid, last = deque(self._times), [], None
        try:
            for move, knot in self._knots(planned, rtol, differences):
                # At the very time of an event, it is the state after it that counts.
                while last is not None and pending and pending[0] < knot.t * (1 - SAME_TIME):
                    visit(pending[0], self._between(pending.popleft(), last, knot))
                if last is not None and knot.t > last.t:
                    while pending and pending[0] <= last.t * (1 + SAME_TIME):
                        visit(pending.popleft(), last.values)
                last = knot
                if isinstance(move, Stride):
                    grid.append(move.span)
                    _limit_steps(self._problem, len(grid), move.t)
        except StepFailed:
            t = 0 if last is None else last.t
            raise SolverError(f"the solution cannot be followed past t = {t:.6g}.") from None
        assert last is not None
        for t in pending:
            visit(t, last.values)
        return tuple(grid)

    def _knots(
        self, planned: Grid, rtol: float, differences: Mapping[str, float]
    ) -> Iterator[tuple[Move, _Knot]]:
        problem, driver = self._problem, self._driver
        timeline = Timeline.of(problem.equations, 0.0, self._times[-1], problem.settings.max_step)
        x, stops = problem.initial_state(), self._stops(timeline)
        settings, between = replace(problem.settings, rtol=rtol), sorted({*self._times} - {*stops})
        sizes = Adaptive(problem.equations, settings, timeline, x, planned, between)
        sensitivities = Sensitivities(problem.equations, differences)
        tangents = Tangents(v := sensitivities.of_initial_state(), 0 * v)
        for move in driver.moves(x, timeline, sizes, Limiter(len(problem.model.species)), stops):
            if differences:
                tangents = driver.tangent(move, tangents, _TANGENT_ERROR * rtol, sensitivities)
            rate = move.rate if isinstance(move, Stride) else 0 * x
            pairs = zip((move.x, rate), tangents, strict=True)
            yield move, _Knot(move.t, *(np.concatenate([own[None], rest]) for own, rest in pairs))

    def _stops(self, timeline: Timeline) -> list[float]:
        """Steps stop at the first time in each leg, since no rate is known at its start."""
        times = self._times
        if len(times) <= _MOST_STOPS or self._driver.is_idle:
            return times
        firsts = (bisect.bisect(times, leg.start * (1 + SAME_TIME)) for leg in timeline.legs())
        return sorted({times[number] for number in firsts})

    def _between(self, t: float, start: _Knot, end: _Knot) -> Floats:
        """By Hermite's cubic; or by a straight line where that would dip, as in a steep tail."""
        if math.isclose(t, start.t, rel_tol=SAME_TIME):
            return start.values
        size, change = end.t - start.t, end.values - start.values
        s = (t - start.t) / size
        line = start.values + s * change
        bends = (1 - s) * (size * start.rates - change) - s * (size * end.rates - change)
        cubic, least = line + s * (1 - s) * bends, np.minimum(start.values[0], end.values[0])
        dips = (cubic[0] < _DIP * least) & (least >= 0)
        dips[np.flatnonzero(self._problem.equations.is_signed)] = False
        return np.where(dips, line, cubic)

    def close(self) -> None:
        self._driver.close()


class _Visitor(Observer):
    def __init__(self, times: Iterable[float], visit: Visit) -> None:
        self._pending, self._visit = deque(sorted(set(times))), visit

    def next_stop(self, t: float) -> float:
        return self._pending[0] if self._pending else np.inf

    def observe(self, loop: TimeLoop) -> None:
        """If an event has stopped the run, the state stays as it is."""
        while self._pending and (self._pending[0] <= loop.t or loop.is_finished):
            self._visit(self._pending.popleft(), loop.problem.completed(loop.t, loop.x)[None])


def plain_run(
    problem: DiscreteProblem,
    options: Options,
    times: Sequence[float],
    visit: Visit,
    *observers: Observer,
) -> None:
    """By the steps that `run` takes."""
    with contextlib.closing(
        TimeLoop(problem, options, 0.0, problem.initial_state(), max(times) or 1)
    ) as loop:
        loop.add(visitor := _Visitor(times, visit), *observers)
        loop.begin()
        visitor.observe(loop)
        loop.run()
