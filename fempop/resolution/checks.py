"""All the checks of resolution, for an integration and for a single state."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fempop.arrays import Owned
from fempop.discretisation.system.equations import Equations
from fempop.model.events import Event
from fempop.resolution.features import coefficient_warnings, event_warnings, initial_warnings
from fempop.resolution.kernels import generation_warnings, kernel_warnings
from fempop.resolution.local import LocalModel
from fempop.resolution.modes import Mode, ModeError
from fempop.resolution.monitor import Monitor
from fempop.resolution.patterns import pattern_warnings
from fempop.resolution.state import Snapshot
from fempop.resolution.warning import MeshWarning, worst
from fempop.solvers.eigen.spectrum import Eigenvalue
from fempop.solvers.stepping.loop import TimeLoop
from fempop.solvers.stepping.observer import Observer


class RunCheck(Observer):
    """Watches an integration, whose end is infinite on the way to a steady state.

    Without geometry there is no mesh to be too coarse, so it then finds nothing.
    """

    def __init__(self) -> None:
        self._monitor: Monitor | None = None

    def start(self, loop: TimeLoop) -> None:
        if not loop.equations.space.has_geometry or loop.problem.plan is not None:
            return
        self._model = LocalModel(loop.equations)
        if self._monitor is None:
            self._monitor = Monitor(
                self._model, loop.t, loop.x, loop.end, loop.problem.settings.rtol
            )
        else:
            self._monitor.move_to(self._model, loop.t, loop.x)

    def observe(self, loop: TimeLoop) -> None:
        if self._monitor is not None:
            self._monitor.observe(loop.steps, loop.t, loop.x)

    def before_event(self, loop: TimeLoop, event: Event) -> None:
        if self._monitor is not None and event.assignments:
            found = [*event_warnings(self._model, event, loop.t, loop.x)]
            found += generation_warnings(self._model, event, loop.x)
            self._monitor.pause(loop.steps, loop.t, loop.x, found)

    def after_event(self, loop: TimeLoop) -> None:
        if self._monitor is not None:
            self._monitor.take_up(loop.t, loop.x)

    def warnings(self, loop: TimeLoop, x: Owned) -> list[MeshWarning]:
        """`x` is the last state."""
        if loop.problem.plan is not None:  # whose errors are measured, and need no estimate
            return StateCheck(loop.equations, x, loop.t).gross_warnings(loop.end)
        if self._monitor is None:
            return []
        found, transient = [*self._monitor.warnings()], bool(np.isfinite(loop.end))
        state = self._monitor.last
        if state is None or not transient:
            state = Snapshot(self._model, loop.t, x)
            found += state.warnings()
        found += initial_warnings(self._model, state.totals, self._monitor.forgetting, transient)
        found += coefficient_warnings(state, state.t if transient else np.inf)
        return worst([*found, *kernel_warnings(self._model), *pattern_warnings(state, loop.end)])

    def memory(self) -> dict[str, Any]:
        return {} if self._monitor is None else self._monitor.memory()

    def restore(self, memory: Mapping[str, Any]) -> None:
        if self._monitor is not None and memory:
            self._monitor.restore(memory)


class StateCheck:
    """Checks a state that is taken to be steady, and its modes. Without geometry, it passes."""

    def __init__(self, equations: Equations, x: Owned, t: float = 0.0) -> None:
        self._state, self._is_passing = None, bool(equations.frame)
        if equations.space.has_geometry:
            self._state = Snapshot(LocalModel(equations), t, x)

    def warnings(self) -> list[MeshWarning]:
        if (state := self._state) is None:
            return []
        found = [*state.warnings(), *coefficient_warnings(state)]
        return [*found, *kernel_warnings(state.model), *pattern_warnings(state)]

    def gross_warnings(self, duration: float) -> list[MeshWarning]:
        """Those on which several coarse meshes could all agree, such as a pinned front."""
        if (state := self._state) is None:
            return []
        if np.isfinite(duration):
            state.change = state.model.equations.rates(state.t, state.x)
        return [*state.warnings(), *pattern_warnings(state, duration, is_adapted=True)]

    def passing_warnings(self) -> list[MeshWarning]:
        """For a state that is one moment of a cycle, whose rates need not last."""
        if (state := self._state) is None:
            return []
        state.change = state.model.equations.rates(state.t, state.x)
        found = [*state.warnings(), *coefficient_warnings(state), *kernel_warnings(state.model)]
        for event in state.model.model.events:
            found += event_warnings(state.model, event, state.t, state.x)
        return [warning for warning in found if warning.kind != "washout"]

    def _mode(self, eigenvalue: Eigenvalue) -> Mode:
        assert self._state is not None
        equations = self._state.model.equations
        is_steady = (
            not equations.time_dependent and not equations.model.events and not self._is_passing
        )
        return Mode(eigenvalue.value, eigenvalue.mode(), eigenvalue.influence(), is_steady)

    def transport_rate(self, eigenvalue: Eigenvalue) -> float:
        """The rate at which movement changes its mode."""
        if self._state is None:
            return 0.0
        mode = self._mode(eigenvalue)
        return ModeError(self._state, mode).pace

    def error_of(self, eigenvalue: Eigenvalue) -> float:
        """An estimate of how far the mesh has moved it."""
        return 0.0 if self._state is None else ModeError(self._state, self._mode(eigenvalue)).shift

    def of_eigenvalue(
        self, eigenvalue: Eigenvalue, what: str, decides: bool = False, scale: float | None = None
    ) -> list[MeshWarning]:
        """`what` names the answer that rests on it. If it `decides` a verdict, its sign matters.

        Its error is judged against its own size, or against `scale`.
        """
        if self._state is None:
            return []
        mode = self._mode(eigenvalue)
        error = ModeError(self._state, mode)
        found = worst(error.warnings(what, scale))
        return found or [*(error.sign_warnings(what, eigenvalue.noise) if decides else ())]
