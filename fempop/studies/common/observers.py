"""The observers by which a run writes its folder and shows its progress."""

import bisect
import math
from collections.abc import Collection, Sequence

from fempop.errors import SolverError
from fempop.model.events import Event
from fempop.results.recorder import Recorder
from fempop.solvers.stepping.loop import TimeLoop
from fempop.solvers.stepping.observer import Observer
from fempop.studies.common.progress import Progress
from fempop.studies.verification.evidence import Evidence, least_totals

_SAME_TIME = 1e-12


class History(Observer):
    """Gives history.csv a line for each step, and keeps the recorder on the loop's mesh."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder

    def start(self, loop: TimeLoop) -> None:
        if loop.problem is not self._recorder.problem:
            self._recorder.move_to(loop.problem)
            self._recorder.arrival.observe(loop.t, loop.x)

    def observe(self, loop: TimeLoop) -> None:
        self._recorder.step(loop.steps, loop.t, loop.x)

    def before_event(self, loop: TimeLoop, event: Event) -> None:
        if event.assignments:
            self.observe(loop)


class Frames(Observer):
    """Writes a frame at each of these times, and where the run ends."""

    def __init__(self, recorder: Recorder, times: Sequence[float]) -> None:
        self._recorder, self._times, self._due = recorder, [*times, math.inf], math.inf

    def next_stop(self, t: float) -> float:
        self._due = self._times[bisect.bisect(self._times, t * (1 + _SAME_TIME))]
        return self._due

    def observe(self, loop: TimeLoop) -> None:
        if loop.t >= self._due or loop.is_finished:
            self._recorder.frame(loop.t, loop.x)


class StepLimit(Observer):
    def observe(self, loop: TimeLoop) -> None:
        limit = loop.problem.settings.max_steps
        if limit is not None and loop.steps >= limit and not loop.is_finished:
            raise SolverError(
                f"stopped at t = {loop.t:.6g} after {limit} steps. Raise solver.max_steps."
            )


class ShowProgress(Observer):
    def __init__(self, progress: Progress) -> None:
        self._progress = progress

    def observe(self, loop: TimeLoop) -> None:
        self._progress.update(loop.t, f"t = {loop.t:.4g}")


class Totals(Observer):
    """Notes each species' total at these times, as the quantities whose accuracy is judged."""

    def __init__(self, evidence: Evidence, times: Collection[float]) -> None:
        self._evidence, self._times = evidence, set(times)

    def observe(self, loop: TimeLoop) -> None:
        if loop.t in self._times and not loop.is_finished:
            totals = zip(loop.limiter.totals, least_totals(loop), strict=True)
            for name, (total, least) in zip(loop.equations.names, totals, strict=False):
                label = f"the total of {name} at t = {loop.t:.10g}"
                self._evidence.quantities[label] = (float(total), least)
