"""The value of a parameter at which stability or invasibility changes, or a state is lost."""

import functools
from collections.abc import Mapping, Sequence

from mpi4py import MPI

from fempop.resolution.checks import StateCheck
from fempop.results.result import Result
from fempop.studies.examine import check_bracket, check_request, parameter_key
from fempop.studies.progress import Progress
from fempop.studies.session import Output, Session, Subject
from fempop.studies.threshold_search import Threshold, ThresholdSearch

_NEAR_ZERO = 0.1
"""A threshold near zero is judged against this share of its bracket."""
_SECANT = 1e-3
"""Growth's slope is taken from the nearest trial at least this share of the bracket away."""


def threshold(
    scenario: Subject,
    output: Output = None,
    *,
    parameter: str,
    between: Sequence[float],
    at: str = "steady",
    invader: str | None = None,
    check_convergence: bool = False,
    overwrite: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
    progress: str = "auto",
) -> Result:
    """Search `between` two values of a `parameter`: any table.key, even one of the domain.

    At "steady", the state that the initial data lead to at one end is followed toward the other,
    until its stability changes or it ceases to exist. With an `invader`, the state lacks that
    species, and the question is whether it can invade.
    """
    ends = check_bracket(between)
    with Session("threshold", scenario, output, overwrite, comm, progress) as session:
        check_request(session.problem, at, invader)
        key = parameter_key(session.problem.scenario, parameter)
        with Progress(session.comm, progress, "threshold") as bar:
            search = ThresholdSearch(session, key, ends, at, invader, bar)
            found = search.follow() if at == "steady" else search.bracket()
        session.begin()
        for text in found.doubts:
            session.warn(text)
        _question_mesh(session, found, search.growths, abs(ends[1] - ends[0]))
        session.findings |= {
            "parameter": parameter,
            "at": at,
            "threshold": found.value,
            "below": found.below,
            "above": found.above,
        }
        session.findings["invader"] = invader
        if at == "steady":
            session.findings["followed"] = search.followed
        session.recorder.table(
            "threshold.csv", [{"value": v, "growth": g} for v, g in sorted(search.growths.items())]
        )
        again = functools.partial(
            threshold, parameter=parameter, between=between, at=at, invader=invader
        )
        return session.finish(again if check_convergence else None)


def _question_mesh(
    session: Session, found: Threshold, growths: Mapping[float, float], span: float
) -> None:
    """An error in the growth rate moves its root by that error over its slope."""
    trial, scale = found.critical, None
    others = [value for value in growths if abs(value - trial.value) > _SECANT * span]
    if others and not found.is_loss:
        other = min(others, key=lambda value: abs(value - trial.value))
        slope = (growths[other] - trial.growth) / (other - trial.value)
        scale = abs(slope) * max(abs(found.value), _NEAR_ZERO * span)
    check = StateCheck(trial.problem._equations, trial.x)
    doubts = check.of_eigenvalue(trial.found.leading, "the threshold", scale=scale)
    session.warn_of_mesh([*doubts, *check.doubts()])
