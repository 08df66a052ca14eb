"""Whether a state is stable."""

import contextlib
import functools
import time
from collections.abc import Mapping

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from fempop.analysis.orbits.seasons import SeasonalAnalyser, analyser_for
from fempop.analysis.stability.analyser import Stability, invasion_of
from fempop.analysis.stability.warnings import warnings
from fempop.arrays import Owned
from fempop.problem import ProblemLike
from fempop.resolution.checks import StateCheck
from fempop.result import Result
from fempop.solvers.driver.period_map import Path
from fempop.solvers.eigen.spectrum import Rightmost
from fempop.studies.common.examine import (
    check_count,
    check_request,
    prepared,
    question_steadiness,
    state_at,
    without,
)
from fempop.studies.common.session import Output, Session
from fempop.studies.dynamics.steady import reach_steady_state
from fempop.studies.verification.accuracy import solve_to_accuracy
from fempop.studies.verification.evidence import NEAR_ZERO

_NOISY = 1e4
"""Over an eigenvalue's noise: the least rate against which a state's own change is judged."""


def stability(
    scenario: ProblemLike,
    output: Output = None,
    *,
    at: str = "steady",
    count: int = 5,
    invader: str | None = None,
    accuracy: float | None = None,
    check_convergence: bool = False,
    overwrite: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
    progress: str = "auto",
) -> Result:
    """Find whether small disturbances of a state grow or fade.

    Parameters
    ----------
    scenario : Scenario, Problem, str or path
        What to solve, or the file that describes it.
    output : str or path, optional
        The result folder. By default it is a temporary one, which lasts as long as the result.
    at : {'steady', 'initial', 'zero'}
        The state to examine: the steady state that the initial data lead to, the initial data
        themselves, or empty land.
    count : int
        How many eigenvalues to find, from the one with the greatest growth rate down.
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
        Its summary has the `eigenvalues`, the `verdict`, and the `invasion_rates` of the species
        that are absent.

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
    >>> summary = fempop.stability(scenario, at="zero", count=1).summary
    >>> summary["verdict"], round(summary["eigenvalues"][0][0], 2)
    ('unstable', 2.13)
    """
    check_count(count)
    with Session("stability", scenario, output, overwrite, comm, progress, accuracy) as session:
        check_request(session.problem, at, invader)
        solve_to_accuracy(session, functools.partial(_examine, at, count, invader))
        again = functools.partial(stability, at=at, count=count, invader=invader)
        return session.finish(again if check_convergence else None)


def _examine(at: str, count: int, invader: str | None, session: Session) -> None:
    residents = without(session.problem, invader)
    if at == "steady":
        x = reach_steady_state(session, residents)
        session.free_solvers()
    else:
        residents, x = state_at(session, prepared(session, residents, at), at)
        session.follow(residents)
        session.begin()
        session.state = (0.0, x)
        session.recorder.frame(0.0, x)
    problem = session.problem
    started = time.monotonic()
    with contextlib.closing(analyser_for(problem, session.options)) as analyser:
        found = analyser.stability(x, count)
        invasions = analyser.invasions(x, found.spectrum)
        path = analyser.path(x) if isinstance(analyser, SeasonalAnalyser) else None
    if invader is not None:
        invasion_of(invader, invasions)
    session.findings |= {
        "invasion_rates": {name: each.leading.value.real for name, each in invasions.items()},
        "at": at,
        "eigenvalues": [[value.real, value.imag] for value in found.values[:count].tolist()],
        "neutral": found.neutral[:count],
        "verdict": found.verdict,
    }
    modes = [each.mode() for each in found.eigenvalues[:count]]
    session.findings["eigenvalue_seconds"] = session.comm.bcast(time.monotonic() - started)
    write_modes(session, found.values, modes)
    for text in found.warnings(count):
        session.warn(text)
    for name, invasion in invasions.items():
        for text in warnings(invasion, f"the invasion rate of {name}"):
            session.warn(text)
    if path is not None:
        session.findings["period"] = path.period
        if len(found.eigenvalues) < count:
            session.notice(
                f"Only {len(found.eigenvalues)} exponents could be found: any other "
                "disturbance all but vanishes within a period."
            )
    rate = np.abs(found.values).max() + _NOISY * found.noise
    question_steadiness(session, problem, x, path, rate)
    _question_mesh(session, x, found, count, invasions, at, path)


def write_modes(session: Session, values: NDArray, modes: list[NDArray]) -> None:
    """Each mode is scaled so that its largest value is 1."""
    equations, arrays = session.problem.equations, {}
    for number, (value, mode) in enumerate(zip(values, modes, strict=False), 1):
        mode = mode[: equations.species_count]
        peak = mode.flat[np.abs(mode).argmax()] if mode.size else 0
        mode = mode / max(session.comm.allgather(peak), key=abs)
        for suffix, part in [("", mode.real), (":imag", mode.imag)][: 1 + bool(value.imag)]:
            for name, array in zip(
                equations.names, equations.space.numbering.spread(part), strict=False
            ):
                arrays[f"{name}:{number}{suffix}"] = array
    session.recorder.writer.write(session.folder.path / "modes.vtu", 0.0, arrays)


def _question_mesh(
    session: Session,
    x: Owned,
    found: Stability,
    count: int,
    invasions: Mapping[str, Rightmost],
    at: str,
    path: Path | None,
) -> None:
    check = StateCheck(session.problem.equations, x, path)
    if session.problem.plan is not None:
        named = {
            f"eigenvalue {n + 1}": found.eigenvalues[n] for n in found.non_neutral if n < count
        }
        named |= {f"the invasion rate of {n}": each.leading for n, each in invasions.items()}
        for name, each in named.items():
            least = max(NEAR_ZERO * check.transport_rate(each), each.blur)
            session.evidence.quantities[name] = (each.value.real, max(least, abs(each.value)))
            if each.value.imag:
                frequency = (abs(each.value.imag), abs(each.value))
                session.evidence.quantities[f"the frequency of {name}"] = frequency
            session.evidence.add_mode(session.problem, x, each.mode)
    flaws = []
    if at != "steady":  # which was checked when found
        flaws = check.warnings()
    # The leading eigenvalue decides, and the last one asked for has the finest mode.
    shown = [n for n in found.non_neutral if n < count] or found.non_neutral[:1]
    for n in sorted({*shown[:1], *shown[-1:]}):
        flaws += check.of_eigenvalue(found.eigenvalues[n], f"eigenvalue {n + 1}", n == shown[0])
    for name, invasion in invasions.items():
        flaws += check.of_eigenvalue(invasion.leading, f"the invasion rate of {name}", True)
    session.warn_of_mesh(flaws)
