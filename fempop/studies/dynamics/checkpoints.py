"""Saves a run as it goes, stops it when it must, and finds where to take it up again."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from fempop.adaptation.adapter import Adapter
from fempop.adaptation.tails import TailLevels
from fempop.discretisation.discrete import DiscreteProblem
from fempop.domain.build import build_domain
from fempop.domain.meshing.marking import mark_boundaries
from fempop.domain.meshing.size_field import SizeField
from fempop.errors import InputError, Interrupted
from fempop.parallel import on_root
from fempop.resolution.checks import RunCheck
from fempop.results import checkpoint
from fempop.results.folder import LOCK
from fempop.scenario.settings import Schedule
from fempop.scenario.specification import Specification
from fempop.solvers.stepping.loop import TimeLoop
from fempop.solvers.stepping.observer import Observer
from fempop.solvers.stepping.settling import Settling
from fempop.storage.frames import Frame
from fempop.studies.common.progress import tell
from fempop.studies.common.session import Session
from fempop.studies.common.stopping import Stopper


class Checkpoints(Observer):
    """One serves all the solves of a study. The first of them takes up any checkpoint."""

    def __init__(
        self, session: Session, schedule: Schedule, stopper: Stopper, resume: bool
    ) -> None:
        self._session, self._schedule, self._stopper = session, schedule, stopper
        self._identity = checkpoint.identity(session.recorder)
        self._frame = frame = self._find() if resume else None
        if frame is None:
            return
        end, sequence = schedule.outputs[-1], frame.notes.get("sequence")
        if frame.time > end:
            message = (
                f"the run has already reached t = {frame.time:g}. Give a later end, or --overwrite."
            )
            raise session.problem.spec.table.table("time").error("end", message)
        if sequence and frame.notes["end"] != end:
            self._frame = None
            text = "The meshes and the errors depend on the end time, so the run starts again."
            tell(session.comm, session.progress, f"Note: {text}")
        elif sequence:
            session.sequence |= sequence

    def _find(self) -> Frame | None:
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
            return self._read()
        self._session.notice("The run was stopped before its first checkpoint, so it starts again.")
        return None

    def _read(self) -> Frame | None:
        """A run that an earlier fempop began goes on with the mesh that that one made."""
        session, first = self._session, self._session.problem
        stored, table = (
            checkpoint.stored_identity(session.recorder),
            first.spec.table.table("domain"),
        )
        changes: dict[str, Any] = {}
        if first.domain.cuts and checkpoint.CUT not in stored:  # jumps were spread over a cell
            changes["keeps_mesh"] = True
        if checkpoint.ENDS in self._identity.keys() - stored.keys():  # which had no nodes
            domain = {key: value for key, value in table.data.items() if key != "boundaries"}
            spec = Specification(
                {**first.spec.data, "domain": domain}, first.spec.origins, first.spec.name
            )
            plain = (
                first.plan.base(spec, first.comm, None)
                if first.plan
                else build_domain(spec.table.table("domain"), first.comm, spec.limits)
            )
            changes["domain"] = mark_boundaries(plain, table.table("boundaries"))
        if not changes:
            return checkpoint.read(session.recorder, self._identity)
        session.start_again(first.rebuilt(**changes))
        identity = checkpoint.identity(session.recorder)
        identity.pop(checkpoint.ENDS, None)
        frame = checkpoint.read(session.recorder, identity)
        if "domain" not in changes or "sequence" not in frame.notes:
            self._identity = identity
            return frame
        session.start_again(first)
        text = "The meshes now end where the boundaries do, so the run starts again."
        tell(session.comm, session.progress, f"Note: {text}")
        return None

    def resumed_problem(
        self,
    ) -> tuple[DiscreteProblem, Adapter | None, checkpoint.Checkpoint] | None:
        """On the checkpoint's own mesh, if there is one still to take up."""
        if (frame := self._frame) is None:
            return None
        session, self._frame, adapter = self._session, None, None
        problem, mesh = session.problem, frame.notes.get("mesh")
        if mesh and problem.plan is not None:
            fields = {key: SizeField.from_lists(mesh[key]) for key in ("standing", "moving")}
            problem = problem.refined(replace(problem.plan, **fields))  # type: ignore[arg-type]
            adapter = Adapter(TailLevels(np.array(mesh["rates"]), frame.notes["end"]))
        session.follow(problem)
        session.evidence.quantities |= frame.notes.get("quantities", {})
        return problem, adapter, checkpoint.restore(session.recorder, frame)

    def watch(self, check: RunCheck, settling: Settling | None, adapter: Adapter | None) -> None:
        """Take the other observers whose memory must be saved."""
        self._check, self._settling, self._adapter = check, settling, adapter

    def observe(self, loop: TimeLoop) -> None:
        reason = self._stopper.reason()
        overdue = time.monotonic() - self._saved >= self._schedule.checkpoint
        if loop.is_finished or reason or loop.comm.bcast(overdue):
            self.save(loop)
        if reason and not loop.is_finished:
            raise Interrupted(
                f"stopped at t = {loop.t:.6g} by {reason}. Carry on with --resume; the "
                f"checkpoint is in {self._session.recorder.path}."
            )

    def note_state(self, loop: TimeLoop) -> None:
        session = self._session
        session.follow(loop.problem)
        session.state = (loop.t, loop.x)
        session.findings |= {"time": loop.t, "solver": loop.statistics()}
        if loop.problem.model.events:
            session.findings["events"] = loop.events.log
        if loop.events.stopped_by:
            session.findings["stopped_by"] = loop.events.stopped_by
        if self._settling is not None:
            session.findings["steady"] = self._settling.is_at_rest
        session.per_species["limited_mass"] = loop.limiter.added

    def save(self, loop: TimeLoop) -> None:
        """Write a checkpoint, and the summary that will stand if the job is killed."""
        session, plan = self._session, loop.problem.plan
        notes: dict[str, Any] = {
            "identity": self._identity,
            "solver": loop.memory(),
            "resolution": self._check.memory(),
        }
        if plan is not None:
            notes |= {"sequence": session.sequence, "end": loop.end}
            notes["quantities"] = session.evidence.quantities
        if plan is not None and self._adapter is not None:
            notes["mesh"] = {"standing": plan.standing.to_lists(), "moving": plan.moving.to_lists()}
            notes["mesh"] |= self._adapter.memory()
        checkpoint.save(
            session.recorder,
            loop.t,
            loop.x,
            notes,
            self._adapter.reference if self._adapter else None,
        )
        self.note_state(loop)
        session.summarise("interrupted")
        self._saved = time.monotonic()
