"""Estimates a result's errors by solving again on a finer mesh, with a tighter tolerance."""

from collections.abc import Callable, Mapping
from typing import Any

from fempop.discretisation.discrete import DiscreteProblem
from fempop.expressions.operations import NOISE
from fempop.problem import as_problem
from fempop.result import Result, release

_ESTIMATED = ("species", "fields", "eigenvalues", "invasion_rates", "threshold")


def estimate_errors(
    problem: DiscreteProblem,
    summary: Mapping[str, Any],
    again: Callable[..., Result],
    progress: str,
    notice: Callable[[str], None],
    unresolved: bool,
) -> dict[str, Any]:
    """The estimated error of each number, in the summary's own layout.

    If the mesh leaves the model `unresolved`, errors do not yet fall at any order, and are None.
    """
    keys = [key for key in _ESTIMATED if key in summary]
    if unresolved:
        return {"cells": None, **{key: _gap(summary[key], summary[key], None) for key in keys}}
    if any(name.startswith(NOISE) and " " in name for name in problem.equations.environment.arrays):
        notice("A finer mesh draws other noise, so these errors include the effect of the draw.")
    finer = again(as_problem(problem.changed(_refinement(problem))), progress=progress)
    release(finer)
    # Richardson: the finer answer keeps a quarter of the error in space, and a tenth in time.
    cells, factor = (
        finer.summary["domain"]["cells"],
        4 / 3 if problem.space.has_geometry else 10 / 9,
    )
    return {"cells": cells, **{key: _gap(summary[key], finer.summary[key], factor) for key in keys}}


def _refinement(problem: DiscreteProblem) -> dict[str, object]:
    settings, table = problem.settings, problem.spec.table.table("domain")
    changes: dict[str, object] = {"time.rtol": max(settings.rtol / 10, 1e-13)}
    if settings.atol:
        changes["time.atol"] = settings.atol / 10
    if problem.space.has_geometry:
        changes["domain.refine"] = table.integer("refine", 0) + 1
    return changes


def _gap(coarse: Any, fine: Any, factor: float | None) -> Any:
    if isinstance(coarse, Mapping):
        shared = [key for key in coarse if key in fine and key != "limited_mass"]
        return {key: _gap(coarse[key], fine[key], factor) for key in shared}
    if isinstance(coarse, list):
        return [_gap(a, b, factor) for a, b in zip(coarse, fine, strict=False)]
    return None if coarse is None or fine is None or factor is None else factor * abs(coarse - fine)
