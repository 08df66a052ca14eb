"""What an experiment works with, and the record that it leaves."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import fempop
from fempop.errors import silenced
from fempop.result import Result, release
from fempop.scenario.scenario import Scenario

SCENARIOS = Path(__file__).parent / "scenarios"


class Lab:
    def __init__(self, quick: bool, comm: MPI.Comm = MPI.COMM_SELF, pictures: bool = True) -> None:
        self.quick, self._comm, self._draws = quick, comm, pictures
        self.checks: list[dict[str, Any]] = []
        self.claims: list[dict[str, Any]] = []
        self.pictures: list[str] = []
        self.warnings: list[str] = []
        self.cells = 0

    def scenario(self, name: str, changes: Mapping[str, Any] | None = None) -> Scenario:
        (path,) = SCENARIOS.glob(f"{name}*.toml")
        return Scenario.load(os.fspath(path)).set(changes or {})

    def solve(self, study: str, scenario: Scenario, **arguments: Any) -> Result:
        with silenced():
            result = getattr(fempop, study)(scenario, comm=self._comm, progress="none", **arguments)
        self.warnings += [text for text in result.summary["warnings"] if text not in self.warnings]
        release(result)
        self.cells = max(self.cells, result.summary["domain"]["cells"])
        return result

    def mesh(self, full: float, quick: float) -> tuple[float, float]:
        """The mesh size, and the factor by which errors of order 2 exceed the full mesh's."""
        return (quick, (quick / full) ** 2) if self.quick else (full, 1.0)

    def check(
        self,
        label: str,
        computed: float | str,
        reference: float | str,
        tolerance: float = 0,
        published: str = "",
        *,
        method: str,
    ) -> None:
        """Compare with a reference, found by one of `references.METHODS`. Text must be equal."""
        if isinstance(reference, str) or isinstance(computed, str):
            met = computed == reference
        else:
            met = bool(abs(computed - reference) <= tolerance)
        entry = {
            "computed": computed,
            "reference": reference,
            "method": method,
            "tolerance": tolerance,
            "published": published,
        }
        self.checks.append({"label": label, **entry, "met": met})

    def claim(self, text: str, holds: object, evidence: str, assumed: str = "") -> None:
        """Test something that the paper says. `assumed` is what it left for us to choose."""
        self.claims.append(
            {"text": text, "holds": bool(holds), "evidence": evidence, "assumed": assumed}
        )

    def draw(self, result: Result, *functions: str) -> None:
        from fempop.pictures.draw import embedded

        if self._draws:
            self.pictures += embedded(result, functions)

    @property
    def verdict(self) -> str:
        if not self.checks or not all(check["met"] for check in self.checks):
            return "MISSED"
        return (
            "reproduced"
            if all(claim["holds"] for claim in self.claims)
            else "differs from the paper"
        )


class Experiment(NamedTuple):
    name: str
    title: str
    work: Callable[[Lab], None]
    in_quick: bool = True


def means(result: Result, time: float | None = None) -> dict[str, float]:
    if time is None:
        return {name: entry["mean"] for name, entry in result.summary["species"].items()}
    return {name: float(h["mean"][h["time"] == time][0]) for name, h in result.history.items()}
