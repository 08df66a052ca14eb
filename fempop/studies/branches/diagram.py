"""Builds a bifurcation diagram, branch by branch."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fempop.analysis.branches.branch import Branch, BranchState
from fempop.analysis.branches.corrector import Corrector, Point
from fempop.analysis.branches.fold import FoldCurve
from fempop.analysis.branches.switching import Junction, critical_modes, side_headings
from fempop.arrays import Owned
from fempop.errors import SolverError
from fempop.resolution.checks import StateCheck
from fempop.resolution.warning import MeshWarning, worst
from fempop.results.findings import Bifurcation
from fempop.solvers.eigen.spectrum import Eigenvalue
from fempop.studies.common.progress import Progress
from fempop.studies.common.session import Session
from fempop.studies.common.stored import store_state

_CHECK_EVERY = 10
"""The mesh is checked at each event, at the end of a branch, and at one point in so many."""


class Diagram:
    def __init__(
        self,
        session: Session,
        corrector: Corrector,
        ends: tuple[float, float],
        max_step: float | None,
        bar: Progress,
        more: Callable[[Owned], dict[str, float]] | None = None,
    ) -> None:
        """`more` gives further columns for each state."""
        self._session, self._corrector, self._bar, self._more = session, corrector, bar, more
        self._problem, self._name = corrector.analyser.problem, str(corrector.parameter)
        self._ends = ends
        self.bounds = (min(ends) / corrector.span, max(ends) / corrector.span)
        self.max_step = max_step and max_step / corrector.span
        self.warnings: list[MeshWarning] = []
        self.rows: list[dict[str, Any]] = []
        self.events: list[Bifurcation] = []
        self.found: list[tuple[BranchState, Bifurcation]] = []
        """The folds and the Hopf points, with their entries among the events."""
        self._junctions: list[Junction] = []
        session.findings |= {"parameter": self._name, "events": self.events, "branches": []}

    def trace(self, x: Owned, depth: int) -> None:
        """Follow a state, and the branches that so many switches lead to."""
        corrector, (first, last) = self._corrector, self._ends
        start = corrector.correct(Point(x, first / corrector.span))
        if start is None:
            raise SolverError(
                "Newton's method finds no steady state near the one given. Start "
                "from `--at steady`."
            )
        heading = Point(0 * x, np.sign(last - first))
        self._follow(start, heading, None)
        for junction in self._junctions:  # which grows on the way
            if junction.depth > depth:
                continue
            state, headings = junction.state, side_headings(corrector, junction.state)
            for heading in headings:
                if junction.take(corrector, heading):
                    self._follow(state.point, heading, junction)
            if not headings:
                self._session.warn(
                    f"No branch could be found that leaves the branch point at {self._name} = "
                    f"{state.point.p * corrector.span:.6g}. Look near it with `states`."
                )

    def _join(self, state: BranchState, depth: int) -> tuple[BranchState, bool]:
        """Note a branch point that a branch has reached. Give it, and whether the way on is new."""
        corrector = self._corrector
        junction = next((j for j in self._junctions if j.is_at(corrector, state.point)), None)
        if junction is None:
            self._junctions.append(junction := Junction(state, depth))
        elif state.is_tip:  # it was located more closely from the other branch
            state = junction.state._replace(is_tip=True, tangent=state.tangent)
        assert state.tangent is not None
        junction.take(corrector, Point(-state.tangent.x, -state.tangent.p))
        return state, state.is_tip or junction.take(corrector, state.tangent)

    def _mesh_error(self, x: Owned, eigenvalue: Eigenvalue) -> float:
        return StateCheck(self._problem.equations, x).error_of(eigenvalue)

    def _follow(self, start: Point, heading: Point, origin: Junction | None) -> None:
        leaves = origin.state if origin else None
        branch = Branch(
            self._corrector, start, heading, self.bounds, leaves, self.max_step, self._mesh_error
        )
        findings, count = self._session.findings, 0
        number, warnings = len(findings["branches"]), []
        try:
            for state in branch:
                if origin is not None and count == 0:  # so that it is drawn from where it starts
                    self._record(number, 0, origin.state._replace(event=None))
                    count += 1
                goes_on = True
                if state.event == "branch":
                    state, goes_on = self._join(state, 1 + (origin.depth if origin else 0))
                row = self._record(number, count, state)
                count += 1
                if warning := state.stability.warning_about_signs():
                    warnings.append((row[self._name], warning))
                if state.event or count % _CHECK_EVERY == 2:
                    self._question_mesh(state)
                if state.event:
                    self._note(state, row)
                if not goes_on:
                    branch.stopped = "it joins a branch that has been followed"
                    break
        except SolverError as error:
            branch.stall(str(error))
        if count:
            self._question_mesh(state)
            findings["branches"].append(
                {"branch": number, "points": count, "stopped": branch.stopped}
            )
        self._warn(branch, number, count, warnings)

    def _note(self, state: BranchState, row: dict[str, Any]) -> None:
        assert state.event is not None
        event: Bifurcation = {
            "kind": state.event,
            "value": row[self._name],
            "branch": row["branch"],
            "state": row["state"],
        }
        if state.event != "fold":
            event["multiplicity"] = len(state.crossing)
        if state.event == "hopf":
            event["frequency"] = abs(state.stability.values[state.crossing[0]].imag)
        if state.event != "branch":
            self.found.append((state, event))
        self.events.append(event)

    def _warn(
        self, branch: Branch, number: int, count: int, warnings: list[tuple[float, str]]
    ) -> None:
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
        if warnings:
            self._session.warn(
                f"On branch {number}, stability is in doubt at {len(warnings)} of {count} points. "
                f"At {self._name} = {warnings[0][0]:.6g}: {warnings[0][1]}"
            )

    def _question_mesh(self, state: BranchState) -> None:
        self._corrector.move_to(state.point)
        check, found = StateCheck(self._problem.equations, state.point.x), state.stability
        warnings = check.warnings()
        for n in state.crossing[:1] if state.event else ():
            warnings += check.of_eigenvalue(found.eigenvalues[n], "the event there")
        where = f"At {self._name} = {state.point.p * self._corrector.span:.6g}: "
        self.warnings += [
            warning._replace(finding=where + warning.finding) for warning in worst(warnings)
        ]

    def _record(self, branch: int, number: int, state: BranchState) -> dict[str, Any]:
        value, found = state.point.p * self._corrector.span, state.stability
        self._corrector.move_to(state.point)
        stored = store_state(self._session, self._problem, f"{branch}-{number:04d}", state.point.x)
        row = {
            "branch": branch,
            self._name: value,
            "stable": int(found.unstable_count == 0),
            "unstable_modes": found.unstable_count,
            "growth": found.leading.real,
            "frequency": abs(found.leading.imag),
            **(self._more(state.point.x) if self._more else {}),
            **stored.columns,
            "event": state.event or "",
            "state": stored.path,
        }
        self.rows.append(row)
        if len(self.rows) % 10 == 0:
            self._session.recorder.table("branch.csv", self.rows)
        self._bar.update(len(self.rows), f"branch {branch}, {self._name} = {value:.6g}")
        return row

    def follow_folds(self, fold: tuple[str, float, float]) -> None:
        folds, ends = [s for s, _ in self.found if s.event == "fold"], sorted(self._ends)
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
                mode = critical_modes(corrector, state)[0]
                curve = FoldCurve(corrector, state.point, mode, second, box, start, side)
                points.reverse()
                for point in curve:
                    points.append([point.p, point.q])
                    self._bar.update(len(points), f"fold, {second} = {point.q:.6g}")
                    known = [list(cusp.values()) for cusp in findings["cusps"]]
                    if point.is_cusp and not any(
                        np.allclose(points[-1], c, rtol=1e-4) for c in known
                    ):
                        findings["cusps"].append({self._name: point.p, second: point.q})
                        store_state(self._session, self._problem, f"cusp-{len(known)}", point.x)
                reasons.append(curve.stopped)
            findings["fold_curves"].append({"points": points, "stopped": reasons})
        rows = [
            {"curve": n, self._name: p, second: q}
            for n, curve in enumerate(findings["fold_curves"])
            for p, q in curve["points"]
        ]
        self._session.recorder.table("folds.csv", rows)
