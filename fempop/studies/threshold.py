"""The value of a parameter at which stability or invasibility changes, or a state is lost."""

import functools
from collections.abc import Sequence

from mpi4py import MPI

from fempop.results.result import Result
from fempop.studies.examine import check_bracket, check_request, parameter_key
from fempop.studies.progress import Progress
from fempop.studies.session import Output, Session, Subject
from fempop.studies.threshold_search import ThresholdSearch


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
