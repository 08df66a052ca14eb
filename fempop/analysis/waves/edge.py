"""What a window of finite length does to a front whose tail grows (Brunet and Derrida, 1997).

Near the linear speed c, a tail is exp(−λx) times ψ, where ψ″ = (κλ)²ψ for the speed c + κ² c″/2.
The window makes ψ vanish at its end. The crowd behind sets ψ′/ψ, and pushes if that is negative.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from fempop.analysis.waves.spreading import Spread

MEASURED = 3e-3
"""A measured speed within this share of the linear speed cannot be told from it."""
_PULLED_LAG = 0.02
"""A front that is pulled comes within this share of what its window allows."""
_PULLED_RISE = 1.4
"""Doubling a run to the time t raises its speed by this over λt only if the front is pulled. It is
3 ln 2 if so, and ln 2 at the change to pushed (Ebert and van Saarloos, 2000)."""
_ROUGHNESS = 0.5
"""The share by which a hidden push may be misjudged. On exact fronts it is at most a fifth."""


class Edge(NamedTuple):
    linear: Spread
    ahead: float
    """The length of the window ahead of the front."""
    scale: float
    """Against which speeds are judged."""

    @property
    def _depth(self) -> float:
        """The window's length in e-foldings of the tail."""
        return self.linear.steepness * self.ahead

    def _lag(self, speed: float) -> float:
        """Behind the slowest that a pulled front can go in this window."""
        return self.linear.speed - self.linear.curvature / 2 * (math.pi / self._depth) ** 2 - speed

    def is_far_behind(self, speed: float) -> bool:
        return self._lag(speed) > _PULLED_LAG * max(abs(self.linear.speed), self.scale)

    def is_nearing(self, earlier: float, later: float) -> bool:
        """Whether the speeds of a run that has doubled in length near the linear speed, as 1/t."""
        limit, margin = 2 * later - earlier, MEASURED * max(abs(self.linear.speed), self.scale)
        is_near = self._lag(limit) < margin and limit < self.linear.speed + margin
        return is_near and not self.is_far_behind(later)

    def on_endless_line(self, speed: float, error: float) -> tuple[float, float]:
        """The speed there and its error, from those in the window."""
        pushes = [self._hidden_push(each) for each in (speed, speed + error)]
        likely, most = np.maximum([speed, speed + error], self.linear.speed) + pushes
        return float(likely), float(most - likely + _ROUGHNESS * max(pushes))

    def _hidden_push(self, speed: float) -> float:
        """What an endless line would add to the greater of this speed and the linear speed."""
        if not self.linear.curvature > 0:
            return 0.0
        square = 2 * (speed - self.linear.speed) / self.linear.curvature
        if square * self._depth**2 < -((math.pi / 2) ** 2):
            return 0.0
        root = cmath.sqrt(square)
        slope = (root / cmath.tanh(root * self._depth)).real if root else 1 / self._depth
        return self.linear.curvature / 2 * max(slope**2 - max(square, 0), 0)

    def push_hidden_in_run(self, speed: float, rise: float, age: float) -> float:
        """How much faster than the linear speed a front may be that a run has shown to near it."""
        is_pulled = rise * age * self.linear.steepness > _PULLED_RISE
        is_pulled |= self.linear.curvature > 0 and not self._hidden_push(speed + abs(rise))
        return 0.0 if is_pulled else MEASURED * self.scale
