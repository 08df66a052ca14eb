"""Many steady states of one model."""

import contextlib
import itertools

from mpi4py import MPI

import numpy as np

from fempop.analysis.stability.analyser import Analyser
from fempop.analysis.states.search import State, StateSearch
from fempop.errors import InputError, SolverError
from fempop.problem import ProblemLike
from fempop.resolution.checks import StateCheck
from fempop.resolution.warning import worst
from fempop.result import Result
from fempop.results.findings import StateEntry
from fempop.studies.common.progress import Progress
from fempop.studies.common.session import Output, Session
from fempop.studies.common.stored import store_state
from fempop.studies.common.uniform import initial_means
from fempop.studies.dynamics.steady import require_autonomous


def states(
    scenario: ProblemLike,
    output: Output = None,
    *,
    count: int = 30,
    overwrite: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
    progress: str = "auto",
) -> Result:
    """Search for the steady states with no negative density, both stable and unstable.

    It is a search, and may miss some.

    Parameters
    ----------
    scenario : Scenario, Problem, str or path
        What to solve, or the file that describes it.
    output : str or path, optional
        The result folder. By default it is a temporary one, which lasts as long as the result.
    count : int
        The search ends once it has found so many.
    overwrite : bool
        Whether to replace earlier results in the folder.
    comm : mpi4py.MPI.Comm
        The ranks that share the work. All of them must make this call.
    progress : {'auto', 'bar', 'lines', 'none'}
        How to show progress.

    Returns
    -------
    Result
        Its summary lists the `states`, the stable ones first, each with a file to start from. Its
        `table` has a row for each.

    Examples
    --------
    >>> import fempop
    >>> scenario = fempop.Scenario(
    ...     domain={"shape": "interval"},
    ...     species={"u": {"reaction": "u*(1 - u)*(u - 0.25)", "diffusion": 1}},
    ... )
    >>> for entry in fempop.states(scenario).summary["states"]:
    ...     print(round(entry["species"]["u"]["mean"], 6), entry["verdict"])
    1.0 stable
    0.0 stable
    0.25 unstable
    """
    if count < 1:
        raise InputError(f"count: must be at least 1, but is {count}.")
    with Session("states", scenario, output, overwrite, comm, progress) as session:
        problem = session.problem
        require_autonomous(problem)
        if initial_means(problem) is None:
            start = problem.completed(0.0, np.ones(problem.equations.shape))
        else:
            start = problem.initial_state()
        session.begin()
        with (
            contextlib.closing(Analyser(problem, session.options)) as analyser,
            Progress(session.comm, progress, "states") as bar,
        ):
            search = StateSearch(analyser, session.options, start)
            for number, _ in enumerate(itertools.islice(search, count), 1):
                bar.update(number, f"{number} found in {search.tried} guesses")
            if not search.states:
                raise SolverError(
                    f"none of {search.tried} guesses led to a steady state. There may be none: see "
                    "what happens with `fempop run`."
                )
            _report(session, search.states)
        session.findings["guesses"] = search.tried
        session.notice(
            f"This is a search, from {search.tried} guesses, so there may be other states."
        )
        if len(search.states) == count:
            session.notice(
                f"It ended at its limit of {count} states. Raise the count to find more."
            )
        return session.finish()


def _report(session: Session, found: list[State]) -> None:
    problem, entries, rows, warnings = session.problem, list[StateEntry](), [], []
    firsts = {state.group: state for state in reversed(found)}
    ordered = sorted(
        found,
        key=lambda s: (
            firsts[s.group].stability.unstable_count,
            -round(np.abs(firsts[s.group].samples).mean(), 4),
            s.group,
        ),
    )
    groups = list(dict.fromkeys(state.group for state in ordered))
    for number, state in enumerate(ordered):
        stability = state.stability
        stored = store_state(session, problem, f"state-{number:03d}", state.x)
        facts = {
            "group": groups.index(state.group),
            "verdict": stability.verdict,
            "unstable_modes": stability.unstable_count,
        }
        rate = {"growth": stability.leading.real, "frequency": abs(stability.leading.imag)}
        entries.append({**facts, **rate, "species": stored.species, "state": stored.path})  # type: ignore[typeddict-item]
        rows.append({"number": number, **facts, **rate, **stored.columns, "state": stored.path})
        for text in stability.warnings(1):
            session.warn(f"State {number}: {text}")
        check, flaws = StateCheck(problem.equations, state.x), []
        if state is firsts[state.group]:
            flaws = check.warnings() + check.of_eigenvalue(
                stability.deciding.leading, "its growth rate", True
            )
        warnings += [
            warning._replace(finding=f"State {number}: {warning.finding}")
            for warning in worst(flaws)
        ]
    session.findings["states"] = entries
    session.recorder.table("states.csv", rows)
    session.state = (0.0, ordered[0].x)
    session.recorder.frame(0.0, ordered[0].x)
    session.warn_of_mesh(warnings)
