"""Estimates of parameters from observations."""

import contextlib
import time
from typing import Any

from mpi4py import MPI

import numpy as np

from fempop.discretisation.discrete import DiscreteProblem
from fempop.errors import InputError, SolverError
from fempop.fitting.search import Optimum
from fempop.fitting.setup import Setup
from fempop.fitting.uncertainty import Curvature, LikelihoodProfile
from fempop.parallel import on_root, together
from fempop.problem import Problem, ProblemLike, discrete_of
from fempop.result import Result
from fempop.results.folder import Folder
from fempop.results.recorder import Recorder
from fempop.scenario.scenario import specification_of
from fempop.storage.files import write_json
from fempop.studies.common.progress import Progress, tell
from fempop.studies.common.session import Output, check_resume
from fempop.studies.common.stopping import Stopper
from fempop.studies.common.task_queue import TaskQueue
from fempop.studies.common.warn import warn
from fempop.studies.data.forecast import Forecast
from fempop.studies.data.report import FitReport
from fempop.studies.data.tasks import Tasks, plan_of, refuse_changes

_MOST_STARTS = 10_000
"""More is surely a slip, since each is a whole search."""
_MOST_DRAWS = 100_000
"""The last densities of all are held in memory."""
_BETTER = 0.05
"""If a profile beats the optimum by this in log-likelihood, the fit goes on from there."""
_MOST_TURNS = 3
"""After so many rounds of profiles, the search is taken to have stalled."""


def fit(
    scenario: ProblemLike,
    output: Output = None,
    *,
    profile: bool = False,
    starts: int = 4,
    hold_out: float | None = None,
    draws: int = 128,
    resume: bool = False,
    wall_time: float | None = None,
    overwrite: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
    progress: str = "auto",
) -> Result:
    """Estimate the parameters under `[fit]` from the tables under `[observations]`.

    It maximises the likelihood. If the scenario has a `time.end`, it also forecasts to then.

    Parameters
    ----------
    scenario : Scenario, Problem, str or path
        What to fit, or the file that describes it.
    output : str or path, optional
        The result folder. By default it is a temporary one, which lasts as long as the result.
    profile : bool
        Whether to find the intervals by profile likelihood, which is slower and surer.
    starts : int
        How many searches to make. The first starts from the scenario's own values.
    hold_out : float, optional
        Fit only the rows up to this time, and score the forecast of the rest.
    draws : int
        How many runs give the forecast its uncertainty. With 0 it has none.
    resume : bool
        Whether to carry on from what the folder holds.
    wall_time : float, optional
        The seconds within which to save and raise `Interrupted`. SIGTERM and SIGINT do the same.
    overwrite : bool
        Whether to replace earlier results in the folder.
    comm : mpi4py.MPI.Comm
        The ranks that share the starts, the profiles and the forecast. All must make this call.
    progress : {'auto', 'bar', 'lines', 'none'}
        How to show progress.

    Returns
    -------
    Result
        With the run at the estimates. Its summary has the `estimates`, and its `table` has a row
        for each observation. Its folder has the scenario `fitted.toml`.

    Examples
    --------
    >>> import fempop, pathlib, tempfile
    >>> path = pathlib.Path(tempfile.mkdtemp()) / "counts.csv"
    >>> _ = path.write_text("t,count\\n1,20\\n2,40\\n3,80\\n")
    >>> counts = {"file": path, "value": "count", "expected": "u", "noise": "poisson"}
    >>> scenario = fempop.Scenario(
    ...     domain={"shape": "patches", "count": 1},
    ...     parameters={"r": 1},
    ...     species={"u": {"reaction": "r*u"}},
    ...     initial={"u": 10},
    ...     fit={"r": [0.1, 2]},
    ...     observations={"a": counts},
    ... )
    >>> round(fempop.fit(scenario, starts=1).summary["estimates"]["r"]["value"], 2)  # ln 2
    0.69
    """
    started = time.monotonic()
    check_resume(resume, output, overwrite)
    for name, value, least, most in (
        ("starts", starts, 1, _MOST_STARTS),
        ("draws", draws, 0, _MOST_DRAWS),
    ):
        if not least <= value <= most:
            raise InputError(f"{name}: must be from {least} to {most:,}, but is {value}.")
    folder = Folder(comm, output, replace=overwrite or resume)
    with contextlib.ExitStack() as stack:
        with together(comm):
            setup = stack.enter_context(contextlib.closing(Setup(own_problem(scenario), hold_out)))
            forecast, plan = Forecast(setup), plan_of(setup, hold_out)
            setup.try_start()  # so that bad input shows before anything is removed
        stopper = stack.enter_context(Stopper(MPI.COMM_SELF, wall_time, started))
        bar = stack.enter_context(Progress(comm, progress, "fit"))
        if resume:
            on_root(comm, lambda: refuse_changes(folder.path / "fit.json", plan))
        stack.callback(folder.release)
        folder.claim()
        folder.clear(keep=("fit.json", "cases/") if resume else ())
        recorder = Recorder(setup.problem, folder, "fit")
        stack.callback(lambda: recorder.writer.close())
        on_root(comm, lambda: _begin(recorder, plan))
        tasks = Tasks(setup, stack.enter_context(TaskQueue(comm, folder.path, 1)), stopper, bar)
        records = tasks.starts(starts)
        if not any("point" in record for record in records):
            error = f"the model fails at every start. At the first: {records[0]['error']}"
            on_root(comm, lambda: recorder.summarise("failed", None, {"error": error}))
            raise SolverError(error)
        best, curvature, profiles = _settle(setup, tasks, records, profile)
        forecast.draw(tasks, best, curvature, draws)

        def write() -> dict[str, Any]:
            report = FitReport(setup, recorder, best, curvature)
            report.observations(hold_out)
            report.estimates(profiles)
            report.starts(records)
            report.resolution()
            report.scenario(forecast.end)
            state = forecast.run(recorder, report, best)
            report.data(forecast.end)
            recorder.flush()
            findings = report.findings
            findings |= {
                "time": state[0],
                "seconds": time.monotonic() - started,
                "ranks": comm.size,
            }
            return recorder.summarise("ok", state, findings, forecast.check.per_species)

        summary = on_root(comm, write)
    announce(comm, progress, summary)
    return Result(folder.path, summary, comm=comm, folder=folder)


def _begin(recorder: Recorder, plan: dict[str, Any]) -> None:
    write_json(recorder.path / "fit.json", plan)
    recorder.begin()
    recorder.summarise("interrupted", None, {})


def own_problem(scenario: ProblemLike) -> DiscreteProblem:
    """The whole of it, on this rank."""
    if isinstance(scenario, Problem):
        return discrete_of(scenario)
    return DiscreteProblem(specification_of(scenario), MPI.COMM_SELF)


def announce(comm: MPI.Comm, progress: str, summary: dict[str, Any]) -> None:
    for text in summary["notices"]:
        tell(comm, progress, f"Note: {text}")
    for text in summary["warnings"]:
        warn(comm, text)


def _settle(
    setup: Setup, tasks: Tasks, records: list[dict[str, Any]], with_profiles: bool
) -> tuple[Optimum, Curvature, list[tuple[LikelihoodProfile, LikelihoodProfile]]]:
    """The best of the starts, or of any that its profiles lead to."""
    for turn in range(1, _MOST_TURNS + 1):
        best = tasks.optimum(max(records, key=lambda record: record.get("log_likelihood", -np.inf)))
        curvature = Curvature(best.likelihood.information, setup.tables)
        profiles = tasks.profiles(turn, best, curvature) if with_profiles else []
        pairs = [
            pair
            for sides in profiles
            for side in sides
            for pair in zip(side.values, side.points, strict=True)
        ]
        value, point = max(pairs, default=(-np.inf, []))
        if value < best.likelihood.value + _BETTER:
            break
        if turn == _MOST_TURNS:
            best = best._replace(is_converged=False)
        else:
            records.append(tasks.again(turn, np.array(point)))
    return best, curvature, profiles
