"""What every study does around its solver: build the problem, hold the folder, and report."""

import gc
import itertools
import os
import time
from collections.abc import Callable, Iterable
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from fempop.arrays import Owned
from fempop.discretisation.discrete import DiscreteProblem
from fempop.discretisation.plan import FIRST_SCALE, MeshPlan
from fempop.domain.build import is_meshed_here
from fempop.domain.domain import Domain
from fempop.domain.formats import features
from fempop.errors import InputError, SolverError, silenced
from fempop.parallel import together
from fempop.problem import Problem, ProblemLike, as_problem, discrete_of, given_domain
from fempop.resolution.warning import UNRESOLVED, MeshWarning, worst
from fempop.result import Result
from fempop.results.findings import Findings
from fempop.results.folder import Folder
from fempop.results.recorder import Recorder
from fempop.scenario.scenario import specification_of
from fempop.scenario.specification import Specification
from fempop.solvers.options import Options
from fempop.solvers.stepping.loop import TimeLoop
from fempop.studies.common.progress import tell
from fempop.studies.common.warn import warn
from fempop.studies.verification.closing import closing_warnings, quadrature_warnings, unmeasured
from fempop.studies.verification.convergence import estimate_errors
from fempop.studies.verification.evidence import Evidence

type Output = str | os.PathLike | None

ACCURATE = ("run", "steady", "stability", "threshold", "cycle")
"""The studies that can be asked for an accuracy."""
_SESSIONS = itertools.count()
_COLLECT_EVERY = 25
"""Earlier results hold communicators, of which MPI has few, until they are collected."""


class Session:
    """Use it in a `with` block. Nothing is written, or removed, before `begin`."""

    def __init__(
        self,
        command: str,
        source: ProblemLike | DiscreteProblem,
        output: Output,
        overwrite: bool,
        comm: MPI.Comm,
        progress: str,
        accuracy: float | None = None,
        makes_meshes: bool = False,
    ) -> None:
        """A study that `makes_meshes` sees to its own accuracy."""
        self.started, self.progress, self.command = time.monotonic(), progress, command
        self.comm = source.comm if isinstance(source, Problem | DiscreteProblem) else comm
        self.folder = Folder(self.comm, output, replace=overwrite)
        self._public = source if isinstance(source, Problem) else None
        self.given_domain = given_domain(source) if isinstance(source, Problem) else None
        problem = _discretised(source, comm, accuracy, command in ACCURATE and not makes_meshes)
        table = problem.spec.table.table("domain")
        self.chooses_mesh = self._public is None and is_meshed_here(table)
        """Whether a mesh that proves too coarse may be replaced."""
        self.chooses_mesh &= "mesh_size" not in table and not table.get("refine", 0)
        self.comm = self.folder.comm = problem.comm
        if next(_SESSIONS) % _COLLECT_EVERY == _COLLECT_EVERY - 1:
            gc.collect()
        PETSc.garbage_cleanup(self.comm)
        self.options = options_for(problem)
        self.sequence: dict[str, Any] = {}
        """How far a search for an accuracy has come."""
        self.tail_rates = np.zeros(problem.equations.species_count)
        self._told: set[str] = set()
        self._makes_meshes = makes_meshes
        self._begun = self._is_holding = False
        self._prepare(problem)
        if problem.settings.accuracy is not None and command not in ACCURATE and not makes_meshes:
            self.recorder.notices.append(f"`{command}` does not use solver.accuracy.")

    def _prepare(self, problem: DiscreteProblem) -> None:
        self.problem, self.recorder = problem, Recorder(problem, self.folder, self.command)
        self.state: tuple[float, Owned] | None = None
        """The latest state, which the summary describes."""
        self.findings: Findings = {}
        """What the study adds to the summary, even if it then fails."""
        self.per_species: dict[str, NDArray] = {}
        self.evidence = Evidence()
        self.loop: TimeLoop | None = None
        self.snes: PETSc.SNES | None = None
        """The solvers that the result keeps."""

    def start_again(self, problem: DiscreteProblem) -> None:
        """Forget what was found, to solve on another mesh."""
        self.recorder.writer.close()
        self.free_solvers()
        self._begun = False
        self._prepare(problem)

    def free_solvers(self) -> None:
        if self.snes is not None:
            self.snes.destroy()
        if self.loop is not None:
            self.loop.close()
        self.loop = self.snes = None

    def follow(self, problem: DiscreteProblem) -> None:
        """Take up the mesh to which a study has adapted."""
        if problem.plan is not None:
            self.move_to(problem)

    def move_to(self, problem: DiscreteProblem) -> None:
        """Describe this problem's states from now on."""
        self.evidence.note_inputs(self.problem)
        self.problem = problem
        self.recorder.move_to(problem)

    def hold_messages(self) -> None:
        """Keep notices and warnings until the end, since a later solve may take this one's
        place."""
        self._is_holding = True

    def __enter__(self) -> "Session":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: object) -> None:
        try:
            if isinstance(error, SolverError):
                if not self._begun:
                    self.begin()
                self.findings["error"] = str(error)
                self.summarise("failed")
                self._release_messages()
        finally:
            self.options.close()
            self.recorder.writer.close()
            self.folder.release()

    def begin(self) -> None:
        self.folder.claim()
        self.folder.clear()
        self.recorder.begin()
        self.resume()

    def resume(self) -> None:
        self._begun = True
        self._tell()
        for text in self.problem.warnings:
            self.warn(text)

    def notice(self, text: str) -> None:
        if text not in self.recorder.notices:
            self.recorder.notices.append(text)
        self._tell()

    def warn(self, text: str) -> None:
        """Say something that puts the answer in doubt. Every rank must say the same."""
        if text not in self.recorder.warnings:
            self.recorder.warnings.append(text)
        self._tell()

    def warn_of_mesh(self, warnings: Iterable[MeshWarning]) -> None:
        """Warn of what the checks of resolution found, unless the errors are being measured."""
        warnings = worst(warnings)
        self.evidence.warnings += warnings
        self.evidence.is_checked = True
        if self._makes_meshes:
            warnings = unmeasured(warnings, self.problem, UNRESOLVED)
        table = self.problem.spec.table.table("domain")
        given = "mesh" in table or bool(table.get("refine", 0)) or bool(table.get("grading", False))
        if "file" in table:
            given |= not str(table.get("file")).lower().endswith((".geo", *features.SUFFIXES))
        for warning in warnings if self.problem.plan is None else ():
            self.warn(warning.text(refinable=given, can_ask=self.command in ACCURATE))

    def verify(self) -> None:
        """Make the checks that no study can skip. `finish` does, if nothing has before."""
        evidence, problem = self.evidence, self.problem
        if evidence.is_verified:
            return
        for text in problem.warnings:  # as of the slices of a map that were read on the way
            self.warn(text)
        for text in quadrature_warnings(problem):
            self.warn(text)
        unchecked = None if evidence.is_checked or self.state is None else self.state[1]
        found = closing_warnings(problem, unchecked)
        self.warn_of_mesh(found)
        evidence.note_inputs(problem, [each.error for each in found if each.kind == "outline"])
        evidence.is_verified = True

    def _tell(self) -> None:
        if self._is_holding:
            return
        for text in [*self.recorder.notices, *self.recorder.warnings]:
            if text in self._told:
                continue
            self._told.add(text)
            if text in self.recorder.warnings:
                warn(self.comm, text)
            else:
                tell(self.comm, self.progress, f"Note: {text}")

    def _release_messages(self) -> None:
        self._is_holding = False
        self._tell()

    def describe(self) -> dict[str, Any]:
        """The findings and the numbers that describe the state, with nothing written."""
        return {**self.findings, **self.recorder.describe(self.state, self.per_species)}

    def summarise(self, status: str) -> dict[str, Any]:
        self.recorder.flush()
        seconds = self.comm.bcast(time.monotonic() - self.started)
        findings: Findings = {**self.findings, "seconds": seconds}
        return self.recorder.summarise(status, self.state, findings, self.per_species)

    def finish(self, again: Callable[..., Result] | None = None) -> Result:
        """`again` repeats the study on another problem, if errors are to be estimated."""
        self.verify()
        if unused := self.options.unused():
            self.notice(f"PETSc did not use these options of solver.petsc: {', '.join(unused)}.")
        public, functions = self._public, None
        if public is None or discrete_of(public) is not self.problem:
            public = as_problem(self.problem)
        if self.state is not None:
            self.problem.latest = self.state
            functions = {name: _copy(function) for name, function in public.functions.items()}
        summary = self.summarise("ok")
        self._release_messages()
        if again is not None and self.problem.plan is None:
            self._check_convergence(summary, again)
            summary = self.summarise("ok")
        return Result(
            self.folder.path,
            summary,
            problem=public,
            functions=functions,
            ts=self.loop and self.loop.stepper.method.ts,
            snes=self.snes,
            solver=self.loop,
            comm=self.comm,
            folder=self.folder,
        )

    def _check_convergence(self, summary: dict[str, Any], again: Callable[..., Result]) -> None:
        tell(self.comm, self.progress, "Solving again, more finely, to estimate the errors.")
        unresolved = any(warning.error >= UNRESOLVED for warning in self.evidence.warnings)
        try:
            with silenced():
                self.findings["convergence"] = estimate_errors(
                    self.problem,
                    summary,
                    again,
                    self.progress,
                    self.notice,
                    unresolved,
                    self.evidence.floor,
                )
        except (SolverError, InputError) as error:
            self.warn(f"The errors are unknown, because the finer solve failed: {error}")
        if unresolved:
            self.warn(
                "The errors are unknown: the mesh is so coarse that one twice as fine can be "
                "wrong in the same way. Refine it as advised, and check again."
            )


def _discretised(
    source: ProblemLike | DiscreteProblem, comm: MPI.Comm, accuracy: float | None, is_accurate: bool
) -> DiscreteProblem:
    changes = {} if accuracy is None else {"solver.accuracy": accuracy}
    if isinstance(source, Problem | DiscreteProblem):
        problem = discrete_of(source) if isinstance(source, Problem) else source
        return problem.changed(changes) if changes else problem
    with together(comm):
        spec = specification_of(source).changed(changes)
    return first_problem(spec, comm) if is_accurate else DiscreteProblem(spec, comm)


def first_problem(
    spec: Specification, comm: MPI.Comm, domain: Domain | None = None
) -> DiscreteProblem:
    """With an accuracy, the scenario's own mesh is never used, so the coarsest is made instead."""
    is_asked = spec.get("solver.accuracy") is not None
    plan = (
        MeshPlan(FIRST_SCALE) if is_asked and is_meshed_here(spec.table.table("domain")) else None
    )
    return DiscreteProblem(spec, comm, domain=domain, plan=plan)


def _copy(function: dolfinx.fem.Function) -> dolfinx.fem.Function:
    copy = function.copy()
    copy.name = function.name
    return copy


def options_for(problem: DiscreteProblem) -> Options:
    return Options(problem.settings.petsc, problem.spec.table.table("solver").table("petsc"))


def check_resume(resume: bool, output: Output, overwrite: bool) -> None:
    if resume and (overwrite or output is None):
        raise InputError("resume: needs the folder to carry on in, and cannot overwrite it.")
