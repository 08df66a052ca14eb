"""The observers that every run has."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from fempop.discretisation.system.checks import Validator, field_checks, species_checks
from fempop.errors import InputError, SolverError
from fempop.solvers.scales import TINY
from fempop.solvers.stepping.method import StepFailed
from fempop.solvers.stepping.observer import Observer

if TYPE_CHECKING:
    from fempop.solvers.stepping.loop import TimeLoop

_BLOWN_UP = 1e100
"""No population is so large, and its cube is still a number."""
_SINGULAR = 1e-8
"""A species that would double in this share of the time so far is reaching infinity."""


class Soundness(Observer):
    """Ends a run in which a species has blown up, or a diffusion has turned negative."""

    def start(self, loop: TimeLoop) -> None:
        equations = loop.equations
        changing = {*equations.names, "t", *equations.environment.series}
        checks = [c for c in species_checks(equations) if not c.may_be_negative]
        self._validator = Validator(
            equations.environment, [c for c in checks if c.expression.names & changing]
        )

    def observe(self, loop: TimeLoop) -> None:
        try:
            self._validator.validate(loop.t, loop.x)
        except InputError as error:
            raise SolverError(f"stopped at t = {loop.t:.6g}: {error}") from None
        if loop.sizes.max() > _BLOWN_UP:
            raise diagnosis(loop, StepFailed())


class LostTails(Observer):
    """Counts the e-foldings by which each species' tail has grown since the solvers gave it up."""

    def __init__(self, count: int) -> None:
        self.growth = np.zeros(count)

    def observe(self, loop: TimeLoop) -> None:
        for row in loop.stepper.lost_tails & set(range(len(self.growth))):
            self.growth[row] += loop.stepper.control.thin_growth[row] * loop.last_step


def diagnosis(loop: TimeLoop, failure: StepFailed) -> SolverError:
    """Why the run cannot go on, in the model's own terms."""
    equations, sizes, when = loop.equations, loop.sizes, f"stopped at t = {loop.t:.6g}"
    doubling = sizes / np.maximum(loop.stepper.rates, TINY)
    row = int(np.argmax(sizes)) if sizes.max() > _BLOWN_UP else int(np.argmin(doubling))
    at_peak = sizes[row] >= loop.stepper.control.peaks[row]
    if sizes[row] > _BLOWN_UP or (at_peak and doubling[row] < _SINGULAR * loop.t):
        return SolverError(
            f"{when}: {equations.names[row]} blows up; it has reached {sizes[row]:.3g}. "
            "Check the signs in its reaction, or end the run earlier."
        )
    checks = [*field_checks(equations), *species_checks(equations)]
    try:
        Validator(equations.environment, checks).validate(
            *(failure.culprit or (loop.t * (1 + _SINGULAR), loop.x))
        )
    except InputError as error:
        return SolverError(f"{when}: {error}")
    return SolverError(
        f"{when}: no step, however short, could be solved to the tolerance. Look for a "
        "coefficient that is infinite there, or that jumps as a density changes."
    )
