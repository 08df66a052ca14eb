"""Branches of steady states, and their bifurcations."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from fempop.analysis.branch import Branch, BranchState, critical_mode, side_headings
from fempop.analysis.corrector import Corrector, Point
from fempop.analysis.fold import FoldCurve
from fempop.analysis.stability import Analyser
from fempop.arrays import Owned
from fempop.discretisation.discrete import DiscreteProblem
from fempop.errors import InputError, SolverError
from fempop.problem import ProblemLike
from fempop.resolution.checks import StateCheck
from fempop.resolution.doubt import Doubt, worst
from fempop.result import Result
from fempop.results.findings import Event
from fempop.studies.examine import check_bracket, check_request, parameter_key, state_at
from fempop.studies.progress import Progress
from fempop.studies.session import Output, Session

_CHECK_EVERY = 10
"""The mesh is checked at each event, at the end of a branch, and at one point in so many."""


def continuation(
    scenario: ProblemLike,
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
    """Follow a steady state as a parameter changes, and find its bifurcations.

    Parameters
    ----------
    scenario : Scenario, Problem, str or path
        What to solve, or the file that describes it.
    output : str or path, optional
        The result folder. By default it is a temporary one, which lasts as long as the result.
    parameter : str
        The parameter to vary. It starts from its value in the scenario.
    to : float
        Its last value.
    at : {'steady', 'initial', 'zero'}
        The state to examine: the steady state that the initial data lead to, the initial data
        themselves, or empty land.
    switch : bool
        Whether to follow the branches that cross this one too.
    fold : (str, float, float), optional
        A second parameter with its lowest and highest values. Each fold is then followed as that
        varies, and cusps are located.
    overwrite : bool
        Whether to replace earlier results in the folder.
    comm : mpi4py.MPI.Comm
        The ranks that share the work. All of them must make this call.
    progress : {'auto', 'bar', 'lines', 'none'}
        How to show progress.

    Returns
    -------
    Result
        Its summary lists the `events`, and its `table` has a row for each point on a branch.

    Examples
    --------
    A population with logistic growth collapses when the harvest h passes 1/4.

    >>> import fempop
    >>> scenario = fempop.Scenario(
    ...     domain={"shape": "patches", "count": 1},
    ...     parameters={"h": 0.1},
    ...     species={"u": {"reaction": "u*(1 - u) - h"}},
    ...     initial={"u": 1},
    ... )
    >>> (event,) = fempop.continuation(scenario, parameter="h", to=0.3).summary["events"]
    >>> event["kind"], round(event["value"], 4)
    ('fold', 0.25)
    """
    with Session("continue", scenario, output, overwrite, comm, progress) as session:
        problem = session.problem
        check_request(problem, at)
        name = _constant(problem, parameter)
        first = problem.spec.table.constants[name]
        if not math.isfinite(to) or to == first:
            raise InputError(f"to: must be a number other than {name}'s present value, {first:g}.")
        ends = {name: [to]}
        if fold is not None:
            second, (low, high) = _constant(problem, fold[0]), sorted(check_bracket(fold[1:]))
            if second == name or not low <= problem.spec.table.constants[second] <= high:
                raise InputError(
                    "fold: needs another parameter, and a range that holds its present value."
                )
            ends[second], fold = [low, high], (second, low, high)
        # A copy, in which the parameters are plain numbers that can be changed in place.
        problem = problem.changed(
            {f"parameters.{n}": problem.spec.table.constants[n] for n in ends}
        )
        _, x = state_at(session, problem, at)
        for changed, values in ends.items():
            _check_range(problem, changed, values, x)
        session.begin()
        with (
            contextlib.closing(Analyser(problem, session.options)) as analyser,
            Progress(session.comm, progress, "continue") as bar,
        ):
            diagram = _Diagram(session, problem, Corrector(analyser, x, name, abs(to - first)), bar)
            try:
                diagram.trace(x, first, to, switch, fold)
            finally:
                session.recorder.table("branch.csv", diagram.rows)
        session.warn_of_mesh(diagram.doubts)
        return session.finish()


def _constant(problem: DiscreteProblem, parameter: str) -> str:
    table, _, name = parameter_key(problem.spec, parameter).partition(".")
    if table != "parameters":
        raise InputError(
            f"parameter: {parameter} is not in [parameters]. Give it a name there, and use that; "
            "for a number that shapes the domain, use `threshold` or `sweep`."
        )
    return name


def _check_range(problem: DiscreteProblem, name: str, values: Sequence[float], x: Owned) -> None:
    model, table = problem.model, problem.spec.table.table("parameters")
    problem.require_settable(name)
    for value in values:
        there = problem.changed({f"parameters.{name}": value})
        if there.equations.shape == x.shape:
            there.completed(0.0, x)
    if name not in model.uses().union(*(field.parameters() for field in model.fields)):
        raise table.error(name, "is not in the equations, so no steady state depends on it.")


class _Diagram:
    def __init__(
        self, session: Session, problem: DiscreteProblem, corrector: Corrector, bar: Progress
    ) -> None:
        self._session, self._problem, self._corrector, self._bar = session, problem, corrector, bar
        self._name = str(corrector.parameter)
        self.doubts: list[Doubt] = []
        self.rows: list[dict[str, Any]] = []
        self._events: list[Event] = []
        session.findings |= {"parameter": self._name, "events": self._events, "branches": []}

    def trace(
        self,
        x: Owned,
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
        for state in [
            event for event in events if event.event == "branch" and event.tangent and switch
        ]:
            for heading in side_headings(corrector, state):
                events += self._follow(
                    Branch(corrector, state.point, heading, bounds, leaves=True), state
                )
        if fold is not None:
            self._follow_folds(
                [event for event in events if event.event == "fold"], sorted([first, to]), fold
            )

    def _follow(self, branch: Branch, origin: BranchState | None = None) -> list[BranchState]:
        findings, events, count = self._session.findings, [], 0
        number, doubts = len(findings["branches"]), []
        try:
            for state in branch:
                if origin is not None and count == 0:  # so that it is drawn from where it starts
                    self._record(number, 0, origin._replace(event=None))
                    count += 1
                row = self._record(number, count, state)
                count += 1
                if doubt := state.stability.doubt_about_signs():
                    doubts.append((row[self._name], doubt))
                if state.event or count % _CHECK_EVERY == 2:
                    self._question_mesh(state)
                if state.event:
                    events.append(state)
                    event: Event = {
                        "kind": state.event,
                        "value": row[self._name],
                        "branch": number,
                        "state": row["state"],
                    }
                    if state.event == "hopf":
                        event["frequency"] = abs(state.stability.values[state.crossing].imag)
                    self._events.append(event)
        except SolverError as error:
            branch.stopped, branch.stalled = str(error).rstrip("."), True
        if count:
            self._question_mesh(state)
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

    def _question_mesh(self, state: BranchState) -> None:
        self._corrector.place(state.point.p)
        check, found = StateCheck(self._problem.equations, state.point.x), state.stability
        doubts = check.doubts()
        if state.event:
            doubts += check.of_eigenvalue(found.eigenvalues[state.crossing], "the event there")
        where = f"At {self._name} = {state.point.p * self._corrector.span:.6g}: "
        self.doubts += [doubt._replace(finding=where + doubt.finding) for doubt in worst(doubts)]

    def _record(self, branch: int, number: int, state: BranchState) -> dict[str, Any]:
        value, found = state.point.p * self._corrector.span, state.stability
        self._corrector.place(state.point.p)
        path, measures = self._store(f"{branch}-{number:04d}", state.point.x)
        row = {
            "branch": branch,
            self._name: value,
            "stable": int(found.unstable_count == 0),
            "unstable_modes": found.unstable_count,
            "growth": found.leading.real,
            "frequency": abs(found.leading.imag),
            **measures,
            "event": state.event or "",
            "state": path,
        }
        self.rows.append(row)
        if len(self.rows) % 10 == 0:
            self._session.recorder.table("branch.csv", self.rows)
        self._bar.update(len(self.rows), f"branch {branch}, {self._name} = {value:.6g}")
        return row

    def _store(self, label: str, x: Owned) -> tuple[str, dict[str, float]]:
        """Write a state; give its file, and the numbers that describe it."""
        recorder, equations = self._session.recorder, self._problem.equations
        x = x.copy()
        if equations.space.degree == 1:
            x[: len(equations.least)] = x[: len(equations.least)].clip(equations.least)  # round-off
        values = self._problem.outputs(0.0, x)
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
        self, folds: list[BranchState], ends: list[float], fold: tuple[str, float, float]
    ) -> None:
        corrector, findings, (second, low, high) = self._corrector, self._session.findings, fold
        start, span = self._problem.equations.environment.constants[second], corrector.span
        # The first parameter may go beyond its range, but keeps its sign.
        lowest = max(ends[0] - span, 0) if ends[0] >= 0 else ends[0] - span
        box = np.array([[lowest, ends[1] + span], [low, high]])
        findings |= {"second_parameter": second, "fold_curves": [], "cusps": []}
        if not folds:
            self._session.notice("There is no fold to follow.")
        for state in folds:
            points: list[list[float]] = []
            reasons = []
            for side in (-1, 1):
                curve = FoldCurve(
                    corrector,
                    state.point,
                    critical_mode(corrector, state),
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
