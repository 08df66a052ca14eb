"""The values of every symbol but the unknowns."""

import functools
import types
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fempop.discretisation.inputs.data import changing_map, sample
from fempop.discretisation.inputs.noise import variates
from fempop.discretisation.inputs.series import Series
from fempop.discretisation.spaces.placement import normal_products
from fempop.discretisation.spaces.sites import Sites
from fempop.discretisation.spaces.space import Space
from fempop.discretisation.spaces.support import EVERYWHERE, Selection, Support
from fempop.domain.arrays import Remarks
from fempop.domain.integration.integrand import PlaceFunction
from fempop.domain.parts import WITHIN
from fempop.expressions.evaluate import evaluate
from fempop.expressions.operations import NOISE
from fempop.expressions.separation import Separation
from fempop.expressions.tree import Expr, free_parts, walk
from fempop.model.model import AXES, COMPASS, Model

type Parameters = Mapping[str, float]
"""Values that stand in for those of some constants, in one call."""
UNCHANGED: Parameters = types.MappingProxyType({})
_EXPRESSIONS = 1024
"""The parts of so many are remembered, which is more than any one model has."""


class Environment:
    """Constants, and at each site the position, regions, data and noise."""

    def __init__(self, model: Model, constants: Mapping[str, float], space: Space) -> None:
        extra = [*model.initial.values(), *model.local_fields.values(), *model.observable.values()]
        names = model.uses().union(*(expression.names for expression in extra))
        self.space, self.unknowns = space, model.unknowns
        self.species = [species.name for species in model.species]
        self._constants = {name: constants[name] for name in model.constants}
        self.constants = types.MappingProxyType(self._constants)
        """Whatever is kept, and depends on these, is kept with the `values_of` those it used."""
        self.varying = {n: tree for n, tree in model.varying.items() if tree.names <= names}
        self.parameters = model.table.table("parameters")
        self.sites = sites = Sites(space, [name for name in space.domain.regions if name in names])
        points = space.positions()[sites.dofs]
        self.arrays: dict[str, NDArray] = {
            **dict(zip(AXES, points.T.copy(), strict=True)),
            **sites.indicators,
        }
        if degrees := (names & {"lon", "lat"}) - {*self.constants, *self.unknowns, *self.arrays}:
            from fempop.domain.maps.geography import to_lonlat

            lonlat = dict(
                zip(("lon", "lat"), to_lonlat(str(space.domain.crs), points[:, :2]).T, strict=True)
            )
            self.arrays |= {name: lonlat[name] for name in degrees}
        if "depth" in names - {*self.constants, *self.unknowns, *self.arrays}:
            assert space.domain.depth is not None
            self.arrays["depth"] = space.interpolated(space.domain.depth)[sites.dofs]
        for species in model.species:
            self.arrays |= {n: a[sites.dofs] for n, a in normal_products(species, space).items()}
        self.functions: dict[str, PlaceFunction] = {}
        """The data that have a value anywhere, and not only at the nodes."""
        self.remarks = Remarks()
        """What reading the data gave cause to tell the user."""
        self.series: dict[str, Series] = {}
        """The maps that change. `arrays` has each as it is at t = 0."""
        tests = [n for n in walk([*model.expressions(), *extra]) if n.op in ("==", "!=")]
        compared = {argument.name for test in tests for argument in test.args}
        for name in sorted(names):  # in one order on all ranks, since sampling communicates
            if name in model.data:
                arguments = (*model.data[name], sites, self.remarks, name in compared)
                if series := changing_map(*arguments):
                    self.series[name], self.arrays[name] = series, series.at(0.0)
                else:
                    self.arrays[name], function = sample(*arguments)
                    self.functions |= {name: function} if function else {}
            elif _is_noise(name):
                unit = space.unit_points()[sites.dofs]
                self.arrays[name] = variates(name, model.seed, unit, space.domain.periodic)
        if not names.isdisjoint(COMPASS):
            from fempop.domain.maps.geography import compass

            self.arrays |= dict(
                zip(COMPASS, compass(str(space.domain.crs), points[:, :2]), strict=True)
            )
        indicators = [*space.partial_regions, WITHIN]
        places = {*AXES[: space.dimension], "lon", "lat", "depth"} & self.arrays.keys()
        places = {*places - sites.indicators.keys(), *self.functions, *indicators}
        others = {"t", *self.arrays} - places
        self.separation = Separation(
            places if space.has_geometry else (), self.unknowns, others, self.constants, indicators
        )
        self.cells = Support(sites)
        self.keeps_integrating = False
        """Whether some input has had to be integrated anew as it moves, which is costly."""
        self.quadrature_error = 0.0
        """The greatest relative error that may have been left in the integral of any input."""

    def set_constants(self, values: Mapping[str, float]) -> None:
        """For `DiscreteProblem.set_parameters`, which knows the ones that may change."""
        self._constants.update(values)

    def values_of(
        self, names: Iterable[str], parameters: Parameters = UNCHANGED
    ) -> tuple[float, ...]:
        return tuple(parameters.get(name, self._constants[name]) for name in names)

    def version(self, expression: Expr, t: float, parameters: Parameters = UNCHANGED) -> tuple:
        """What must be the same for an expression to have the same values."""
        uses = self.values_of(sorted(expression.names & self.constants.keys()), parameters)
        if not expression.names.isdisjoint(self.series):
            return uses, t
        # Time acts through these parts alone, and a switch is the same from one step to the next.
        values = {**self.constants, **parameters, "t": t}
        parts = _timed_parts(expression, expression.names.difference(values))
        return uses, *(float(evaluate(part, values)) for part in parts)

    def shifted(self, name: str, step: float) -> Parameters:
        """One constant made greater by `step`, for a finite difference."""
        return {name: self._constants[name] + step}

    def arrays_at(self, t: float, names: Collection[str] | None = None) -> dict[str, NDArray]:
        """The `arrays` of these names, with each changing map as it is at this time. Collective."""
        return {
            name: self.series[name].at(t) if name in self.series else values
            for name, values in self.arrays.items()
            if names is None or name in names
        }

    @property
    def is_noisy(self) -> bool:
        return any(map(_is_noise, self.arrays))

    def has_noise(self, expression: Expr) -> bool:
        return any(map(_is_noise, expression.names))

    def depends_on_time(self, expression: Expr) -> bool:
        return "t" in expression.names or not expression.names.isdisjoint(self.series)

    def is_uniform(self, expression: Expr) -> bool:
        """Whether the expression is one number, at any one time."""
        return expression.names <= {*self.constants, "t"}

    def evaluate(
        self,
        expression: Expr,
        t: Any,
        where: Selection = EVERYWHERE,
        parameters: Parameters = UNCHANGED,
    ) -> Any:
        """Its samples at sites. The equations use a `Coefficient`, which integrates it."""
        arrays = self.arrays if np.ndim(t) else self.arrays_at(t, expression.names)
        values = {name: arrays[name][where] for name in expression.names & arrays.keys()}
        return evaluate(expression, {**self.constants, **parameters, **values, "t": t, WITHIN: 1.0})


@functools.lru_cache(maxsize=_EXPRESSIONS)
def _timed_parts(expression: Expr, local: frozenset[str]) -> list[Expr]:
    return [part for part in free_parts([expression], local) if "t" in part.names]


def _is_noise(name: str) -> bool:
    return name.startswith(NOISE) and " " in name
