"""What the time loop asks of anything that follows a run."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fempop.model.events import Event
    from fempop.solvers.stepping.loop import TimeLoop


class Observer:
    """Every rank calls each method, so it may communicate. It may raise, or restart the loop."""

    def start(self, loop: TimeLoop) -> None:
        """Called when it joins the loop, and whenever the loop moves to another mesh."""

    def next_stop(self, t: float) -> float:
        """The first time after `t` on which a step must end."""
        return math.inf

    def observe(self, loop: TimeLoop) -> None:
        """Called after every step, and after any events at its end."""

    def before_event(self, loop: TimeLoop, event: Event) -> None:
        """Called with the state on which an event is about to act."""

    def after_event(self, loop: TimeLoop) -> None:
        """Called once an event has changed the state."""
