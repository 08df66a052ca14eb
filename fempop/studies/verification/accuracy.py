"""Repeats a study on finer and finer meshes, until its numbers are as accurate as was asked."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from fempop.adaptation.estimate import APART, Method, estimate, extrapolate
from fempop.adaptation.first_mesh import has_hidden_peaks
from fempop.discretisation.discrete import DiscreteProblem
from fempop.discretisation.plan import FIRST_SCALE, GIVEN_SCALE, UNASKED, MeshPlan, most_cells
from fempop.domain.build import is_meshed_here
from fempop.domain.meshing.size_field import SizeField
from fempop.errors import NoChange, SolverError
from fempop.resolution.warning import UNRESOLVED, MeshWarning, worst
from fempop.studies.common.progress import tell
from fempop.studies.common.session import Session
from fempop.studies.verification.closing import OF_INPUTS, unmeasured
from fempop.studies.verification.convergence import ESTIMATED, combined

_AIM = 0.85
"""The share of the allowed error at which a mesh aims, since a miss costs another solve."""
_LONGEST_JUMP = 3
"""From one solve to the next, cells shrink by at most this factor."""
_LAST_JUMP = 2
"""If the goal is further, the next solve stops short of it by this factor, so that it costs little
beside the last and still predicts it well."""
_SHAPE = 0.025
"""A total can be right with a poor profile. So the last mesh follows the shape of the solution to
within this share of its range."""
_SHAPE_OVER_ACCURACY = 10
"""It also follows the shape to within this multiple of the accuracy."""
_MOST_SOLVES = 12
"""So many would shrink the cells at least fiftyfold."""
_MOST_FAILURES = 3
"""A coarse mesh may fail where a finer one would not, so it takes so many failures to give up."""
_PROGRESS = 0.8
"""A solve has stalled unless it leaves less than this share of the least error so far."""
_MOST_STALLS = 3
"""After so many, finer meshes are taken to be no cure."""
_MANY = 10
"""Two solves can agree by chance, so it takes three, unless so many numbers all agree. On a line
the third is too cheap to save."""
_WELL_WITHIN = 1 / 3
"""They must agree to this share of the accuracy."""
_BARELY = 4
"""Cells that are so many times the size that is advised for a pattern can still just show it."""
_SHORT_LINE = 2000
"""On a line with fewer cells, halving them costs next to nothing, and gives a surer estimate."""
_FEW_CELLS = 20_000
"""A given mesh can only be halved, so it gets a third solve only while it has fewer cells."""
_OF_PERIOD = 3
"""Over `rtol`, the error that is left by the time steps of an orbit."""
_CORRECTED_ORDER = 3.5
"""Corrected diffusion has order 4 on regular cells, and the few others lower that."""
_SLACK = 1.08
"""Keeps the least step between scales clear of `APART`."""

type Study = Callable[[Session], None]


class Solve(NamedTuple):
    scale: float
    cells: int
    quantities: Mapping[str, tuple[float, float]]
    numbers: Mapping[str, Any]
    """The parts of its summary that get an estimated error."""


def solve_to_accuracy(session: Session, study: Study) -> None:
    """Do a study on the mesh that was given, or on as many as its accuracy takes."""
    asked = session.problem.settings.accuracy
    if asked is None and not session.chooses_mesh:
        study(session)
        return
    session.hold_messages()
    if asked is None and not session.sequence:
        try:
            study(session)
            session.verify()
        except SolverError:
            if not worst(session.evidence.warnings):
                raise
        if not worst(session.evidence.warnings):
            return
        session.sequence["cause"] = worst(session.evidence.warnings)[0].finding
    _Sequence(session, asked or UNASKED).run(study)


class _Sequence:
    """Its state is all in `session.sequence`, which checkpoints keep."""

    def __init__(self, session: Session, accuracy: float) -> None:
        self._session, self._accuracy, self._first = session, accuracy, session.problem
        self._memory, space = session.sequence, session.problem.space
        table = session.problem.spec.table.table("domain")
        self._is_scalable = session.given_domain is None and is_meshed_here(table)
        self._dimension = space.dimension * space.has_geometry
        self._solves = [Solve(*entry) for entry in self._memory.setdefault("solves", [])]
        self._memory.setdefault("scale", FIRST_SCALE if self._is_scalable else GIVEN_SCALE)
        if any(species.is_tied_to_mesh for species in self._first.equations.species):
            raise table.error(
                None,
                "an accuracy needs other meshes, but a term in UFL uses a Function or tags of this "
                "one. Give the Function as a parameter, or use check_convergence.",
            )

    def run(self, study: Study) -> None:
        session, standing, failures = self._session, SizeField(), 0
        while True:
            scale = self._memory["scale"]
            session.start_again(
                self._problem(MeshPlan(scale, standing, for_runs=session.command == "run"))
            )
            plan = session.problem.plan
            assert plan is not None
            self._explain()
            try:
                study(session)
                session.verify()
            except (SolverError, NoChange):
                failures += 1
                if failures >= _MOST_FAILURES or not self._is_affordable(
                    session.problem.cell_count, 2
                ):
                    raise
                self._memory["scale"] = scale / 2
                continue
            warnings = unmeasured(session.evidence.warnings, session.problem, self._accuracy)
            if self._turns_linear(warnings) or self._leaps(plan, warnings):
                continue
            solve = self._record(plan.scale * plan.stretch)
            errors = self._errors()
            error = max(errors.values(), default=0) if len(self._solves) > 1 else math.inf
            self._memory.setdefault("errors", []).append(min(error, 1 / UNRESOLVED))
            known = f"an error of about {error:.2g}" if math.isfinite(error) else "no estimate yet"
            tell(session.comm, session.progress, f"With up to {solve.cells:,} cells: {known}.")
            if (ratio := self._next_ratio(error, warnings)) is None:
                self._report(errors, warnings)
                return
            self._memory["scale"] = scale = plan.scale / ratio
            self._memory["solves"] = [list(each) for each in self._solves]
            standing = session.evidence.size_field(MeshPlan(scale).tolerance)

    def _turns_linear(self, warnings: list[MeshWarning]) -> bool:
        """Begin again at degree 1, if only its meshes could adapt to a feature of the inputs."""
        problem = self._session.problem
        if problem.space.degree == 1 or problem.space.dimension > 2:
            return False
        if not (any(w.kind in OF_INPUTS for w in warnings) or has_hidden_peaks(problem.equations)):
            return False
        self._solves.clear()
        self._memory |= {"is_linear": True, "solves": [], "errors": []}
        return True

    def _leaps(self, plan: MeshPlan, warnings: list[MeshWarning]) -> bool:
        """Begin again with cells that can show a hidden pattern. Coarser ones are no evidence."""
        hidden = [each.size / each.wanted / _BARELY for each in warnings if each.kind == "pattern"]
        ratio, problem = max(hidden, default=0), self._session.problem
        if ratio < _LONGEST_JUMP or not self._is_scalable or "has_leapt" in self._memory:
            return False
        if not self._is_affordable(problem.cell_count, 2 * ratio):
            return False
        self._solves.clear()
        self._memory |= {"has_leapt": True, "scale": plan.scale / ratio, "solves": [], "errors": []}
        return True

    def _problem(self, plan: MeshPlan) -> DiscreteProblem:
        first, given = self._first, self._session.given_domain
        spec = first.spec.changed({"solver.degree": 1} if "is_linear" in self._memory else {})
        is_made = first.plan is not None and first.plan.scale == plan.scale
        base = first.domain if is_made else plan.base(first.spec, first.comm, given)
        plan = plan.fitted_to(base) if self._is_scalable else plan
        return first.rebuilt(spec=spec, domain=base, plan=plan, keeps_mesh=False)

    def _explain(self) -> None:
        session = self._session
        if cause := self._memory.get("cause"):
            session.notice(
                f"The default mesh is too coarse, so fempop sought an accuracy of {UNASKED:g}. On "
                f"that mesh: {cause}"
            )
        if "is_linear" in self._memory:
            session.notice(
                "The inputs have features that are narrower than the cells. Meshes adapt to those "
                "only at degree 1, so solver.degree is unused."
            )
        if self._is_scalable and session.problem.spec.get("domain.mesh_size") is not None:
            session.notice("An accuracy was asked for, so domain.mesh_size is unused.")

    def _record(self, scale: float) -> Solve:
        session = self._session
        summary, adaptive = session.describe(), session.problem.adaptive
        if "period" in summary:  # whose steps are not refined with the cells for ever
            steps = _OF_PERIOD * session.problem.settings.rtol
            session.evidence.floor = max(session.evidence.floor, steps)
        session.evidence.was_capped |= adaptive is not None and adaptive.is_capped
        cells = max(session.evidence.most_cells, session.problem.cell_count)
        numbers = {key: summary[key] for key in ESTIMATED if key in summary}
        self._solves.append(Solve(scale, cells, session.evidence.quantities, numbers))
        return self._solves[-1]

    @property
    def _order(self) -> float:
        """The highest order of convergence that is credible."""
        return _CORRECTED_ORDER if self._session.problem.equations.is_corrected else 2

    def _errors(self, method: Method = estimate) -> dict[str, float]:
        """The relative error of each quantity; infinite for one that an earlier solve lacks."""
        last, errors = self._solves[-1], {}
        floor = self._session.evidence.floor
        for name, (value, least) in last.quantities.items():
            known = [each for each in self._solves if name in each.quantities]
            if known[0].scale < APART * last.scale:
                errors[name] = math.inf
                continue
            values = [each.quantities[name][0] for each in known]
            error = method([each.scale for each in known], values, self._order)
            errors[name] = error / max(abs(value), least) + floor if value or error else 0.0
        return errors

    def _is_affordable(self, cells: float, ratio: float) -> bool:
        return cells * ratio**self._dimension <= most_cells(self._first.spec)

    def _next_ratio(self, error: float, warnings: list[MeshWarning]) -> float | None:
        """The factor by which the next solve is finer, or None if this is the last."""
        last, accuracy, errors = self._solves[-1], self._accuracy, self._memory["errors"]
        shape = MeshPlan(last.scale).tolerance / min(_SHAPE, _SHAPE_OVER_ACCURACY * accuracy)
        is_sure = len(last.quantities) >= _MANY and error <= _WELL_WITHIN * accuracy
        is_cheap = self._is_scalable or (self._dimension and last.cells < _FEW_CELLS)
        needs_three = is_cheap and (self._dimension == 1 or not is_sure)
        is_enough = len(self._solves) >= (3 if needs_three else 2) and shape <= 1
        # A warning that outlasts two accurate solves is not the mesh's, unless both hid a pattern.
        is_hidden = any(warning.kind == "pattern" for warning in warnings)
        is_settled = is_enough and not is_hidden and (not warnings or errors[-2] <= accuracy)
        if is_settled and error <= accuracy:
            return None
        least = np.minimum.accumulate(errors)
        stalls = np.sum(np.array(errors[2:]) > _PROGRESS * least[1:-1]) if error > accuracy else 0
        if self._session.evidence.was_capped or len(errors) >= _MOST_SOLVES:
            return None
        if stalls >= _MOST_STALLS and not warnings:
            return None
        error = max(self._errors(extrapolate).values(), default=0) if len(errors) == 2 else error
        goal = max((error / (_AIM * accuracy)) ** (1 / self._order), math.sqrt(shape / _AIM))
        goal = max([goal, *(warning.size / warning.wanted / _LAST_JUMP for warning in warnings)])
        ratio = goal if goal <= _LONGEST_JUMP else min(goal / _LAST_JUMP, _LONGEST_JUMP)
        is_short = self._dimension <= 1 and last.cells < _SHORT_LINE
        least_ratio = 2 if is_short else APART * _SLACK
        ratio = max(ratio, least_ratio) if len(self._solves) > 1 else least_ratio
        if not self._is_scalable and self._dimension:
            ratio = 2
        elif self._dimension:
            ratio = min(
                ratio, (_AIM * most_cells(self._first.spec) / last.cells) ** (1 / self._dimension)
            )
        return ratio if ratio > APART and self._is_affordable(last.cells, ratio) else None

    def _report(self, errors: Mapping[str, float], warnings: list[MeshWarning]) -> None:
        session, solves, last = self._session, self._solves, self._solves[-1]
        evidence, scales = session.evidence, [each.scale for each in solves]
        name = max(errors, key=lambda name: errors[name], default="")
        error = errors.get(name, 0.0) if len(solves) > 1 else math.inf
        is_known = math.isfinite(error) and not warnings and not evidence.was_capped

        def estimated(values: list[float]) -> float | None:
            if not is_known:
                return None
            floor = evidence.floor * abs(values[-1])
            return estimate(scales[-len(values) :], values, self._order) + floor

        numbers = combined([each.numbers for each in solves], estimated)
        session.findings["convergence"] = {"cells": last.cells, **numbers}
        session.findings["accuracy"] = {
            "asked": self._accuracy,
            "reached": error if is_known else None,
            "cells": [each.cells for each in solves],
            "meshes": evidence.meshes,
        }
        for warning in warnings:
            session.warn(
                f"{warning.finding} Refining the mesh to {last.cells:,} cells did not cure that."
            )
        if error > self._accuracy or evidence.was_capped:
            session.warn(self._shortfall(name, error))
        for n, (rate, _) in enumerate(last.numbers.get("eigenvalues", ())):
            if is_known and session.findings["neutral"][n] is None:
                if (
                    0 < abs(rate) < numbers["eigenvalues"][n][0]
                    and session.findings["verdict"] != "marginal"
                ):
                    session.warn(
                        f"The leading growth rate, {rate:.2g}, is smaller than its error, so the "
                        "verdict is in doubt. Ask for a smaller accuracy."
                    )
                break

    def _shortfall(self, name: str, error: float) -> str:
        last, limit = self._solves[-1], most_cells(self._first.spec)
        reached = (
            f"{name} may be off by {error:.2g} of itself" if error < 1 else "the error is unknown"
        )
        if self._session.evidence.was_capped or not self._is_affordable(
            last.cells / _AIM, APART * _SLACK if self._is_scalable else 2
        ):
            cause = f"A finer mesh would pass the limit of {limit:,} cells. Raise limits.cells"
        elif self._session.evidence.floor > self._accuracy / 2:
            cause = (
                "The inputs are known no better, as when a given mesh does not follow a place, or "
                "a feature is very thin. Give the feature as a region of a shape or an outline"
            )
        else:
            cause = (
                "Finer meshes do not agree better, as happens with noise, chaos, or a parameter "
                "at a tipping point. Shorten the run"
            )
        return (
            f"An accuracy of {self._accuracy:g} was not reached: with {last.cells:,} cells, "
            f"{reached}. {cause}, or ask for less."
        )
