"""All the checks of resolution, for an integration and for a single state."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fempop.discretisation.equations import Equations
from fempop.resolution.doubt import Doubt, worst
from fempop.resolution.features import coefficient_doubts, initial_doubts
from fempop.resolution.kernels import kernel_doubts
from fempop.resolution.local import LocalModel
from fempop.resolution.modes import Mode, ModeError
from fempop.resolution.monitor import Monitor
from fempop.resolution.patterns import pattern_doubts
from fempop.resolution.state import Snapshot
from fempop.solvers.eigen.spectrum import Eigenvalue
from fempop.solvers.integrator import Integrator


class RunCheck:
    """Watches an integration to `end`, which is infinite on the way to a steady state.

    Patches have no mesh to be too coarse, so on them it finds nothing.
    """

    def __init__(self, run: Integrator, end: float) -> None:
        self._run, self._end, self._monitor = run, end, None
        if not run.equations.space.domain.patches:
            self._model = LocalModel(run.equations)
            self._monitor = Monitor(self._model, run.t, run.x, end, run.control.rtol)

    def observe(self) -> None:
        """Call this after every step."""
        if self._monitor is not None:
            self._monitor.observe(self._run.steps, self._run.t, self._run.x)

    def doubts(self) -> list[Doubt]:
        if self._monitor is None:
            return []
        found, transient = [*self._monitor.doubts()], bool(np.isfinite(self._end))
        state = self._monitor.last
        if state is None or not transient:
            state = Snapshot(self._model, self._run.t, self._run.x)
            found += state.doubts()
        found += initial_doubts(self._model, state.totals, self._monitor.forgetting, transient)
        found += coefficient_doubts(state, state.t if transient else np.inf)
        return worst([*found, *kernel_doubts(self._model), *pattern_doubts(state, self._end)])

    def memory(self) -> dict[str, Any]:
        return {} if self._monitor is None else self._monitor.memory()

    def restore(self, memory: Mapping[str, Any]) -> None:
        if self._monitor is not None and memory:
            self._monitor.restore(memory)


class StateCheck:
    """Checks a state that is taken to be steady, and its modes. On patches it finds nothing."""

    def __init__(self, equations: Equations, x: NDArray) -> None:
        self._state = None
        if not equations.space.domain.patches:
            self._state = Snapshot(LocalModel(equations), 0.0, x)

    def doubts(self) -> list[Doubt]:
        if (state := self._state) is None:
            return []
        found = [*state.doubts(), *coefficient_doubts(state)]
        return [*found, *kernel_doubts(state.model), *pattern_doubts(state)]

    def of_eigenvalue(
        self, eigenvalue: Eigenvalue, what: str, decides: bool = False, scale: float | None = None
    ) -> list[Doubt]:
        """`what` names the answer that rests on it. If it `decides` a verdict, its sign matters.

        Its error is judged against its own size, or against `scale`.
        """
        if self._state is None:
            return []
        mode = Mode(eigenvalue.value, eigenvalue.mode(), eigenvalue.influence())
        error = ModeError(self._state, mode)
        found = worst(error.doubts(what, scale))
        return found or [*(error.sign_doubts(what, eigenvalue.noise) if decides else ())]
