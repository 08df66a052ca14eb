"""Integration in time."""

import time
from typing import Any

from mpi4py import MPI

import numpy as np

from fempop.errors import InputError, Interrupted, SolverError
from fempop.parallel import on_root
from fempop.resolution.checks import RunCheck
from fempop.results import checkpoint
from fempop.results.folder import LOCK
from fempop.results.result import Result
from fempop.scenario.settings import Schedule, read_schedule
from fempop.solvers.integrator import Integrator
from fempop.solvers.settling import Settling
from fempop.studies.integration import report_integration
from fempop.studies.progress import Progress
from fempop.studies.session import Output, Session, Subject, check_resume
from fempop.studies.stopping import Stopper


def run(
    scenario: Subject,
    output: Output = None,
    *,
    check_convergence: bool = False,
    overwrite: bool = False,
    resume: bool = False,
    wall_time: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
    progress: str = "auto",
) -> Result:
    """Integrate from the initial data to `time.end`.

    Results go to the folder `output`, or to a temporary one. With `resume`, the run carries on from
    that folder's checkpoint. It saves one and raises `Interrupted` on SIGTERM or SIGINT, and before
    `wall_time` seconds have passed.
    """
    check_resume(resume, output, overwrite)
    with Session("run", scenario, output, overwrite or resume, comm, progress) as session:
        problem = session.problem
        frames = 200 if problem._space.dimension == 1 else 20  # a space–time plot needs many
        schedule = read_schedule(
            problem.scenario._table.table("time"), problem.scenario._limits, frames
        )
        if schedule.until_steady and problem._equations.time_dependent:
            message = "the model depends on t, so rest need not last. Remove this key."
            raise problem.scenario._table.table("time").error("until_steady", message)
        with Stopper(session.comm, wall_time, session.started) as stopper:
            job = _Run(session, schedule, resume)
            try:
                job.integrate(stopper)
            finally:
                job.note_state()
        return session.finish(
            run if check_convergence else None,
            ts=job.integrator.ts,
            snes=job.integrator.ts.getSNES(),
            solver=job.integrator,
        )


class _Run:
    def __init__(self, session: Session, schedule: Schedule, resume: bool) -> None:
        self.session, self.schedule, self.recorder = session, schedule, session.recorder
        self.identity = checkpoint.identity(self.recorder)
        saved = self._find_checkpoint() if resume else None
        problem, end = session.problem, schedule.outputs[-1]
        t, x = (saved.time, saved.state) if saved else (0.0, problem._initial_state())
        if t > end:
            message = f"the run has already reached t = {t:g}. Give a later end, or --overwrite."
            raise problem.scenario._table.table("time").error("end", message)
        self.integrator = Integrator(
            problem._equations, problem._settings, session.options, t, x, end
        )
        self.check = RunCheck(self.integrator, end)
        if saved:
            self.integrator.restore(saved.notes["solver"])
            self.check.restore(saved.notes.get("resolution", {}))
            self.recorder.begin(saved.notes["frames"], saved.notes["history"])
            session.resume()
        else:
            session.begin()
            self.recorder.step(0, t, x)
            self.recorder.frame(t, x)
        for series in problem._equations.environment.series.values():
            if text := series.warning(end):
                session.warn(text)
        self._save()

    def _find_checkpoint(self) -> checkpoint.Checkpoint | None:
        folder, comm = self.session.folder, self.session.comm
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
            return checkpoint.restore(self.recorder, self.identity)
        self.session.notice("The run was stopped before its first checkpoint, so it starts again.")
        return None

    def integrate(self, stopper: Stopper) -> None:
        session, run, outputs = self.session, self.integrator, self.schedule.outputs
        pending = [t for t in reversed(outputs) if t > run.t * (1 + 1e-12)]
        settling = Settling(run) if self.schedule.until_steady else None
        with Progress(session.comm, session.progress, "run", outputs[-1]) as progress:
            while pending:
                self._step(pending[-1])
                progress.update(run.t, f"t = {run.t:.4g}")
                if settling is not None:
                    session.findings["steady"] = settling.at_rest()
                if run.t >= pending[-1] or session.findings.get("steady"):
                    self.recorder.frame(run.t, run.x)
                    pending = [] if session.findings.get("steady") else pending[:-1]
                reason = stopper.reason()
                overdue = time.monotonic() - self._saved >= self.schedule.checkpoint
                if not pending or reason or session.comm.bcast(overdue):
                    self._save()
                if reason and pending:
                    raise Interrupted(
                        f"stopped at t = {run.t:.6g} by {reason}. Carry on with --resume; the "
                        f"checkpoint is in {self.recorder.path}."
                    )
        if self.recorder.times[-1] < run.t:  # resumed with the end at the checkpoint
            self.recorder.frame(run.t, run.x)
            self._save()
        report_integration(session, run, transient=True)
        for text in session.problem._warnings:  # the slices of a map that were read on the way
            session.warn(text)
        session.warn_of_mesh(self.check.doubts())

    def _step(self, target: float) -> None:
        run, limit = self.integrator, self.session.problem._settings.max_steps
        try:
            if limit is not None and run.steps >= limit:
                raise SolverError(
                    f"stopped at t = {run.t:.6g} after {limit} steps. Raise solver.max_steps."
                )
            run.step(target)
        except SolverError:
            if run.t > self.recorder.times[-1] and np.isfinite(run.sizes).all():
                self.recorder.frame(run.t, run.x)  # the best evidence of what went wrong
            raise
        self.recorder.step(run.steps, run.t, run.x)
        self.check.observe()

    def note_state(self) -> None:
        session, run = self.session, self.integrator
        session.state = (run.t, run.x)
        session.findings |= {"time": run.t, "solver": run.statistics()}
        session.per_species["limited_mass"] = run.limited

    def _save(self) -> None:
        """Write a checkpoint, and the summary that will stand if the job is killed."""
        run = self.integrator
        notes: dict[str, Any] = {"identity": self.identity, "solver": run.memory()}
        notes["resolution"] = self.check.memory()
        checkpoint.save(self.recorder, run.t, run.x, notes)
        self.note_state()
        self.session.summarise("interrupted")
        self._saved = time.monotonic()
