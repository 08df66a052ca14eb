"""What the model expects of every row, at any point among the parameters."""

from collections.abc import Sequence

import numpy as np

from fempop.arrays import Floats
from fempop.discretisation.discrete import DiscreteProblem
from fempop.fitting.observations import Observations
from fempop.fitting.parameters import FreeParameters
from fempop.fitting.reading import Prediction, Reader
from fempop.fitting.simulation import (
    Simulation,
    TrialLimit,
    Visit,
    obstacle_to_tangents,
    plain_run,
    under_steps,
)
from fempop.solvers.driver.moves import Grid
from fempop.solvers.options import Options

_SMOOTH = 1e-7
"""The step over which one formula is differenced, as a share of the parameter's range."""
_ROUGH = 2e-3
"""The same for whole runs, or across a sharp edge, whose errors a short step would magnify."""
_SAME_STEPS = 0.1
"""Trials that differ by less than this share take the same steps."""
_DIFFERENCED = 0.02
"""Runs that are differenced have this share of `rtol`."""


class Runner:
    """Visits the states at some times, with tangents where the model allows them."""

    def __init__(
        self,
        problem: DiscreteProblem,
        options: Options,
        parameters: FreeParameters,
        times: Sequence[float],
    ) -> None:
        self.problem, self._options, self._parameters, self._times = (
            problem,
            options,
            parameters,
            times,
        )
        model, self.rtol = problem.model, problem.settings.rtol
        self.obstacle = obstacle_to_tangents(problem, parameters.names)
        used = model.uses().union(
            *(tree.names for tree in model.initial.values()),
            *(each.parameters() for each in model.fields),
        )
        used = used.union(*(term.names for term in problem.equations.terms))
        self.dynamic = [name for name in parameters.names if name in used]
        self._rough = rough_parameters(problem)
        self._simulation = None if self.obstacle else Simulation(problem, options, times)
        self.grid: Grid = ()
        """The steps of the last run."""
        self._planned = (parameters.start, 0.0)
        """The point and the slack for which they were first chosen."""

    def run(self, point: Floats, visit: Visit, slack: float = 1, tangents: bool = False) -> None:
        """`slack` loosens the tolerance."""
        parameters, values = self._parameters, self._parameters.named(point)
        self.problem.set_parameters(values)
        if self._simulation is None:
            problem = self.problem.changed(
                {"time.rtol": self.rtol * min(slack, 1 / _DIFFERENCED) * _DIFFERENCED}
            )
            plain_run(problem, self._options, self._times, visit, TrialLimit())
            return
        if slack != self._planned[1] or parameters.distance(point, self._planned[0]) > _SAME_STEPS:
            self.grid, self._planned = (), (point.copy(), slack)
        slopes = dict(zip(parameters.names, parameters.slopes(point), strict=True))
        steps = {
            name: slopes[name] * (_ROUGH if name in self._rough else _SMOOTH)
            for name in self.dynamic
            if tangents
        }
        planned, self.grid = self.grid, ()  # a run that fails leaves none
        self.grid = self._simulation.run(planned, slack * self.rtol, steps, visit)

    def close(self) -> None:
        if self._simulation is not None:
            self._simulation.close()


def rough_parameters(problem: DiscreteProblem) -> frozenset[str]:
    """Those that move a sharp edge in the initial data or in a release."""
    model = problem.model
    return under_steps(
        [*model.initial.values(), *(t for e in model.events for t in e.assignments.values())]
    )


class Predictor:
    def __init__(
        self,
        problem: DiscreteProblem,
        options: Options,
        parameters: FreeParameters,
        tables: Sequence[Observations],
    ) -> None:
        self.parameters, self.tables = parameters, tables
        self._readers = [Reader(problem, table) for table in tables]
        times = np.unique(np.concatenate([table.times for table in tables])).tolist()
        self.runner = Runner(problem, options, parameters, times)
        self.runs = 0

    def _visit(self, t: float, stack: Floats) -> None:
        for reader in self._readers:
            reader.sample(t, stack)

    def __call__(self, point: Floats, slack: float = 1, slopes: bool = True) -> list[Prediction]:
        """Slopes are in the point. It raises `SolverError` or `InputError` if the model fails
        there."""
        if slopes and self.runner.obstacle:
            return self._differenced(point, slack)
        names, tangents = (self.parameters.names, self.runner.dynamic) if slopes else ([], [])
        for reader in self._readers:
            reader.begin(len(tangents))
        self.runs += 1
        self.runner.run(point, self._visit, slack, slopes)
        found = [reader.prediction(tangents, names) for reader in self._readers]
        for each in (each for prediction in found for each in prediction.slopes if slopes):
            each *= self.parameters.slopes(point)[:, None]
        return found

    def _differenced(self, point: Floats, slack: float) -> list[Prediction]:
        columns = []
        for step in _ROUGH * np.eye(len(point)):
            ends = [(point + sign * step).clip(0, 1) for sign in (1, -1)]
            above, below = (self(end, slack, slopes=False) for end in ends)
            width = np.sum(ends[0] - ends[1])
            columns.append(
                [(np.array(a.values) - b.values) / width for a, b in zip(above, below, strict=True)]
            )
        return [
            Prediction(each.values, list(np.stack(slopes, axis=1)))
            for each, *slopes in zip(self(point, slack, slopes=False), *columns, strict=True)
        ]
