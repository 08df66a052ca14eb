"""The parameters under `[fit]`, and the scale on which they are searched."""

import numpy as np

from fempop.arrays import Floats
from fempop.discretisation.discrete import DiscreteProblem
from fempop.errors import suggest
from fempop.expressions.parser import canonical
from fempop.scenario.specification import names_in, observed_names


class FreeParameters:
    """A *point* has each parameter as a share of its range; of its logarithm, if that is
    positive."""

    def __init__(self, problem: DiscreteProblem) -> None:
        spec, table = problem.spec, problem.spec.table.table("fit")
        if not table.data:
            raise spec.table.error(
                "fit", "names no parameter. Give each with its bounds, as in D = [0.1, 10]."
            )
        self.names, bounds = list(table), []
        given = spec.table.table("parameters")
        others = {
            k: v for k, v in spec.data.items() if k not in ("fit", "description", "observations")
        }
        used = names_in(others) | observed_names(spec.table)
        for name in self.names:
            if name not in given:
                raise table.error(name, f"there is no parameter '{name}'. {suggest(name, given)}")
            if name in spec.shaping_parameters:
                raise table.error(name, "shapes the domain, whose mesh is fixed within a fit.")
            problem.require_settable(name)
            if canonical(name) not in used:
                raise table.error(
                    name, "neither the model nor what is expected depends on it. Remove it."
                )
            low, high = table.numbers(name, 2)
            if not low < high:
                raise table.error(name, "give the lower bound first, and then a greater one.")
            bounds.append((low, high))
        self.bounds = np.array(bounds)
        self.is_logarithmic = self.bounds[:, 0] > 0
        self._low, high = self._warped(self.bounds.T)
        self._range = high - self._low
        self.given = np.array([spec.table.constants[name] for name in self.names])
        self.start = self.point(self.given.clip(*self.bounds.T))

    def _warped(self, values: Floats) -> Floats:
        return np.log(values, out=values.astype(float), where=self.is_logarithmic)

    def point(self, values: Floats) -> Floats:
        return ((self._warped(values) - self._low) / self._range).clip(0, 1)

    def values(self, point: Floats) -> Floats:
        warped = self._low + self._range * point
        return np.exp(warped, out=warped.copy(), where=self.is_logarithmic).clip(*self.bounds.T)

    def named(self, point: Floats) -> dict[str, float]:
        return dict(zip(self.names, self.values(point).tolist(), strict=True))

    def slopes(self, point: Floats) -> Floats:
        """Of the values, in the point."""
        return self._range * np.where(self.is_logarithmic, self.values(point), 1)

    def distance(self, first: Floats, second: Floats) -> float:
        """The greatest relative change; for a parameter that may be zero, as a share of its
        range."""
        return float(np.max(np.abs(first - second) * np.where(self.is_logarithmic, self._range, 1)))
