"""The steady state that the initial data lead to."""

import math

from mpi4py import MPI

from numpy.typing import NDArray
from petsc4py import PETSc

from fempop.discretisation.problem import Problem
from fempop.errors import InputError, SolverError
from fempop.resolution.checks import RunCheck
from fempop.results.result import Result
from fempop.solvers.integrator import Integrator
from fempop.solvers.options import Options
from fempop.solvers.steady import MAX_STEPS, polish, settle, steady_residual
from fempop.studies.integration import report_integration
from fempop.studies.progress import Progress
from fempop.studies.session import Output, Session, Subject


def steady(
    scenario: Subject,
    output: Output = None,
    *,
    check_convergence: bool = False,
    overwrite: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
    progress: str = "auto",
) -> Result:
    """Follow the dynamics until nothing moves, then finish with Newton's method."""
    with Session("steady", scenario, output, overwrite, comm, progress) as session:
        integrator = start(session.problem, session.options)
        session.begin()
        snes = reach_steady_state(session, integrator)
        return session.finish(
            steady if check_convergence else None, ts=integrator.ts, snes=snes, solver=integrator
        )


def require_autonomous(problem: Problem) -> None:
    if problem._equations.time_dependent:
        where = problem.scenario._table.where()
        raise InputError(
            f"{where + ': ' if where else ''}the model depends on t, so it has no steady states "
            "or eigenvalues. Use `run`, or make its coefficients constant in time."
        )


def start(problem: Problem, options: Options) -> Integrator:
    require_autonomous(problem)
    x = problem._initial_state()
    return Integrator(problem._equations, problem._settings, options, 0.0, x, math.inf)


def reach_steady_state(session: Session, run: Integrator) -> PETSc.SNES:
    """Settle and polish, leaving the state, its history and its findings in the session."""
    recorder, check = session.recorder, RunCheck(run, math.inf)
    with Progress(session.comm, session.progress, "steady") as progress:

        def observe() -> None:
            recorder.step(run.steps, run.t, run.x)
            check.observe()
            progress.update(run.steps, f"t = {run.t:.4g}")

        observe()
        try:
            settle(run, session.problem._settings.max_steps, observe)
            snes = polish(run, session.options)
        except SolverError:
            if run.steps >= (session.problem._settings.max_steps or MAX_STEPS):
                session.warn_of_mesh(check.doubts())  # a pattern can creep over a coarse mesh
            raise
        finally:
            session.state = (0.0, run.x)
            session.per_species["limited_mass"] = run.limited
            session.findings["residual"] = steady_residual(run.equations, run.x)
            session.findings["solver"] = {**run.statistics(), "time_to_settle": run.t}
            recorder.frame(0.0, run.x)
    report_integration(session, run, transient=False)
    session.warn_of_mesh(check.doubts())
    return snes


def steady_state(problem: Problem, options: Options) -> NDArray:
    """The same state, with nothing written."""
    run = start(problem, options)
    try:
        settle(run, problem._settings.max_steps)
        polish(run, options).destroy()
        return run.x
    finally:
        run.close()
