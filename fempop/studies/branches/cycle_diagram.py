"""Adds to a bifurcation diagram the cycles that are born at its Hopf points."""

import contextlib
import math
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from fempop.analysis.branches.branch import BranchState
from fempop.analysis.branches.corrector import Corrector
from fempop.analysis.branches.cycle_branch import Cycle, CycleBranch, hopf_modes
from fempop.analysis.orbits.orbit import Orbit, Shooter
from fempop.analysis.stability.neutral import sliding_axes
from fempop.errors import SolverError
from fempop.parallel import reduce
from fempop.resolution.checks import StateCheck
from fempop.resolution.warning import worst
from fempop.results.findings import Bifurcation
from fempop.solvers.scales import largest
from fempop.studies.branches.diagram import Diagram
from fempop.studies.common.progress import Progress
from fempop.studies.common.session import Session
from fempop.studies.common.stored import store_state

_SAME_END = 0.2
"""Cycles end at a Hopf point if their last one is this near it, in units."""


class CycleDiagram:
    def __init__(
        self, session: Session, diagram: Diagram, corrector: Corrector, bar: Progress
    ) -> None:
        self._session, self._diagram, self._corrector, self._bar = session, diagram, corrector, bar
        self._name, problem = str(corrector.parameter), corrector.analyser.problem
        axes = () if problem.equations.frame else sliding_axes(problem.equations)
        self._problem = problem.in_frame(axes) if axes else problem
        self._ends: list[Orbit] = []
        self.rows: list[dict[str, Any]] = []
        session.findings["cycles"] = []

    def trace(self) -> None:
        corrector, diagram = self._corrector, self._diagram
        points = [pair for pair in diagram.found if pair[0].event == "hopf"]
        if not points:
            self._session.notice("There is no Hopf point, so there are no cycles to follow.")
        for state, event in points:
            corrector.move_to(state.point)
            if not corrector.equations.frame:  # its own frame starts at rest
                self._problem.equations.velocity = 0 * self._problem.equations.velocity
            shooter = Shooter(
                self._problem, self._session.options, state.point.x, self._name, corrector.span
            )
            with contextlib.closing(shooter):
                hopf = shooter.guess(state.point.x, math.tau / event["frequency"], state.point.p)
                modes = [state.stability.eigenvalues[n].mode() for n in state.crossing]
                is_reached = len(modes) == 1 and any(
                    shooter.norm(hopf.plus(-1, end)) < _SAME_END for end in self._ends
                )
                branches = [
                    CycleBranch(shooter, hopf, mode, diagram.bounds, diagram.max_step)
                    for mode in hopf_modes(shooter, modes)
                ]
                for branch in branches:
                    if is_reached:  # they were followed from their other end
                        branch.first_two()
                    else:
                        self._follow(shooter, branch, state, event)
            words = {1: "supercritical", -1: "subcritical", 0: "degenerate"}
            event["criticality"] = " and ".join(
                dict.fromkeys(words[int(b.side * state.rise)] for b in branches)
            )

    def _follow(
        self, shooter: Shooter, branch: CycleBranch, origin: BranchState, hopf: Bifurcation
    ) -> None:
        session, count = self._session, 0
        number = len(session.findings["cycles"])
        try:
            for cycle in branch:
                row = self._record(shooter, branch, cycle, f"cycle{number}-{count:04d}")
                count += 1
                if cycle.event:
                    self._question_mesh(shooter, cycle)
                    event: Bifurcation = {
                        "kind": cycle.event,
                        "value": row[self._name],
                        "branch": hopf["branch"],
                        "state": row["state"],
                    }
                    self._diagram.events.append({**event, "cycle": number, "period": row["period"]})
        except SolverError as error:
            branch.stall(str(error))
        if count:
            self._question_mesh(shooter, cycle)
        self._ends += [branch.end] if branch.end else []
        session.findings["cycles"].append(
            {"cycle": number, "hopf": hopf["value"], "points": count, "stopped": branch.stopped}
        )
        if branch.stalled:
            place = self.rows[-1][self._name] if count else origin.point.p * shooter.span
            session.warn(
                f"Cycles {number} stalled at {self._name} = {place:.6g}: {branch.stopped}. "
                "What lies beyond is missing. Look there with `cycle`."
            )

    def _question_mesh(self, shooter: Shooter, cycle: Cycle) -> None:
        shooter.place(cycle.orbit)
        where = f"On the cycle at {self._name} = {cycle.orbit.p * shooter.span:.6g}: "
        check = StateCheck(self._problem.equations, cycle.orbit.x, cycle.solved.path)
        warnings = worst(check.warnings())
        self._diagram.warnings += [
            warning._replace(finding=where + warning.finding) for warning in warnings
        ]

    def _record(
        self, shooter: Shooter, branch: CycleBranch, cycle: Cycle, label: str
    ) -> dict[str, Any]:
        shooter.place(cycle.orbit)
        equations, path, space = shooter.equations, cycle.solved.path, shooter.equations.space
        unstable, value = branch.unstable_count(cycle), cycle.orbit.p * shooter.span
        row: dict[str, Any] = {
            "cycle": len(self._session.findings["cycles"]),
            self._name: value,
            "period": path.period,
            "stable": int(unstable == 0),
            "unstable_modes": unstable,
            "multiplier": float(np.abs(cycle.multipliers.values).max(initial=0)),
        }
        if len(equations.frame) == 1:
            row["speed"] = float(equations.velocity[0])
        for index, name in enumerate(equations.names[: equations.species_count]):
            values = np.array([x[index] for x in path.states])
            means = reduce(space.comm, values @ space.lumped_mass) / space.measure
            floor = means.min() - largest(space.comm, values).max()
            row[f"{name}:mean"] = float(np.trapezoid(means, path.times)) / path.period
            row[f"{name}:least_mean"], row[f"{name}:greatest_mean"] = _extremes(path.times, means)
            row[f"{name}:max"] = float(floor + largest(space.comm, (values - floor).clip(0)).max())
        row["event"] = cycle.event or ""
        row["state"] = store_state(self._session, self._problem, label, cycle.orbit.x).path
        self.rows.append(row)
        self._session.recorder.table("cycles.csv", self.rows)
        self._bar.update(len(self.rows), f"cycles {row['cycle']}, {self._name} = {value:.6g}")
        return row


def _extremes(times: list[float], values: np.ndarray) -> tuple[float, float]:
    """Between the steps, which are long."""
    spline = CubicSpline(times, np.append(values[:-1], values[0]), bc_type="periodic")
    turns = spline(np.nan_to_num(np.append(spline.derivative().roots(extrapolate=False), 0)))
    return float(turns.min()), float(turns.max())
