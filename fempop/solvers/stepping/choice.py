"""Chooses between explicit and implicit steps, by which covers more time for the same work."""

from fempop.discretisation.system.equations import Equations

_COST = {"moving": 0.25, "formed": 0.8, "small": 1.5, "large": 4.0}
"""The cost of an implicit step, in explicit ones. It is least where each stage must integrate an
input that moves, or assemble forms, and where the mesh is so small that Python's work dominates."""
_LARGE = 1_500
"""Nodes, in two or three dimensions."""
_ACCURACY = 2.5
"""At equal error, an explicit step is about so many times as long as an implicit one."""
_MARGIN = 1.3
"""The other method must promise to be so much better."""
_START_UP = 20
"""The steps that the implicit method takes to reach its order and its stride. It is not started for
fewer, and it is left alone for so many at first, and for twice as many each time after that."""


class MethodChoice:
    """It goes by counts and never by the clock, so that a run can be repeated exactly."""

    def __init__(self, equations: Equations) -> None:
        space = equations.space
        is_large = space.dimension > 1 and space.numbering.starts[-1] > _LARGE
        is_formed = not all(term.is_cheap for term in equations.terms)
        self._kind = "formed" if is_formed else "large" if is_large else "small"
        self._environment = equations.environment
        self._patience, self._waiting = _START_UP, 0

    @property
    def _cost(self) -> float:
        return _COST["moving" if self._environment.keeps_integrating else self._kind]

    def wait(self) -> None:
        """Leave the implicit method alone while it starts up."""
        self._waiting = self._patience

    def prefers_explicit(self, implicit_step: float, stable: float) -> bool:
        self._waiting -= 1
        return self._waiting < 0 and self._cost * stable > _MARGIN * implicit_step

    def prefers_implicit(self, accurate: float, longest: float, stable: float, left: float) -> bool:
        """No step could be over the `longest`, and the run has so much time `left`."""
        expected = min(accurate / _ACCURACY, longest)
        if expected < _MARGIN * self._cost * stable or left < _START_UP * self._cost * stable:
            return False
        self.wait()
        self._patience *= 2
        return True
