"""All the checks of resolution: for an integration, and for a state or an orbit and its modes.

Without geometry there is no mesh to be too coarse, so they then find nothing.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fempop.arrays import Owned
from fempop.discretisation.system.equations import Equations
from fempop.model.events import Event
from fempop.resolution.features import coefficient_warnings, release_warnings
from fempop.resolution.kernels import generation_warnings, kernel_warnings
from fempop.resolution.local import LocalModel
from fempop.resolution.modes import Mode, ModeError
from fempop.resolution.monitor import Monitor
from fempop.resolution.patterns import pattern_warnings
from fempop.resolution.state import Snapshot
from fempop.resolution.warning import MeshWarning, worst
from fempop.solvers.driver.moves import Jump
from fempop.solvers.driver.period_map import Path
from fempop.solvers.eigen.spectrum import Eigenvalue
from fempop.solvers.stepping.loop import TimeLoop
from fempop.solvers.stepping.observer import Observer

_LOOKS = 4
"""An orbit is checked at so many times of its period."""
_DIED_OUT = 1e-6
"""A species that ends below this share of its first total has died out."""


class RunCheck(Observer):
    """Watches an integration, whose end is infinite on the way to a steady state.

    The errors that build up with time are estimated only if no other mesh is to measure them.
    """

    def __init__(self) -> None:
        self._monitor: Monitor | None = None
        self._of_events: list[MeshWarning] = []

    def start(self, loop: TimeLoop) -> None:
        if not loop.equations.space.has_geometry or loop.problem.plan is not None:
            return
        model = LocalModel(loop.equations)
        if self._monitor is None:
            self._monitor = Monitor(model, loop.t, loop.x, loop.end, loop.problem.settings.rtol)
        else:
            self._monitor.move_to(model, loop.t, loop.x)

    def observe(self, loop: TimeLoop) -> None:
        if self._monitor is not None:
            self._monitor.observe(loop.steps, loop.t, loop.x)

    def before_event(self, loop: TimeLoop, event: Event) -> None:
        problem, monitor = loop.problem, self._monitor
        if not event.assignments or not problem.space.has_geometry or problem.adaptive:
            return  # a mesh that adapts is made to suit the event
        model = LocalModel(loop.equations) if monitor is None else monitor.model
        found = _event_warnings(
            model, event, loop.t, (loop.x, loop.after(event)), loop.end - loop.t
        )
        self._of_events = worst([*self._of_events, *found])
        if monitor is not None:
            monitor.pause(loop.steps, loop.t, loop.x)

    def after_event(self, loop: TimeLoop) -> None:
        if self._monitor is not None:
            self._monitor.take_up(loop.t, loop.x)

    def warnings(self, loop: TimeLoop, x: Owned) -> list[MeshWarning]:
        """`x` is the last state."""
        problem, monitor, is_transient = loop.problem, self._monitor, bool(np.isfinite(loop.end))
        if not problem.space.has_geometry:
            return []
        found = [*self._of_events, *(monitor.warnings() if monitor else ())]
        state = monitor.last if monitor and is_transient else None
        if state is None:
            change = loop.equations.rates(loop.t, x) if is_transient else None
            model = LocalModel(loop.equations) if monitor is None else monitor.model
            found += (state := Snapshot(model, loop.t, x, change)).warnings()
        if problem.adaptive is None:
            first = problem.initial_state()
            totals = state.graph.integrate(*np.abs(first[: len(state.totals)]))
            if is_transient or np.any(state.totals < _DIED_OUT * totals):
                what, initial = "The initial data of {name} have", problem.model.initial
                found += release_warnings(state.model, what, initial, 0.0, (first, first), loop.t)
        duration = loop.t if is_transient else np.inf
        found += [*coefficient_warnings(state, duration), *kernel_warnings(state.model)]
        return [*found, *pattern_warnings(state, loop.end, problem.plan is not None)]

    def memory(self) -> dict[str, Any]:
        return {"events": self._of_events, **(self._monitor.memory() if self._monitor else {})}

    def restore(self, memory: Mapping[str, Any]) -> None:
        self._of_events = [MeshWarning(*entry) for entry in memory.get("events", ())]
        if self._monitor is not None and "clock" in memory:
            self._monitor.restore(memory)


def _event_warnings(
    model: LocalModel, event: Event, t: float, states: tuple[Owned, Owned], duration: float
) -> Iterator[MeshWarning]:
    """For the `states` before and after it."""
    what = f"The event {event.name} has"
    yield from release_warnings(model, what, event.assignments, t, states, duration)
    yield from generation_warnings(model, event, states[0])


class StateCheck:
    """Checks a state that is taken to be steady, or the `path` through a period that starts at it.

    The modes of a path are those just before its end.
    """

    def __init__(self, equations: Equations, x: Owned, path: Path | None = None) -> None:
        self._path, self._states = path, list[Snapshot]()
        if not equations.space.has_geometry:
            return
        model = LocalModel(equations)
        if path is None:
            self._states = [Snapshot(model, 0.0, x)]
            return
        for t, state in looks(path):
            self._states.append(Snapshot(model, t, state, equations.rates(t, state)))

    def warnings(self, is_adapted: bool = False) -> list[MeshWarning]:
        if not self._states:
            return []
        last, path = self._states[-1], self._path
        found = [*kernel_warnings(last.model)]
        for state in self._states:
            found += [*state.warnings(), *coefficient_warnings(state)]
        if path is None:
            return [*found, *pattern_warnings(last, is_adapted=is_adapted)]
        for move in path.moves:
            if isinstance(move, Jump) and move.event:
                found += _event_warnings(
                    last.model, move.event, move.t, (move.before, move.x), np.inf
                )
        first = Snapshot(last.model, 0.0, path.states[0])
        found += pattern_warnings(first, is_adapted=is_adapted, period=path.period)
        return [warning for warning in found if warning.kind != "washout"]  # rates need not last

    def _mode_error(self, eigenvalue: Eigenvalue) -> ModeError:
        equations = self._states[-1].model.equations
        is_steady = self._path is None and not equations.frame
        mode = Mode(eigenvalue.value, eigenvalue.mode(), eigenvalue.influence(), is_steady)
        return ModeError(self._states[-1], mode)

    def transport_rate(self, eigenvalue: Eigenvalue) -> float:
        """The rate at which movement changes its mode."""
        return self._mode_error(eigenvalue).pace if self._states else 0.0

    def error_of(self, eigenvalue: Eigenvalue) -> float:
        """An estimate of how far the mesh has moved it."""
        return self._mode_error(eigenvalue).shift if self._states else 0.0

    def of_eigenvalue(
        self, eigenvalue: Eigenvalue, what: str, decides: bool = False, scale: float | None = None
    ) -> list[MeshWarning]:
        """`what` names the answer that rests on it. If it `decides` a verdict, its sign matters.

        Its error is judged against its own size, or against `scale`.
        """
        if not self._states:
            return []
        error = self._mode_error(eigenvalue)
        found = worst(error.warnings(what, scale))
        return found or [*(error.sign_warnings(what, eigenvalue.noise) if decides else ())]


def looks(path: Path) -> Iterator[tuple[float, Owned]]:
    """Some times and states, each late in a stretch between events. The last is at the end."""
    for share in np.arange(1, _LOOKS + 1) / _LOOKS:
        number = int(np.searchsorted(path.times, share * path.period * (1 - 1e-6)))
        yield path.times[number] * (1 - 1e-9), path.states[number]
