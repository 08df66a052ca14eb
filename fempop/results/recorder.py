"""Keeps a folder's history, frames and summary up to date as a solver works."""

import functools
import importlib.metadata
import os
import platform
import time
from collections.abc import Mapping, Sequence
from typing import Any

import dolfinx
import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from fempop.arrays import Owned
from fempop.discretisation.discrete import DiscreteProblem
from fempop.parallel import on_root, together
from fempop.results import arrival
from fempop.results.arrival import Arrival
from fempop.results.findings import Findings
from fempop.results.folder import Folder
from fempop.results.outlines import write_outlines
from fempop.results.statistics import Statistics, with_values
from fempop.results.writer import FrameWriter
from fempop.scenario.table import Table
from fempop.storage.files import write_csv, write_json, write_text, writing
from fempop.storage.frames import frame_name, write_index
from fempop.storage.reader import FORMAT
from fempop.version import VERSION


class Recorder:
    def __init__(self, problem: DiscreteProblem, folder: Folder, command: str) -> None:
        self.path, self.comm = folder.path, problem.comm
        self._prepare(problem)
        # Only a run has a time at which a species arrives.
        levels = problem.spec.table.table("arrival") if command == "run" else Table({})
        self.arrival = Arrival(problem, levels)
        self.times: list[float] = []
        self.notices = list(problem.notices)
        self.warnings: list[str] = []
        self._species = problem.equations.names[: problem.equations.species_count]
        self._heading = {"command": command, "name": problem.spec.name}
        self._lines: list[str] = []
        self._keeps_history = False
        self._flushed = time.monotonic()

    def _prepare(self, problem: DiscreteProblem) -> None:
        self.problem, self.writer = problem, FrameWriter(problem.space)
        self.statistics = Statistics(problem.space, problem.spec.table.table("probes"))

    def move_to(self, problem: DiscreteProblem) -> None:
        """Record this problem's states from now on. Each frame holds its own mesh."""
        if problem is not self.problem:
            self.writer.close()
            self._prepare(problem)
            self.arrival.move_to(problem)

    def begin(self, times: list[float] | None = None, history_size: int = 0) -> None:
        """Start the files; or go back to the `times` and the history that a checkpoint knew."""
        self.times = list(times or [])
        self._keeps_history = history_size > 0
        write_outlines(self.problem.space, self.path)
        with together(self.comm), writing(self.path):
            if self.comm.rank == 0:
                used = ", ".join(f"{name} {version}" for name, version in versions().items())
                text = f"# As resolved by {used}.\n{self.problem.spec.to_toml()}"
                write_text(self.path / "resolved.toml", text)
                if times is not None:
                    write_index(self.path, self.times)
                    os.truncate(self.path / "history.csv", history_size)
                    for stale in sorted(self.path.glob("fields/[0-9]*.vtu"))[len(times) :]:
                        stale.unlink()

    def step(self, number: int, t: float, x: Owned) -> None:
        table = self.statistics.table(x[: len(self._species)])
        columns = self.statistics.columns
        if self.arrival.levels:
            self.arrival.observe(t, x)
            table, columns = (
                np.column_stack([table, self.arrival.occupied(x)]),
                [*columns, "occupied"],
            )
        if self.comm.rank == 0:
            if not self._keeps_history:
                self._lines.append(",".join(["step", "time", "species", *columns]))
                self._keeps_history = True
            for name, row in zip(self._species, table.tolist(), strict=True):
                self._lines.append(",".join([str(number), repr(float(t)), name, *map(repr, row)]))

    def frame(self, t: float, x: Owned) -> None:
        path = self.path / frame_name(len(self.times))
        self.writer.write(path, t, self.problem.outputs(t, x))
        self.times.append(t)
        # The index is written whole, so with very many frames it is not written for each.
        if len(self.times) < 200 or self.comm.bcast(time.monotonic() > self._flushed + 2):
            self.flush()

    def table(self, name: str, rows: Sequence[Mapping[str, Any]]) -> None:
        on_root(self.comm, lambda: write_csv(self.path / name, rows))

    def flush(self, durable: bool = False) -> int:
        """Write what is pending, and return the size of the history."""
        size, path = 0, self.path / "history.csv"
        with together(self.comm), writing(path):
            if self.comm.rank == 0:
                if self._keeps_history:
                    with open(path, "ab") as file:
                        lines, self._lines = self._lines, []
                        file.write("".join(f"{line}\n" for line in lines).encode())
                        file.flush()
                        size = file.tell()
                        if durable:
                            os.fsync(file.fileno())
                if self.times:
                    write_index(self.path, self.times)
        self._flushed = time.monotonic()
        return self.comm.bcast(size)

    def describe(
        self, state: tuple[float, Owned] | None, per_species: Mapping[str, NDArray] | None
    ) -> dict[str, Any]:
        """The summary's `species` and `fields`."""
        if state is None:
            return {}
        fields = self.statistics.describe(self.problem.outputs(*state))
        species = {name: fields.pop(name) for name in self._species}
        for key, values in (per_species or {}).items():
            for name, value in zip(self._species, values, strict=True):
                species[name][key] = float(value)
        for name, size in zip(self._species, self.arrival.occupied(state[1]), strict=True):
            if name in self.arrival.levels:
                species[name]["occupied"] = float(size)
        return {"species": species, "fields": with_values(fields, self.problem.model)}

    def summarise(
        self,
        status: str,
        state: tuple[float, NDArray] | None,
        findings: Findings,
        per_species: Mapping[str, NDArray] | None = None,
    ) -> dict[str, Any]:
        summary: dict[str, Any] = {"format": FORMAT, "status": status, **self._heading, **findings}
        summary["domain"] = self.statistics.domain()
        if self.problem.adaptive is not None:
            summary["domain"]["adaptive"] = True
        if signed := [species.name for species in self.problem.model.species if species.is_signed]:
            summary["signed"] = signed
        summary |= self.describe(state, per_species)
        if state is not None and self.arrival.levels:
            self.arrival.write(self.writer, self.path / arrival.NAME, state[0])
            summary["arrival"] = self.arrival.levels
        summary |= {"notices": self.notices, "warnings": self.warnings}
        summary |= {"ranks": findings.get("ranks", self.comm.size), "versions": versions()}
        with together(self.comm):
            if self.comm.rank == 0:
                write_json(self.path / "summary.json", summary)
        return summary


def versions() -> dict[str, str]:
    return {
        "fempop": VERSION,
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "gmsh": _gmsh_version(),
        "python": platform.python_version(),
    }


@functools.cache
def _gmsh_version() -> str:
    try:
        return importlib.metadata.version("gmsh")
    except importlib.metadata.PackageNotFoundError:
        return "unknown"
