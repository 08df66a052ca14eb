"""Integration in time."""

import time

from mpi4py import MPI

import numpy as np

from fempop.discretisation.discrete import DiscreteProblem
from fempop.errors import InputError, Interrupted, SolverError
from fempop.parallel import on_root
from fempop.problem import ProblemLike
from fempop.resolution.checks import RunCheck
from fempop.result import Result
from fempop.results import checkpoint
from fempop.results.folder import LOCK
from fempop.scenario.settings import Schedule, read_schedule
from fempop.solvers.stepping.loop import TimeLoop
from fempop.solvers.stepping.observer import Observer
from fempop.solvers.stepping.settling import Settling
from fempop.studies.integration import report_integration
from fempop.studies.observers import Frames, History, ShowProgress, StepLimit
from fempop.studies.progress import Progress
from fempop.studies.session import Output, Session, check_resume
from fempop.studies.stopping import Stopper

_FRAMES = (200, 20)
"""By default: on a line, whose space–time plot needs many, and in more dimensions."""


def run(
    scenario: ProblemLike,
    output: Output = None,
    *,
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
    with Session("run", scenario, output, overwrite or resume, comm, progress) as session:
        schedule = _schedule(session.problem)
        with Stopper(session.comm, wall_time, session.started) as stopper:
            loop = _Run(session, schedule, stopper, resume).integrate()
        ts = loop.stepper.implicit.ts
        again = run if check_convergence else None
        return session.finish(again, ts=ts, snes=ts.getSNES(), solver=loop)


def _schedule(problem: DiscreteProblem) -> Schedule:
    time = problem.spec.table.table("time")
    schedule = read_schedule(time, problem.spec.limits, _FRAMES[problem.space.dimension > 1])
    if schedule.until_steady and problem.equations.time_dependent:
        message = "the model depends on t, so rest need not last. Remove this key."
        raise time.error("until_steady", message)
    return schedule


class _Run(Observer):
    """Sets up the loop. As its last observer, it saves checkpoints, and stops when it must."""

    def __init__(
        self, session: Session, schedule: Schedule, stopper: Stopper, resume: bool
    ) -> None:
        self._session, self._schedule, self._stopper = session, schedule, stopper
        self._recorder = recorder = session.recorder
        self._identity = checkpoint.identity(recorder)
        saved = self._find_checkpoint() if resume else None
        problem, end = session.problem, schedule.outputs[-1]
        t, x = (saved.time, saved.state) if saved else (0.0, problem.initial_state())
        if t > end:
            message = f"the run has already reached t = {t:g}. Give a later end, or --overwrite."
            raise problem.spec.table.table("time").error("end", message)
        self._loop = loop = TimeLoop(problem, session.options, t, x, end)
        self._check = RunCheck()
        loop.add(History(recorder), self._check)
        if saved:
            loop.restore(saved.notes["solver"])
            self._check.restore(saved.notes.get("resolution", {}))
            recorder.begin(saved.notes["frames"], saved.notes["history"])
            session.resume()
        else:
            session.begin()
            recorder.step(0, t, x)
            recorder.frame(t, x)
        for series in problem.equations.environment.series.values():
            if text := series.warning(end):
                session.warn(text)
        self._settling = Settling(loop) if schedule.until_steady else None
        self._save()

    def _find_checkpoint(self) -> checkpoint.Checkpoint | None:
        folder, comm = self._session.folder, self._session.comm
        names = (LOCK, checkpoint.NAME, "summary.json")
        started, saved, summarised = on_root(
            comm, lambda: [(folder.path / n).exists() for n in names]
        )
        if not saved and (summarised or not started):
            raise InputError(
                f"{folder.path}: has no checkpoint to resume from. Start without --resume."
            )
        folder.claim()
        if saved:
            return checkpoint.restore(self._recorder, self._identity)
        self._session.notice("The run was stopped before its first checkpoint, so it starts again.")
        return None

    def integrate(self) -> TimeLoop:
        session, loop, recorder = self._session, self._loop, self._recorder
        try:
            with Progress(session.comm, session.progress, "run", loop.end) as progress:
                loop.add(ShowProgress(progress), *filter(None, [self._settling]))
                loop.add(Frames(recorder, self._schedule.outputs), self, StepLimit())
                loop.run()
        except SolverError:
            if loop.t > recorder.times[-1] and np.isfinite(loop.sizes).all():
                recorder.frame(loop.t, loop.x)  # the best evidence of what went wrong
            raise
        finally:
            self._note_state()
        if recorder.times[-1] < loop.t:  # resumed with the end at the checkpoint
            recorder.frame(loop.t, loop.x)
            self._save()
        report_integration(session, loop, transient=True)
        for text in loop.problem.warnings:  # of the slices of a map that were read on the way
            session.warn(text)
        session.warn_of_mesh(self._check.doubts(loop, loop.x))
        return loop

    def observe(self, loop: TimeLoop) -> None:
        reason = self._stopper.reason()
        overdue = time.monotonic() - self._saved >= self._schedule.checkpoint
        if loop.is_finished or reason or loop.comm.bcast(overdue):
            self._save()
        if reason and not loop.is_finished:
            raise Interrupted(
                f"stopped at t = {loop.t:.6g} by {reason}. Carry on with --resume; the "
                f"checkpoint is in {self._recorder.path}."
            )

    def _note_state(self) -> None:
        session, loop = self._session, self._loop
        session.state = (loop.t, loop.x)
        session.findings |= {"time": loop.t, "solver": loop.statistics()}
        if self._settling is not None:
            session.findings["steady"] = self._settling.is_at_rest
        session.per_species["limited_mass"] = loop.limiter.added

    def _save(self) -> None:
        """Write a checkpoint, and the summary that will stand if the job is killed."""
        loop = self._loop
        notes = {
            "identity": self._identity,
            "solver": loop.memory(),
            "resolution": self._check.memory(),
        }
        checkpoint.save(self._recorder, loop.t, loop.x, notes)
        self._note_state()
        self._session.summarise("interrupted")
        self._saved = time.monotonic()
