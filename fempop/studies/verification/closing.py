"""The checks that no study can skip, and the warnings that a comparison of meshes replaces."""

from collections.abc import Iterable

from fempop.arrays import Owned
from fempop.discretisation.discrete import DiscreteProblem
from fempop.resolution.checks import StateCheck
from fempop.resolution.features import outline_warnings
from fempop.resolution.warning import UNRESOLVED, MeshWarning, amount, worst

OF_INPUTS = ("initial", "coefficient")
"""The kinds of warning of a feature that is narrower than the cells."""
_MEASURED = ("sign", "kernel", "outline")
"""The kinds that the measured errors, and their floor, take the place of."""
_UNINTEGRATED = 0.1
"""The error of a quadrature is estimated cell by cell, with no credit for errors that cancel from
one to the next. So it takes this much of it to mean about 1% in the total."""


def closing_warnings(problem: DiscreteProblem, unchecked: Owned | None) -> list[MeshWarning]:
    """Of the domain, and of any state that the study has not checked for itself."""
    if not problem.space.has_geometry:
        return []
    found = list(outline_warnings(problem.equations))
    if unchecked is not None:
        found += StateCheck(problem.equations, unchecked).warnings()
    return found


def quadrature_warnings(problem: DiscreteProblem) -> list[str]:
    error = problem.equations.environment.quadrature_error
    text = (
        f"An input varies too finely to be integrated, so its total may be off by {amount(error)}. "
        "Use smaller cells, or put its mean in place of its finest detail."
    )
    return [text] if error > _UNINTEGRATED and problem.plan is None else []


def unmeasured(
    warnings: Iterable[MeshWarning], problem: DiscreteProblem, accuracy: float
) -> list[MeshWarning]:
    """Those on which several meshes could all agree, as two that miss the same thing do.

    A mesh that adapts has gone to each feature of the inputs, so it has them unless it failed to.
    """
    least = UNRESOLVED if problem.adaptive else min(accuracy, UNRESOLVED)
    return [
        warning
        for warning in worst(warnings)
        if warning.kind not in _MEASURED
        and warning.error >= (least if warning.kind in OF_INPUTS else UNRESOLVED)
    ]
