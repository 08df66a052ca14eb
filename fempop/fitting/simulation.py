"""Runs the model for given values of the parameters, and hands over its state at given times."""

import bisect
import contextlib
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from fempop.arrays import Floats
from fempop.discretisation.discrete import DiscreteProblem
from fempop.expressions.operations import STEPS
from fempop.expressions.parser import canonical
from fempop.expressions.tree import Expr, walk
from fempop.scenario.specification import names_in
from fempop.solvers.options import Options
from fempop.solvers.stepping.loop import TimeLoop
from fempop.solvers.stepping.observer import Observer
from fempop.solvers.tangents.integrator import INTERPOLATED, Integrator, Moment, StepPlan
from fempop.solvers.tangents.system import TangentSystem

_MOST_STOPS = 64
"""With more times than this, steps pass over them."""
_DIP = 0.5
"""Between steps, a density is no less than this share of its least at their ends."""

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


class Simulation:
    """By the tangent integrator."""

    def __init__(
        self, problem: DiscreteProblem, times: Iterable[float], needs_fields: bool
    ) -> None:
        self.system, self._times, self._needs_fields = (
            TangentSystem(problem),
            sorted(set(times)),
            needs_fields,
        )
        is_few = len(self._times) <= _MOST_STOPS
        self._integrator = Integrator(
            self.system, self._times if is_few else self._times[-1:], self._times
        )

    def run(
        self,
        plan: StepPlan,
        tolerance: float,
        most_steps: int,
        differences: Mapping[str, float],
        visit: Visit,
    ) -> None:
        self.system.begin(differences)
        window: deque[Moment] = deque(maxlen=INTERPOLATED)
        pending = deque(self._times)

        def flush(until: float) -> None:
            while pending and pending[0] < until:
                visit(pending[0], self._stack(pending.popleft(), window))

        for moment in self._integrator.moments(plan, tolerance, most_steps):
            if (
                moment.is_break
            ):  # at the very time of an event, it is the state after it that counts
                flush(moment.t)
                window.clear()
            if len(window) == INTERPOLATED:
                flush(window[-1].t)
            window.append(moment)
        flush(np.inf)

    def _stack(self, t: float, window: Sequence[Moment]) -> Floats:
        equations, times = self.system.equations, [moment.t for moment in window]
        if t in times:
            moment = window[times.index(t)]
            stack = np.concatenate([moment.x[None], moment.v])
        else:
            weights = [np.prod([(t - b) / (a - b) for b in times if b != a]) for a in times]
            stacks = np.array([np.concatenate([each.x[None], each.v]) for each in window])
            stack, after = np.tensordot(weights, stacks, 1), bisect.bisect(times, t)
            line = np.array([times[after] - t, t - times[after - 1]]) / (
                times[after] - times[after - 1]
            )
            ends = stacks[after - 1 : after + 1]
            dips = (stack[0] < _DIP * ends[:, 0].min(axis=0)) & (ends[:, 0].min(axis=0) >= 0)
            dips[np.flatnonzero(equations.is_signed)] = False
            stack = np.where(dips, np.tensordot(line, ends, 1), stack)
        if self._needs_fields and equations.fields:
            self.system.solve_fields(t, stack[0], stack[1:])
        return stack

    def close(self) -> None:
        self.system.close()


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
