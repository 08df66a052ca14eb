"""Branches of steady states, and their bifurcations."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from fempop.analysis.branch import Branch, Station, critical_mode, side_headings
from fempop.analysis.corrector import Corrector, Point
from fempop.analysis.fold import FoldCurve
from fempop.analysis.stability import Analyser
from fempop.discretisation.problem import Problem
from fempop.errors import InputError, SolverError
from fempop.model.model import Average
from fempop.resolution.checks import StateCheck
from fempop.resolution.doubt import Doubt, worst
from fempop.results.result import Result
from fempop.studies.examine import check_bracket, check_request, parameter_key, state_at
from fempop.studies.progress import Progress
from fempop.studies.session import Output, Session, Subject

_CHECK_EVERY = 10
"""The mesh is checked at each event, at the end of a branch, and at one point in so many."""


def continuation(
    scenario: Subject,
    output: Output = None,
    *,
    parameter: str,
    to: float,
    at: str = "steady",
    switch: bool = True,
    fold: tuple[str, float, float] | None = None,
    overwrite: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
    progress: str = "auto",
) -> Result:
    """Follow a steady state, through folds, as `parameter` goes from its value `to` another.

    With `switch`, the branches that cross it are followed too. With `fold = (name, low, high)`,
    each fold is followed as that second parameter varies, and cusps are located.
    """
    with Session("continue", scenario, output, overwrite, comm, progress) as session:
        problem = session.problem
        check_request(problem, at)
        name = _constant(problem, parameter)
        first = problem.scenario._table.constants[name]
        if not math.isfinite(to) or to == first:
            raise InputError(f"to: must be a number other than {name}'s present value, {first:g}.")
        ends = {name: [to]}
        if fold is not None:
            second, (low, high) = _constant(problem, fold[0]), sorted(check_bracket(fold[1:]))
            if second == name or not low <= problem.scenario._table.constants[second] <= high:
                raise InputError(
                    "fold: needs another parameter, and a range that holds its present value."
                )
            ends[second], fold = [low, high], (second, low, high)
        # A copy, in which the parameters are plain numbers that can be changed in place.
        problem = problem._changed(
            {f"parameters.{n}": problem.scenario._table.constants[n] for n in ends}
        )
        x = state_at(problem, at, session.options)
        for changed, values in ends.items():
            _check_range(problem, changed, values, x)
        session.begin()
        method = problem._settings.preconditioner
        with (
            contextlib.closing(Analyser(problem._equations, session.options, method)) as analyser,
            Progress(session.comm, progress, "continue") as bar,
        ):
            diagram = _Diagram(session, problem, Corrector(analyser, x, name, abs(to - first)), bar)
            try:
                diagram.trace(x, first, to, switch, fold)
            finally:
                session.recorder.table("branch.csv", diagram.rows)
        session.warn_of_mesh(diagram.doubts)
        return session.finish()


def _constant(problem: Problem, parameter: str) -> str:
    table, _, name = parameter_key(problem.scenario, parameter).partition(".")
    if table != "parameters":
        raise InputError(
            f"parameter: {parameter} is not in [parameters]. Give it a name there, and use that; "
            "for a number that shapes the domain, use `threshold` or `sweep`."
        )
    return name


def _check_range(problem: Problem, name: str, values: Sequence[float], x: NDArray) -> None:
    model, table = problem._model, problem.scenario._table.table("parameters")
    if name in model.pinned:
        raise table.error(
            name, "makes a field local at its present value. Start from a value above 0."
        )
    widths = [f.kernel.uses() if isinstance(f, Average) else f.epsilon.names for f in model.fields]
    for value in values:
        if (
            problem.scenario.set({f"parameters.{name}": value})._geometry()
            != problem.scenario._geometry()
        ):
            raise table.error(
                name, "shapes the domain, which a branch cannot follow. Use `threshold` or `sweep`."
            )
        there = problem._changed({f"parameters.{name}": value})
        if there._equations.shape == x.shape:
            there._completed(0.0, x)
    if name not in model.uses().union(*widths):
        raise table.error(name, "is not in the equations, so no steady state depends on it.")


class _Diagram:
    def __init__(
        self, session: Session, problem: Problem, corrector: Corrector, bar: Progress
    ) -> None:
        self._session, self._problem, self._corrector, self._bar = session, problem, corrector, bar
        self._name = str(corrector.parameter)
        self.doubts: list[Doubt] = []
        self.rows: list[dict[str, Any]] = []
        session.findings |= {"parameter": self._name, "events": [], "branches": []}

    def trace(
        self,
        x: NDArray,
        first: float,
        to: float,
        switch: bool,
        fold: tuple[str, float, float] | None,
    ) -> None:
        corrector, span = self._corrector, self._corrector.span
        bounds = (min(first, to) / span, max(first, to) / span)
        start = corrector.correct(Point(x, first / span))
        if start is None:
            raise SolverError(
                "Newton's method finds no steady state near the one given. Start "
                "from `--at steady`."
            )
        events = self._follow(
            Branch(corrector, start, Point(0 * x, math.copysign(1, to - first)), bounds)
        )
        for station in [
            event for event in events if event.event == "branch" and event.tangent and switch
        ]:
            for heading in side_headings(corrector, station):
                events += self._follow(
                    Branch(corrector, station.point, heading, bounds, leaves=True), station
                )
        if fold is not None:
            self._follow_folds(
                [event for event in events if event.event == "fold"], sorted([first, to]), fold
            )

    def _follow(self, branch: Branch, origin: Station | None = None) -> list[Station]:
        findings, events, count = self._session.findings, [], 0
        number, doubts = len(findings["branches"]), []
        try:
            for station in branch:
                if origin is not None and count == 0:  # so that it is drawn from where it starts
                    self._record(number, 0, origin._replace(event=None))
                    count += 1
                row = self._record(number, count, station)
                count += 1
                if doubt := station.stability.doubt_about_signs():
                    doubts.append((row[self._name], doubt))
                if station.event or count % _CHECK_EVERY == 2:
                    self._question_mesh(station)
                if station.event:
                    events.append(station)
                    event = {
                        "kind": station.event,
                        "value": row[self._name],
                        "branch": number,
                        "state": row["state"],
                    }
                    if station.event == "hopf":
                        event["frequency"] = abs(station.stability.values[station.crossing].imag)
                    findings["events"].append(event)
        except SolverError as error:
            branch.stopped, branch.stalled = str(error).rstrip("."), True
        if count:
            self._question_mesh(station)
            findings["branches"].append(
                {"branch": number, "points": count, "stopped": branch.stopped}
            )
        if branch.stalled:
            place = (
                f" at {self._name} = {self.rows[-1][self._name]:.6g}" if count else " at its start"
            )
            self._session.warn(
                f"Branch {number} stalled{place}: {branch.stopped}. What lies beyond is missing. "
                "Start again from the other end of the range."
            )
        for point in branch.jumps:
            self._session.warn(
                f"On branch {number}, growth jumps at {self._name} = "
                f"{point.p * self._corrector.span:.6g} without passing through zero, so no event "
                "is listed there. If the model has a switch at that value, smooth it."
            )
        if branch.uncounted:
            low, high = (end(branch.uncounted) * self._corrector.span for end in (min, max))
            self._session.warn(
                f"On branch {number}, too many modes are unstable to be counted from {self._name} "
                f"= {low:.6g} to {high:.6g}, so events there are missing. Use a smaller domain."
            )
        if doubts:
            self._session.warn(
                f"On branch {number}, stability is in doubt at {len(doubts)} of {count} points. "
                f"At {self._name} = {doubts[0][0]:.6g}: {doubts[0][1]}"
            )
        return events

    def _question_mesh(self, station: Station) -> None:
        self._corrector.place(station.point.p)
        check, found = StateCheck(self._problem._equations, station.point.x), station.stability
        doubts = check.doubts()
        if station.event:
            doubts += check.of_eigenvalue(found.eigenvalues[station.crossing], "the event there")
        where = f"At {self._name} = {station.point.p * self._corrector.span:.6g}: "
        self.doubts += [doubt._replace(finding=where + doubt.finding) for doubt in worst(doubts)]

    def _record(self, branch: int, number: int, station: Station) -> dict[str, Any]:
        value, found = station.point.p * self._corrector.span, station.stability
        self._corrector.place(station.point.p)
        state, measures = self._store(f"{branch}-{number:04d}", station.point.x)
        row = {
            "branch": branch,
            self._name: value,
            "stable": int(found.unstable_count == 0),
            "unstable_modes": found.unstable_count,
            "growth": found.leading.real,
            "frequency": abs(found.leading.imag),
            **measures,
            "event": station.event or "",
            "state": state,
        }
        self.rows.append(row)
        if len(self.rows) % 10 == 0:
            self._session.recorder.table("branch.csv", self.rows)
        self._bar.update(len(self.rows), f"branch {branch}, {self._name} = {value:.6g}")
        return row

    def _store(self, label: str, x: NDArray) -> tuple[str, dict[str, float]]:
        """Write a state; give its file, and the numbers that describe it."""
        recorder, equations = self._session.recorder, self._problem._equations
        x = x.copy()
        if equations.space.degree == 1:
            x[: equations.species_count] = x[: equations.species_count].clip(0)  # round-off
        values = self._problem._outputs(0.0, x)
        recorder.writer.write(recorder.path / f"states/{label}.vtu", 0.0, values)
        species = {name: values[name] for name in equations.names[: equations.species_count]}
        measures: dict[str, float] = {}
        for name, entry in recorder.statistics.describe(species).items():
            measures |= {f"{name}:{key}": entry[key] for key in ("total", "mean", "min", "max")}
            measures |= {
                f"{name}:probe:{key}": value for key, value in entry.get("probes", {}).items()
            }
            measures |= {
                f"{name}:patch:{n}": value for n, value in enumerate(entry.get("patches", ())[:20])
            }
        return f"states/{label}.vtu", measures

    def _follow_folds(
        self, folds: list[Station], ends: list[float], fold: tuple[str, float, float]
    ) -> None:
        corrector, findings, (second, low, high) = self._corrector, self._session.findings, fold
        start, span = self._problem.scenario._table.constants[second], corrector.span
        # The first parameter may go beyond its range, but keeps its sign.
        lowest = max(ends[0] - span, 0) if ends[0] >= 0 else ends[0] - span
        box = np.array([[lowest, ends[1] + span], [low, high]])
        findings |= {"second_parameter": second, "fold_curves": [], "cusps": []}
        if not folds:
            self._session.notice("There is no fold to follow.")
        for station in folds:
            points: list[list[float]] = []
            reasons = []
            for side in (-1, 1):
                curve = FoldCurve(
                    corrector,
                    station.point,
                    critical_mode(corrector, station),
                    second,
                    box,
                    start,
                    side,
                )
                points.reverse()
                for point in curve:
                    points.append([point.p, point.q])
                    self._bar.update(len(points), f"fold, {second} = {point.q:.6g}")
                    known = [list(cusp.values()) for cusp in findings["cusps"]]
                    if point.is_cusp and not any(
                        np.allclose(points[-1], c, rtol=1e-4) for c in known
                    ):
                        findings["cusps"].append({self._name: point.p, second: point.q})
                        self._store(f"cusp-{len(known)}", point.x)
                reasons.append(curve.stopped)
            findings["fold_curves"].append({"points": points, "stopped": reasons})
        rows = [
            {"curve": n, self._name: p, second: q}
            for n, curve in enumerate(findings["fold_curves"])
            for p, q in curve["points"]
        ]
        self._session.recorder.table("folds.csv", rows)
