"""What small changes in parameters do directly: to the initial data, the residual and events."""

import functools
from collections.abc import Callable, Mapping

import numpy as np

from fempop.arrays import Floats, Owned
from fempop.discretisation.inputs.environment import Parameters
from fempop.discretisation.inputs.pointwise import Coefficient, Pointwise
from fempop.discretisation.system.equations import Equations
from fempop.expressions.tree import Expr
from fempop.model.events import Event


class Sensitivities:
    """Each method gives a stack of states, with one for each parameter."""

    def __init__(self, equations: Equations, differences: Mapping[str, float]) -> None:
        """For each parameter, the step over which to difference what has no derivative."""
        self._equations, self._differences = equations, differences
        self._environment = equations.environment

    def of_initial_state(self) -> Floats:
        def values(tree: Expr, parameters: Parameters) -> Floats:
            marked = self._environment.separation.marked(tree)
            return Coefficient(self._environment, marked).at(0.0, parameters)

        return self._differenced(self._equations.model.initial, values)

    def of_residual(self, t: float, x: Owned) -> Floats:
        derivative = self._equations.parameter_derivative
        return np.array([derivative(t, x, *each) for each in self._differences.items()])

    def of_event(self, event: Event, t: float, x: Owned) -> Floats:
        local = self._equations.space.numbering.spread(x)
        pointwise = functools.cache(functools.partial(Pointwise, self._environment))

        def values(tree: Expr, parameters: Parameters) -> Floats:
            return pointwise(tree).values(t, local, parameters)

        return self._differenced(event.assignments, values)

    def _differenced(
        self, trees: Mapping[str, Expr], values: Callable[[Expr, Parameters], Floats]
    ) -> Floats:
        """Of a tree for each of some species. It is central, since a step may be long."""
        equations, environment = self._equations, self._environment
        found = np.zeros((len(self._differences), *equations.shape))
        for slopes, (name, step) in zip(found, self._differences.items(), strict=True):
            for species, tree in trees.items():
                if name in tree.names:
                    above, below = (
                        environment.sites.to_owned(values(tree, environment.shifted(name, each)))
                        for each in (step, -step)
                    )
                    slopes[equations.names.index(species)] = (above - below) / (2 * step)
        return found
