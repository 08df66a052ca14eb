"""Estimates a result's errors by solving again on a finer mesh, with a tighter tolerance."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from fempop.adaptation.estimate import error_of_given
from fempop.discretisation.discrete import DiscreteProblem
from fempop.problem import as_problem
from fempop.result import Result, release

ESTIMATED = ("time", "species", "fields", "eigenvalues", "invasion_rates", "threshold", "period")
_TIGHTER = 10
"""The second solve's tolerance in time is so many times smaller."""


def estimate_errors(
    problem: DiscreteProblem,
    summary: Mapping[str, Any],
    again: Callable[..., Result],
    progress: str,
    notice: Callable[[str], None],
    unresolved: bool,
    floor: float,
) -> dict[str, Any]:
    """The estimated error of each number, in the summary's own layout.

    If the mesh leaves the model `unresolved`, errors do not yet fall at any order, and are None.
    No relative error is below the `floor`.
    """
    numbers = {key: summary[key] for key in ESTIMATED if key in summary}
    if unresolved:
        return {"cells": None, **combined([numbers], lambda _: None)}
    if problem.equations.environment.is_noisy:
        notice("A finer mesh draws other noise, so these errors include the effect of the draw.")
    finer = again(as_problem(problem.changed(_refinement(problem))), progress=progress)
    release(finer)
    scale, order = (1 / 2, 2) if problem.space.has_geometry else (1 / _TIGHTER, 1)

    def error(values: list[float]) -> float:
        return error_of_given(values[0] - values[1], scale, order) + floor * abs(values[1])

    return {"cells": finer.summary["domain"]["cells"], **combined([finer.summary, numbers], error)}


def _refinement(problem: DiscreteProblem) -> dict[str, object]:
    settings, table = problem.settings, problem.spec.table.table("domain")
    changes: dict[str, object] = {"time.rtol": max(settings.rtol / _TIGHTER, 1e-13)}
    if settings.atol:
        changes["time.atol"] = settings.atol / _TIGHTER
    if problem.space.has_geometry:
        changes["domain.refine"] = table.integer("refine", 0) + 1
    return changes


def combined(parts: Sequence[Any], combine: Callable[[list[float]], float | None]) -> Any:
    """In the layout of the last of these parts of summaries, each number's values combined."""
    last = parts[-1]
    if isinstance(last, Mapping):
        keys = [key for key in last if key != "limited_mass" and all(key in p for p in parts)]
        return {key: combined([part[key] for part in parts], combine) for key in keys}
    if isinstance(last, list | tuple):
        return [combined(values, combine) for values in zip(*parts, strict=False)]
    return None if None in parts else combine(list(parts))
