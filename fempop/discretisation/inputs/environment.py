"""The values of every symbol but the unknowns."""

import types
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fempop.discretisation.inputs.data import changing_map, sample
from fempop.discretisation.inputs.noise import variates
from fempop.discretisation.inputs.quadrature import Quadrature
from fempop.discretisation.inputs.series import Series
from fempop.discretisation.spaces.placement import normal_products
from fempop.discretisation.spaces.sites import Sites
from fempop.discretisation.spaces.space import Space
from fempop.domain.arrays import Remarks
from fempop.expressions.evaluate import Program, evaluate
from fempop.expressions.operations import MEAN, NOISE
from fempop.expressions.tree import Expr, walk
from fempop.model.model import AXES, COMPASS, Model

type Selection = NDArray | slice
EVERYWHERE = slice(None)
type Parameters = Mapping[str, float]
"""Values that stand in for those of some constants, in one call."""
UNCHANGED: Parameters = types.MappingProxyType({})


class Environment:
    """Constants, and at each site the position, regions, data and noise."""

    def __init__(self, model: Model, constants: Mapping[str, float], space: Space) -> None:
        extra = [*model.initial.values(), *model.local_fields.values(), *model.observable.values()]
        names = model.uses().union(*(expression.names for expression in extra))
        self.space, self.unknowns = space, model.unknowns
        self.data = model.data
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
        if places := (names & {"lon", "lat"}) - {*self.constants, *self.unknowns, *self.arrays}:
            from fempop.domain.maps.geography import to_lonlat

            lonlat = dict(
                zip(("lon", "lat"), to_lonlat(str(space.domain.crs), points[:, :2]).T, strict=True)
            )
            self.arrays |= {name: lonlat[name] for name in places}
        if "depth" in names - {*self.constants, *self.unknowns, *self.arrays}:
            assert space.domain.depth is not None
            self.arrays["depth"] = space.interpolated(space.domain.depth)[sites.dofs]
        for species in model.species:
            self.arrays |= {n: a[sites.dofs] for n, a in normal_products(species, space).items()}
        self._marked_parts: dict[Expr, list[Expr]] = {}
        self._means: dict[tuple, NDArray] = {}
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
                    self.arrays[name] = sample(*arguments)
            elif " " in name and name.startswith(NOISE):
                unit = space.unit_points()[sites.dofs]
                self.arrays[name] = variates(name, model.seed, unit, space.domain.periodic)
        if not names.isdisjoint(COMPASS):
            from fempop.domain.maps.geography import compass

            self.arrays |= dict(
                zip(COMPASS, compass(str(space.domain.crs), points[:, :2]), strict=True)
            )
        for part in walk(model.expressions()):  # now, since later only some ranks may ask
            if part.op == MEAN:
                self._mean(part, UNCHANGED)

    def set_constants(self, values: Mapping[str, float]) -> None:
        """For `DiscreteProblem.set_parameters`, which knows the ones that may change."""
        self._constants.update(values)

    def values_of(
        self, names: Iterable[str], parameters: Parameters = UNCHANGED
    ) -> tuple[float, ...]:
        return tuple(parameters.get(name, self._constants[name]) for name in names)

    def shifted(self, name: str, step: float) -> Parameters:
        """One constant made greater by `step`, for a finite difference."""
        return {name: self._constants[name] + step}

    def arrays_at(self, t: float) -> dict[str, NDArray]:
        """The `arrays`, with each changing map as it is at this time. Collective."""
        return self.arrays | {name: series.at(t) for name, series in self.series.items()}

    @property
    def is_noisy(self) -> bool:
        return any(name.startswith(NOISE) and " " in name for name in self.arrays)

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
        """Its values at sites, with the parts that are so marked averaged over cells."""
        if expression not in self._marked_parts:
            self._marked_parts[expression] = [n for n in walk([expression]) if n.op == MEAN]
        parts = self._marked_parts[expression]
        if not parts or where is not EVERYWHERE:
            return self.at_sites(expression, t, where, parameters)
        symbols = [node for node in walk([expression], parts.__contains__) if node.op == "symbol"]
        inputs = [self._mean(part, parameters) for part in parts]
        inputs += [self.at_sites(node, t, where, parameters) for node in symbols]
        if any(mean is None for mean in inputs):
            return self.at_sites(expression, t, where, parameters)
        return Program([expression], [*parts, *symbols])(inputs)[0]

    def _mean(self, part: Expr, parameters: Parameters) -> NDArray | None:
        """None if it changes with time, as a map can."""
        if not part.names.isdisjoint(self.series):
            return None
        key = (part, self.values_of(sorted(part.names & self.constants.keys()), parameters))
        if key not in self._means:
            quadrature = Quadrature(self, 0.0, thorough=True, parameters=parameters)
            applies = quadrature.applies_to(part) and self.space.degree == 1
            self._means[key] = (
                quadrature.averaged(part)
                if applies
                else self.at_sites(part, 0.0, EVERYWHERE, parameters)
            )
        return self._means[key]

    def at_sites(
        self,
        expression: Expr,
        t: Any,
        where: Selection = EVERYWHERE,
        parameters: Parameters = UNCHANGED,
    ) -> Any:
        arrays = {name: self.arrays[name][where] for name in expression.names & self.arrays.keys()}
        if np.ndim(t) == 0:
            arrays |= {
                n: self.series[n].at(t)[where]
                for n in sorted(expression.names & self.series.keys())
            }
        return evaluate(expression, {**self.constants, **parameters, **arrays, "t": t})
