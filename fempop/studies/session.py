"""What every study does around its solver: build the problem, hold the folder, and report."""

import gc
import itertools
import os
import time
from collections.abc import Callable, Iterable
from typing import Any

from mpi4py import MPI

import dolfinx
from numpy.typing import NDArray
from petsc4py import PETSc

from fempop.arrays import Owned
from fempop.discretisation.discrete import DiscreteProblem
from fempop.domain.formats import features
from fempop.errors import InputError, SolverError, silenced
from fempop.problem import Problem, ProblemLike, discrete_of
from fempop.resolution.doubt import UNRESOLVED, Doubt, worst
from fempop.result import Result
from fempop.results.findings import Findings
from fempop.results.folder import Folder
from fempop.results.recorder import Recorder
from fempop.solvers.options import Options
from fempop.studies.convergence import estimate_errors
from fempop.studies.progress import tell
from fempop.studies.warn import warn

type Output = str | os.PathLike | None

_SESSIONS = itertools.count()
_COLLECT_EVERY = 25
"""Earlier results hold communicators, of which MPI has few, until they are collected."""


class Session:
    """Use it in a `with` block. Nothing is written, or removed, before `begin`."""

    def __init__(
        self,
        command: str,
        source: ProblemLike,
        output: Output,
        overwrite: bool,
        comm: MPI.Comm,
        progress: str,
    ) -> None:
        self.started, self.progress = time.monotonic(), progress
        self.comm = source.comm if isinstance(source, Problem) else comm
        self.folder = Folder(self.comm, output, replace=overwrite)
        self._public = source if isinstance(source, Problem) else Problem(source, comm=comm)
        self.problem = discrete_of(self._public)
        self.comm = self.folder.comm = self.problem.comm
        if next(_SESSIONS) % _COLLECT_EVERY == _COLLECT_EVERY - 1:
            gc.collect()
        PETSc.garbage_cleanup(self.comm)
        self.recorder = Recorder(self.problem, self.folder, command)
        self.options = options_for(self.problem)
        self.state: tuple[float, Owned] | None = None
        """The latest state, which the summary describes."""
        self.findings: Findings = {}
        """What the study adds to the summary, even if it then fails."""
        self.per_species: dict[str, NDArray] = {}
        self._told = 0
        self._begun = self._unresolved = False

    def __enter__(self) -> "Session":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: object) -> None:
        try:
            if isinstance(error, SolverError):
                if not self._begun:
                    self.begin()
                self.findings["error"] = str(error)
                self.summarise("failed")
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
            warn(self.comm, text)

    def warn_of_mesh(self, doubts: Iterable[Doubt]) -> None:
        """Warn of what the checks of resolution found."""
        table = self.problem.spec.table.table("domain")
        given = "mesh" in table or bool(table.get("refine", 0)) or bool(table.get("grading", False))
        if "file" in table:
            given |= not str(table.get("file")).lower().endswith((".geo", *features.SUFFIXES))
        for doubt in worst(doubts):
            self._unresolved |= doubt.error >= UNRESOLVED
            self.warn(doubt.text(refinable=given))

    def _tell(self) -> None:
        for text in self.recorder.notices[self._told :]:
            tell(self.comm, self.progress, f"Note: {text}")
        self._told = len(self.recorder.notices)

    def summarise(self, status: str) -> dict[str, Any]:
        self.recorder.flush()
        findings: Findings = {
            **self.findings,
            "seconds": self.comm.bcast(time.monotonic() - self.started),
        }
        return self.recorder.summarise(status, self.state, findings, self.per_species)

    def finish(self, again: Callable[..., Result] | None = None, **live: Any) -> Result:
        """`again` repeats the study on another problem, if errors are to be estimated."""
        if unused := self.options.unused():
            self.notice(f"PETSc did not use these options of solver.petsc: {', '.join(unused)}.")
        if self.state is not None:
            self.problem.latest = self.state
            live["functions"] = {name: _copy(f) for name, f in self._public.functions.items()}
        summary = self.summarise("ok")
        if again is not None:
            tell(self.comm, self.progress, "Solving again, more finely, to estimate the errors.")
            try:
                with silenced():
                    self.findings["convergence"] = estimate_errors(
                        self.problem, summary, again, self.progress, self.notice, self._unresolved
                    )
            except (SolverError, InputError) as error:
                self.warn(f"The errors are unknown, because the finer solve failed: {error}")
            if self._unresolved:
                self.warn(
                    "The errors are unknown: the mesh is so coarse that one twice as fine can be "
                    "wrong in the same way. Refine it as advised, and check again."
                )
            summary = self.summarise("ok")
        return Result(
            self.folder.path,
            summary,
            problem=self._public,
            folder=self.folder,
            comm=self.comm,
            **live,
        )


def _copy(function: dolfinx.fem.Function) -> dolfinx.fem.Function:
    copy = function.copy()
    copy.name = function.name
    return copy


def options_for(problem: DiscreteProblem) -> Options:
    return Options(problem.settings.petsc, problem.spec.table.table("solver").table("petsc"))


def check_resume(resume: bool, output: Output, overwrite: bool) -> None:
    if resume and (overwrite or output is None):
        raise InputError("resume: needs the folder to carry on in, and cannot overwrite it.")
