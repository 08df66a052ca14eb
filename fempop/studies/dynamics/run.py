"""Integration in time."""

import functools

from mpi4py import MPI

import numpy as np

from fempop.discretisation.discrete import DiscreteProblem
from fempop.errors import SolverError
from fempop.problem import ProblemLike
from fempop.resolution.checks import RunCheck
from fempop.resolution.precision import PrecisionCheck
from fempop.result import Result
from fempop.scenario.settings import Schedule, read_schedule
from fempop.solvers.stepping.loop import TimeLoop
from fempop.solvers.stepping.settling import Settling
from fempop.studies.common.integration import adapter_for, note_evidence, report_integration
from fempop.studies.common.observers import Frames, History, ShowProgress, StepLimit, Totals
from fempop.studies.common.progress import Progress
from fempop.studies.common.session import Output, Session, check_resume
from fempop.studies.common.stopping import Stopper
from fempop.studies.dynamics.checkpoints import Checkpoints
from fempop.studies.verification.accuracy import solve_to_accuracy

_FRAMES = (200, 20)
"""By default: on a line, whose space–time plot needs many, and in more dimensions."""


def run(
    scenario: ProblemLike,
    output: Output = None,
    *,
    accuracy: float | None = None,
    check_convergence: bool = False,
    overwrite: bool = False,
    resume: bool = False,
    wall_time: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
    progress: str = "auto",
) -> Result:
    """Find what happens, from the initial data to `time.end`.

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
    resume : bool
        Whether to carry on from what the folder holds.
    wall_time : float, optional
        The seconds within which to save and raise `Interrupted`. SIGTERM and SIGINT do the same.
    comm : mpi4py.MPI.Comm
        The ranks that share the work. All of them must make this call.
    progress : {'auto', 'bar', 'lines', 'none'}
        How to show progress.

    Returns
    -------
    Result
        With the stored states, the history of the totals, and the solvers.

    Examples
    --------
    Logistic growth from 1 toward 3 reaches 3/(1 + 2 exp(−2)) at t = 2.

    >>> import fempop
    >>> scenario = fempop.Scenario(
    ...     domain={"shape": "interval"},
    ...     parameters={"r": 1, "K": 3},
    ...     species={"u": {"reaction": "r*u*(1 - u/K)", "diffusion": 1}},
    ...     initial={"u": 1},
    ...     time={"end": 2},
    ... )
    >>> round(fempop.run(scenario).summary["species"]["u"]["mean"], 2)
    2.36
    """
    check_resume(resume, output, overwrite)
    with Session("run", scenario, output, overwrite or resume, comm, progress, accuracy) as session:
        schedule = _schedule(session.problem)
        with Stopper(session.comm, wall_time, session.started) as stopper:
            saver = Checkpoints(session, schedule, stopper, resume)
            solve_to_accuracy(session, functools.partial(_integrate, schedule, saver))
        return session.finish(run if check_convergence else None)


def _schedule(problem: DiscreteProblem) -> Schedule:
    time = problem.spec.table.table("time")
    schedule = read_schedule(time, problem.spec.limits, _FRAMES[problem.space.dimension > 1])
    if schedule.until_steady and problem.equations.time_dependent:
        message = "the model depends on t, so rest need not last. Remove this key."
        raise time.error("until_steady", message)
    for event in problem.model.events:
        if event.times and schedule.until_steady:
            raise time.error(
                "until_steady", f"rest need not last past the event {event.name}. Remove this key."
            )
        if (count := event.count(0.0, schedule.outputs[-1])) > (
            limit := problem.spec.limits.outputs
        ):
            message = f"it would come {count:.3g} times, over the limit of {limit:,}."
            raise event.table.error("every", f"{message} Lengthen it, or raise limits.outputs.")
    return schedule


def _integrate(schedule: Schedule, saver: Checkpoints, session: Session) -> None:
    end = schedule.outputs[-1]
    problem, adapter, saved = saver.resumed_problem() or (
        *adapter_for(session, session.problem, end),
        None,
    )
    session.follow(problem)
    recorder, check = session.recorder, RunCheck()
    t, x = (saved.time, saved.state) if saved else (0.0, problem.initial_state())
    session.loop = loop = TimeLoop(problem, session.options, t, x, end)
    loop.add(History(recorder), check, Totals(session.evidence, schedule.outputs))
    if saved:
        loop.restore(saved.notes["solver"])
        check.restore(saved.notes.get("resolution", {}))
        recorder.begin(saved.notes["frames"], saved.notes["history"])
        session.resume()
    else:
        session.begin()
    for series in problem.equations.environment.series.values():
        if text := series.warning(end):
            session.warn(text)
    settling = Settling(loop) if schedule.until_steady else None
    saver.watch(check, settling, adapter)
    try:
        with Progress(session.comm, session.progress, "run", end) as progress:
            frames = Frames(recorder, schedule.outputs)
            loop.add(*filter(None, [ShowProgress(progress), settling, frames, adapter]))
            loop.add(PrecisionCheck(session.warn), saver, StepLimit())
            if saved and adapter:
                adapter.restore(saved.notes["mesh"], loop, saved.reference)
            if not saved:
                loop.begin()
                recorder.step(0, t, loop.x)
                recorder.frame(t, loop.x)
            saver.save(loop)
            loop.run()
    except SolverError:
        if loop.t > max(recorder.times, default=-1) and np.isfinite(loop.sizes).all():
            recorder.frame(loop.t, loop.x)  # the best evidence of what went wrong
        raise
    finally:
        saver.note_state(loop)
    if recorder.times[-1] < loop.t:  # resumed with the end at the checkpoint
        recorder.frame(loop.t, loop.x)
        saver.save(loop)
    session.snes = loop.stepper.implicit.ts.getSNES()
    report_integration(session, loop, transient=True)
    came = {entry["name"] for entry in loop.events.log}
    for event in (event for event in problem.model.events if event.name not in came):
        session.notice(f"The event {event.name} had not come by t = {loop.t:.6g}.")
    session.warn_of_mesh(check.warnings(loop, loop.x))
    if problem.plan is not None:
        note_evidence(session, loop, adapter)
