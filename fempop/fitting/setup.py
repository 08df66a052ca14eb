"""Everything that one rank needs in order to fit a scenario by itself."""

import contextlib
import math
from collections.abc import Callable

import numpy as np

from fempop.arrays import Floats
from fempop.discretisation.discrete import DiscreteProblem
from fempop.errors import InputError, SolverError
from fempop.fitting.likelihood import Likelihood, likelihood
from fempop.fitting.observations import observation_tables, read_observations
from fempop.fitting.parameters import FreeParameters
from fempop.fitting.predictor import Predictor
from fempop.solvers.options import Options

_ROUGH = 100
"""The slack in the tolerance, for a run that only has to show what kind of values there are."""


class Setup:
    def __init__(self, problem: DiscreteProblem, hold_out: float | None) -> None:
        if problem.comm.size > 1:
            raise InputError(
                "each rank fits by itself, so a Problem or a mesh must be on MPI.COMM_SELF."
            )
        self.parameters = FreeParameters(problem)
        # A copy, whose parameters can be changed in place.
        self.problem = problem = problem.changed({})
        self.options = Options(
            problem.settings.petsc, problem.spec.table.table("solver").table("petsc")
        )
        self.whole = [read_observations(problem, table) for table in observation_tables(problem)]
        limit = math.inf if hold_out is None else hold_out
        self.tables = [
            each.only(each.times <= limit) for each in self.whole if each.times.min() <= limit
        ]
        self.held = [
            each.only(each.times > limit) for each in self.whole if each.times.max() > limit
        ]
        if hold_out is not None and not (self.tables and self.held):
            times = np.concatenate([each.times for each in self.whole])
            raise InputError(
                "hold_out: must leave rows on both sides, and they run from t = "
                f"{times.min():g} to {times.max():g}."
            )
        for each in self.held:
            if each.is_scale_estimated and each.name not in [table.name for table in self.tables]:
                raise each.table.error(
                    each.noise.key, "cannot be estimated, since every row is held out. Give it."
                )
        self.free_count = len(self.parameters.names) + sum(
            each.is_scale_estimated for each in self.tables
        )
        if (rows := sum(len(each.values) for each in self.tables)) < self.free_count:
            raise problem.spec.table.error(
                "fit",
                f"{rows} observations cannot give {self.free_count} estimates. Fit fewer "
                "parameters.",
            )
        self.predictor = Predictor(problem, self.options, self.parameters, self.tables)
        self.before_trial: Callable[[], None] = lambda: None

    def try_start(self) -> None:
        """Raise if the scenario's own values make nonsense. That the run fails there is no
        fault."""
        with contextlib.suppress(SolverError):
            likelihood(self.tables, self.predictor(self.parameters.start, _ROUGH, slopes=False))

    def likelihood(self, point: Floats, slack: float = 1) -> Likelihood:
        self.before_trial()
        return likelihood(self.tables, self.predictor(point, slack))

    def close(self) -> None:
        self.predictor.runner.close()
        self.options.close()
