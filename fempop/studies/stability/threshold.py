"""The value of a parameter at which stability or invasibility changes, or a state is lost."""

import functools
from collections.abc import Mapping, Sequence

from mpi4py import MPI

from fempop.problem import ProblemLike
from fempop.resolution.checks import StateCheck
from fempop.result import Result
from fempop.studies.common.examine import (
    check_bracket,
    check_request,
    parameter_key,
    question_steadiness,
)
from fempop.studies.common.progress import Progress
from fempop.studies.common.session import Output, Session
from fempop.studies.stability.threshold_search import Threshold, ThresholdSearch
from fempop.studies.verification.accuracy import solve_to_accuracy
from fempop.studies.verification.evidence import NEAR_ZERO
from fempop.studies.waves.family import wave_threshold

_SMALL = 0.1
"""A threshold near zero is judged against this share of its bracket."""
_SECANT = 1e-3
"""Growth's slope is taken from the nearest trial at least this share of the bracket away."""


def threshold(
    scenario: ProblemLike,
    output: Output = None,
    *,
    parameter: str,
    between: Sequence[float],
    at: str = "steady",
    invader: str | None = None,
    accuracy: float | None = None,
    check_convergence: bool = False,
    overwrite: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
    progress: str = "auto",
) -> Result:
    """Find the value of a parameter at which stability, or invasibility, changes.

    At "steady", the state that the initial data lead to at one end is followed toward the other,
    until its stability changes or it ceases to exist.

    Parameters
    ----------
    scenario : Scenario, Problem, str or path
        What to solve, or the file that describes it.
    output : str or path, optional
        The result folder. By default it is a temporary one, which lasts as long as the result.
    parameter : str
        A parameter's name, or any number's dotted key, even one of the domain.
    between : pair of float
        Values on either side of the change.
    at : {'steady', 'initial', 'zero', 'wave'}
        The state to examine: the steady state that the initial data lead to, the initial data
        themselves, or empty land. At 'wave', it finds where the wave reverses.
    invader : str, optional
        A species to leave out of that state, to ask whether it can invade.
    accuracy : float, optional
        The relative error allowed, such as 0.01. fempop then chooses the meshes and the time
        tolerance, and estimates the errors. It is the same as the key `solver.accuracy`.
    check_convergence : bool
        Whether to solve again on a finer mesh, and so estimate the error of each number.
    overwrite : bool
        Whether to replace earlier results in the folder.
    comm : mpi4py.MPI.Comm
        The ranks that share the work. All of them must make this call.
    progress : {'auto', 'bar', 'lines', 'none'}
        How to show progress.

    Returns
    -------
    Result
        Its summary has the `threshold`, and what holds `below` and `above` it.

    Examples
    --------
    A population between two lethal edges, a distance 1 apart, grows at the rate r − π².

    >>> import fempop
    >>> scenario = fempop.Scenario(
    ...     domain={"shape": "interval"},
    ...     parameters={"r": 12},
    ...     species={"u": {"reaction": "r*u*(1 - u)", "diffusion": 1}},
    ...     boundary={"all": {"u": {"dirichlet": 0}}},
    ...     initial={"u": 0.1},
    ... )
    >>> result = fempop.threshold(scenario, parameter="r", between=(5, 15), at="zero")
    >>> round(result.summary["threshold"], 2)
    9.87
    """
    ends = check_bracket(between)
    with Session(
        "threshold", scenario, output, overwrite, comm, progress, accuracy, at == "wave"
    ) as session:
        key = parameter_key(session.problem.spec, parameter)
        if at == "wave":
            _reversal(parameter, key, ends, invader, check_convergence, session)
            return session.finish()
        check_request(session.problem, at, invader)
        solve_to_accuracy(session, functools.partial(_search, parameter, key, ends, at, invader))
        again = functools.partial(
            threshold, parameter=parameter, between=between, at=at, invader=invader
        )
        return session.finish(again if check_convergence else None)


def _reversal(
    parameter: str,
    key: str,
    ends: tuple[float, float],
    invader: str | None,
    check: bool,
    session: Session,
) -> None:
    with Progress(session.comm, session.progress, "threshold") as bar:
        value, below, above, speeds = wave_threshold(session, key, ends, invader, bar)
    session.findings |= {
        "parameter": parameter,
        "at": "wave",
        "threshold": value,
        "below": below,
        "above": above,
        "invader": invader,
    }
    session.recorder.table(
        "threshold.csv", [{"value": v, "speed": c} for v, c in sorted(speeds.items())]
    )
    if check:
        session.notice("Each wave's error is estimated as it is found, so nothing more is checked.")


def _search(
    parameter: str,
    key: str,
    ends: tuple[float, float],
    at: str,
    invader: str | None,
    session: Session,
) -> None:
    with Progress(session.comm, session.progress, "threshold") as bar:
        search = ThresholdSearch(session, key, ends, at, invader, bar)
        found = search.follow() if at == "steady" else search.bracket()
    session.begin()
    for text in found.warnings:
        session.warn(text)
    trial, rate = found.critical, max(map(abs, search.growths.values()))
    if at != "steady":
        question_steadiness(session, trial.problem, trial.x, trial.path, rate)
    _question_mesh(session, found, search.growths, abs(ends[1] - ends[0]))
    session.findings |= {
        "parameter": parameter,
        "at": at,
        "threshold": found.value,
        "below": found.below,
        "above": found.above,
        "invader": invader,
    }
    if at == "steady":
        session.findings["followed"] = search.followed
    session.recorder.table(
        "threshold.csv", [{"value": v, "growth": g} for v, g in sorted(search.growths.items())]
    )
    if session.problem.plan is not None:
        evidence = session.evidence
        evidence.quantities["the threshold"] = (found.value, NEAR_ZERO * abs(ends[1] - ends[0]))
        evidence.add_mode(trial.problem, trial.x, trial.found.leading.mode)
        evidence.add_mode(trial.problem, trial.x, lambda: trial.x)
        evidence.most_cells = trial.problem.cell_count
        evidence.was_capped = (
            trial.problem.adaptive is not None and trial.problem.adaptive.is_capped
        )


def _question_mesh(
    session: Session, found: Threshold, growths: Mapping[float, float], span: float
) -> None:
    """An error in the growth rate moves its root by that error over its slope."""
    trial, scale = found.critical, None
    others = [value for value in growths if abs(value - trial.value) > _SECANT * span]
    if others and not found.is_loss:
        other = min(others, key=lambda value: abs(value - trial.value))
        slope = (growths[other] - trial.growth) / (other - trial.value)
        scale = abs(slope) * max(abs(found.value), _SMALL * span)
    check = StateCheck(trial.problem.equations, trial.x, trial.path)
    warnings = check.of_eigenvalue(trial.found.leading, "the threshold", scale=scale)
    session.warn_of_mesh([*warnings, *check.warnings()])
