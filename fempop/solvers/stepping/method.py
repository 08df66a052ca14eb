"""What the stepper asks of a time-stepping method."""

from typing import NamedTuple

from fempop.arrays import Floats, Owned


class Step(NamedTuple):
    t: float
    x: Owned
    size: float
    clipped: Floats
    """For each species, the mass that keeping it non-negative added on this rank."""


class StepFailed(Exception):
    """No step, however short, met the tolerance."""

    def __init__(self, culprit: tuple[float, Owned] | None = None) -> None:
        self.culprit = culprit
        """A time and a state at which the equations were not finite, if there was one."""
