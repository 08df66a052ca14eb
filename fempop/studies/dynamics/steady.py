"""The steady state that the initial data lead to."""

import contextlib
import math

from mpi4py import MPI

import numpy as np

from fempop.adaptation.adapter import Adapter
from fempop.adaptation.first_mesh import first_mesh
from fempop.analysis.orbits.orbit import Solved
from fempop.analysis.orbits.seasons import SeasonalAnalyser, periodic_state, require_period
from fempop.arrays import Owned
from fempop.discretisation.discrete import DiscreteProblem
from fempop.errors import InputError
from fempop.problem import ProblemLike
from fempop.resolution.checks import RunCheck, StateCheck
from fempop.resolution.precision import PrecisionCheck
from fempop.resolution.warning import MeshWarning
from fempop.result import Result
from fempop.solvers.scales import largest, natural_units
from fempop.solvers.steady import OutOfSteps, polish, settle, steady_residual
from fempop.solvers.stepping.loop import TimeLoop
from fempop.studies.common.integration import adapter_for, note_evidence, report_integration
from fempop.studies.common.observers import History, ShowProgress
from fempop.studies.common.orbits import record_orbit
from fempop.studies.common.progress import Progress
from fempop.studies.common.session import Output, Session
from fempop.studies.verification.accuracy import solve_to_accuracy


def steady(
    scenario: ProblemLike,
    output: Output = None,
    *,
    accuracy: float | None = None,
    check_convergence: bool = False,
    overwrite: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
    progress: str = "auto",
) -> Result:
    """Find the steady state that the initial data lead to.

    It follows the dynamics until nothing moves, and finishes with Newton's method. If the solution
    cycles or never settles, it raises `SolverError`. With `time.period`, it finds the state that
    repeats with the seasons.

    Parameters
    ----------
    scenario : Scenario, Problem, str or path
        What to solve, or the file that describes it.
    output : str or path, optional
        The result folder. By default it is a temporary one, which lasts as long as the result.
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
        With that state as its one frame; under seasons, with the frames of one period.

    Examples
    --------
    >>> import fempop
    >>> scenario = fempop.Scenario(
    ...     domain={"shape": "interval"},
    ...     parameters={"r": 1, "K": 3},
    ...     species={"u": {"reaction": "r*u*(1 - u/K)", "diffusion": 1}},
    ...     initial={"u": 1},
    ...     time={"end": 2},
    ... )
    >>> round(fempop.steady(scenario).summary["species"]["u"]["mean"], 6)
    3.0
    """
    with Session("steady", scenario, output, overwrite, comm, progress, accuracy) as session:
        solve_to_accuracy(session, _solve)
        return session.finish(steady if check_convergence else None)


def _solve(session: Session) -> None:
    reach_steady_state(session, session.problem)


def _periodic(
    session: Session, problem: DiscreteProblem
) -> tuple[DiscreteProblem, Solved, list[str], int]:
    require_period(problem)
    if problem.plan is not None:
        problem = first_mesh(problem, None)
    with Progress(session.comm, session.progress, "steady") as progress:
        observers = ShowProgress(progress), PrecisionCheck(session.warn)
        return problem, *periodic_state(problem, session.options, *observers)


def _reach_periodic_state(session: Session, problem: DiscreteProblem) -> Owned:
    problem, solved, warnings, periods = _periodic(session, problem)
    session.follow(problem)
    session.begin()
    record_orbit(session, solved.path)
    change = largest(session.comm, (solved.path.end - solved.orbit.x)[: len(problem.model.species)])
    session.findings["residual"] = float(change.max()) / solved.path.period
    session.findings["solver"] = {"steps": len(solved.path.grid), "periods_run": periods}
    for text in warnings:
        session.warn(text)
    check = StateCheck(problem.equations, solved.orbit.x, solved.path)
    found = check.warnings(problem.plan is not None)
    if session.command == "steady" and problem.plan is None:
        # An error in growth moves the state by that error over the rate at which it recovers.
        with contextlib.closing(SeasonalAnalyser(problem, session.options)) as analyser:
            found += _bias_warnings(analyser, solved, check)
    session.warn_of_mesh(found)
    return solved.orbit.x


def _bias_warnings(
    analyser: SeasonalAnalyser, solved: Solved, check: StateCheck
) -> list[MeshWarning]:
    path, count = solved.path, analyser.equations.species_count
    rows = np.flatnonzero(largest(analyser.problem.comm, path.before_events[:count])).tolist()
    if not rows or not (found := analyser.slowest(path, rows)):
        return []
    state = found[0]._replace(
        mode=lambda: path.before_events.astype(np.complex128),
        influence=lambda: (
            (path.before_events / natural_units(analyser.equations, path.before_events)) ** 2
        ),
    )
    is_stocked = any(each.balance.has_immigration for each in analyser.equations.species)
    return (
        []
        if is_stocked
        else check.of_eigenvalue(state, "the periodic state", scale=abs(state.value))
    )


def require_autonomous(problem: DiscreteProblem, may_have_events: bool = False) -> None:
    if problem.is_seasonal:
        cure = "Use `steady`, `stability` or `threshold`, which take seasons."
        raise problem.spec.table.table("time").error(
            "period", f"this study needs a model that does not change. {cure}"
        )
    for event in () if may_have_events else problem.model.events:
        cure = "Use `run`; or, if they repeat, give time.period."
        raise event.table.error(None, f"with events, the model has no steady states. {cure}")
    if problem.equations.time_dependent:
        where = problem.spec.table.where()
        raise InputError(
            f"{where + ': ' if where else ''}the model depends on t, so it has no steady states "
            "or eigenvalues. Use `run`; or, if it repeats, give time.period."
        )


def _start(session: Session, problem: DiscreteProblem) -> tuple[TimeLoop, Adapter | None]:
    require_autonomous(problem)
    problem, adapter = adapter_for(session, problem, math.inf)
    loop = TimeLoop(problem, session.options, 0.0, problem.initial_state(), math.inf)
    loop.add(PrecisionCheck(session.warn))
    return loop, adapter


def reach_steady_state(session: Session, problem: DiscreteProblem) -> Owned:
    """Settle and polish, leaving the state, its history and its findings in the session."""
    if problem.is_seasonal:
        return _reach_periodic_state(session, problem)
    (loop, adapter), check, x = _start(session, problem), RunCheck(), None
    session.loop = loop
    session.follow(loop.problem)
    session.begin()
    session.recorder.step(0, loop.t, loop.x)
    with Progress(session.comm, session.progress, "steady") as progress:
        loop.add(History(session.recorder), check, ShowProgress(progress))
        try:
            x, session.snes = polish(loop, settle(loop, adapter), session.options)
        except OutOfSteps:
            session.warn_of_mesh(
                check.warnings(loop, loop.x)
            )  # a pattern can creep on a coarse mesh
            raise
        finally:
            last = loop.x if x is None else x
            session.follow(loop.problem)
            session.state = (0.0, last)
            session.per_species["limited_mass"] = loop.limiter.added
            session.findings["residual"] = steady_residual(loop.equations, last)
            session.findings["solver"] = {**loop.statistics(), "time_to_settle": loop.t}
            session.recorder.frame(0.0, last)
    report_integration(session, loop, transient=False)
    session.warn_of_mesh(check.warnings(loop, x))
    if problem.plan is not None:
        note_evidence(session, loop, adapter)
    return x


def steady_state(session: Session, problem: DiscreteProblem) -> tuple[DiscreteProblem, Owned]:
    """The same state, with the problem on whose mesh it is, and with nothing written."""
    if problem.is_seasonal:
        problem, solved, warnings, _ = _periodic(session, problem)
        for text in warnings:
            session.warn(text)
        return problem, solved.orbit.x
    loop, adapter = _start(session, problem)
    with contextlib.closing(loop):
        x, snes = polish(loop, settle(loop, adapter), session.options)
        snes.destroy()
        return loop.problem, x
