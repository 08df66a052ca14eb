"""Branches of steady states, and their bifurcations."""

import contextlib
import math
from collections.abc import Sequence

from mpi4py import MPI

from fempop.analysis.branches.corrector import Corrector
from fempop.analysis.stability.analyser import Analyser
from fempop.arrays import Owned
from fempop.discretisation.discrete import DiscreteProblem
from fempop.errors import InputError
from fempop.problem import ProblemLike
from fempop.result import Result
from fempop.studies.branches.cycle_diagram import CycleDiagram
from fempop.studies.branches.diagram import Diagram
from fempop.studies.common.examine import check_bracket, check_request, parameter_key, state_at
from fempop.studies.common.progress import Progress
from fempop.studies.common.session import Output, Session
from fempop.studies.dynamics.steady import require_autonomous
from fempop.studies.waves.family import WaveBranch
from fempop.studies.waves.request import check_wave

_MOST_POINTS = 100_000
"""A `max_step` that would take more to cross the range is a slip."""


def continuation(
    scenario: ProblemLike,
    output: Output = None,
    *,
    parameter: str,
    to: float,
    at: str = "steady",
    switch: bool = True,
    depth: int = 1,
    cycles: bool = False,
    max_step: float | None = None,
    fold: tuple[str, float, float] | None = None,
    overwrite: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
    progress: str = "auto",
) -> Result:
    """Follow a steady state as a parameter changes, and find its bifurcations.

    Parameters
    ----------
    scenario : Scenario, Problem, str or path
        What to solve, or the file that describes it.
    output : str or path, optional
        The result folder. By default it is a temporary one, which lasts as long as the result.
    parameter : str
        The parameter to vary. It starts from its value in the scenario.
    to : float
        Its last value.
    at : {'steady', 'initial', 'zero', 'wave'}
        The state to follow: the steady state that the initial data lead to, the initial data
        themselves, empty land, or the travelling wave that the initial data lead to.
    switch : bool
        Whether to follow the branches that cross this one too.
    depth : int
        How many switches to make: with 2, the branches that cross those are followed in turn.
    cycles : bool
        Whether to follow the cycles that are born at Hopf points.
    max_step : float, optional
        The most that one step may change the parameter.
    fold : (str, float, float), optional
        A second parameter with its lowest and highest values. Each fold is then followed as that
        varies, and cusps are located.
    overwrite : bool
        Whether to replace earlier results in the folder.
    comm : mpi4py.MPI.Comm
        The ranks that share the work. All of them must make this call.
    progress : {'auto', 'bar', 'lines', 'none'}
        How to show progress.

    Returns
    -------
    Result
        Its summary lists the `events`, and its `table` has a row for each point on a branch.

    Examples
    --------
    A population with logistic growth collapses when the harvest h passes 1/4.

    >>> import fempop
    >>> scenario = fempop.Scenario(
    ...     domain={"shape": "patches", "count": 1},
    ...     parameters={"h": 0.1},
    ...     species={"u": {"reaction": "u*(1 - u) - h"}},
    ...     initial={"u": 1},
    ... )
    >>> (event,) = fempop.continuation(scenario, parameter="h", to=0.3).summary["events"]
    >>> event["kind"], round(event["value"], 4)
    ('fold', 0.25)
    """
    with Session(
        "continue", scenario, output, overwrite, comm, progress, None, at == "wave"
    ) as session:
        problem = session.problem
        if at == "wave":
            check_wave(problem, None)
        else:
            check_request(problem, at)
        require_autonomous(problem)
        if depth < 0:
            raise InputError(f"depth: must be 0 or more, but is {depth}.")
        name = _constant(problem, parameter)
        first = problem.spec.table.constants[name]
        if not math.isfinite(to) or to == first:
            raise InputError(f"to: must be a number other than {name}'s present value, {first:g}.")
        if max_step is not None and not max_step >= abs(to - first) / _MOST_POINTS:
            raise InputError(
                f"max_step: must be at least {abs(to - first) / _MOST_POINTS:g}, but is "
                f"{max_step:g}."
            )
        ends = {name: [to]}
        if fold is not None:
            second, (low, high) = _constant(problem, fold[0]), sorted(check_bracket(fold[1:]))
            if second == name or not low <= problem.spec.table.constants[second] <= high:
                raise InputError(
                    "fold: needs another parameter, and a range that holds its present value."
                )
            ends[second], fold = [low, high], (second, low, high)
        # A copy, in which the parameters are plain numbers that can be changed in place.
        problem = problem.changed(
            {f"parameters.{n}": problem.spec.table.constants[n] for n in ends}
        )
        for changed in ends:
            _check_parameter(problem, changed)
        waves = WaveBranch(session, problem) if at == "wave" else None
        problem, x = waves.start if waves else (problem, state_at(session, problem, at)[1])
        for changed, values in ends.items():
            _check_state(problem, changed, values, x)
        session.begin()
        if waves:
            session.move_to(problem)
        with (
            contextlib.closing(Analyser(problem, session.options)) as analyser,
            Progress(session.comm, progress, "continue") as bar,
        ):
            corrector = Corrector(analyser, x, name, abs(to - first))
            diagram = Diagram(
                session, corrector, (first, to), max_step, bar, waves.columns if waves else None
            )
            try:
                diagram.trace(x, depth if switch else 0)
            finally:
                session.recorder.table("branch.csv", diagram.rows)
            if cycles:
                CycleDiagram(session, diagram, corrector, bar).trace()
            if fold is not None:
                diagram.follow_folds(fold)
        if waves:
            waves.warn(name)
        session.warn_of_mesh(diagram.warnings)
        return session.finish()


def _constant(problem: DiscreteProblem, parameter: str) -> str:
    table, _, name = parameter_key(problem.spec, parameter).partition(".")
    if table != "parameters":
        raise InputError(
            f"parameter: {parameter} is not in [parameters]. Give it a name there, and use that; "
            "for a number that shapes the domain, use `threshold` or `sweep`."
        )
    return name


def _check_state(problem: DiscreteProblem, name: str, values: Sequence[float], x: Owned) -> None:
    for value in values:
        there = problem.changed({f"parameters.{name}": value})
        if there.equations.shape == x.shape:
            there.completed(0.0, x)


def _check_parameter(problem: DiscreteProblem, name: str) -> None:
    model, table = problem.model, problem.spec.table.table("parameters")
    problem.require_settable(name)
    if name not in model.uses().union(*(field.parameters() for field in model.fields)):
        raise table.error(name, "is not in the equations, so no steady state depends on it.")
