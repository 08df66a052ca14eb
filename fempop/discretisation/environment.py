"""The values of every symbol but the unknowns, and expressions evaluated at sites."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fempop.discretisation.data import changing_map, sample
from fempop.discretisation.noise import variates
from fempop.discretisation.series import Series
from fempop.discretisation.sites import Sites
from fempop.discretisation.space import Space
from fempop.domain.arrays import Remarks
from fempop.expressions.calculus import derivative
from fempop.expressions.evaluate import NUDGES, Program, evaluate, limit, off_zero
from fempop.expressions.operations import NOISE
from fempop.expressions.tree import ZERO, Expr, free_parts, symbol, walk
from fempop.model.model import AXES, COMPASS, Model

type Selection = NDArray | slice
EVERYWHERE = slice(None)


class Environment:
    """Constants, and at each site the position, regions, data and noise."""

    def __init__(self, model: Model, space: Space) -> None:
        extra = [*model.initial.values(), *model.local_fields.values()]
        names = model.uses().union(*(expression.names for expression in extra))
        self.space, self.unknowns = space, model.unknowns
        self.species = [species.name for species in model.species]
        self.constants = dict(model.constants)
        self.varying = {n: tree for n, tree in model.varying.items() if tree.names <= names}
        self.parameters = model.table.table("parameters")
        self.version = 0
        """Counts the changes to `constants`, so that cached values can tell that they are stale."""
        self.sites = sites = Sites(space, [name for name in space.domain.regions if name in names])
        points = space.points[sites.dofs]
        if space.domain.patches == 1:
            points = 0 * points
        self.arrays: dict[str, NDArray] = {
            **dict(zip(AXES, points.T.copy(), strict=True)),
            **sites.indicators,
        }
        if places := (names & {"lon", "lat"}) - {*self.constants, *self.unknowns, *self.arrays}:
            from fempop.domain.geography import to_lonlat

            lonlat = dict(
                zip(("lon", "lat"), to_lonlat(str(space.domain.crs), points[:, :2]).T, strict=True)
            )
            self.arrays |= {name: lonlat[name] for name in places}
        if "depth" in names - {*self.constants, *self.unknowns, *self.arrays}:
            self.arrays["depth"] = _depth(space)[sites.dofs]
        self.remarks = Remarks()
        """What reading the data gave cause to tell the user."""
        self.series: dict[str, Series] = {}
        """The maps that change. `arrays` has each as it was at the time last held."""
        tests = [n for n in walk([*model.expressions(), *extra]) if n.op in ("==", "!=")]
        compared = {argument.name for test in tests for argument in test.args}
        for name in sorted(names):  # in one order on all ranks, since sampling communicates
            if name in model.data:
                arguments = (*model.data[name], sites, self.remarks, name in compared)
                if series := changing_map(*arguments):
                    self.series[name] = series
                else:
                    self.arrays[name] = sample(*arguments)
            elif " " in name and name.startswith(NOISE):
                unit = space.unit_points()[sites.dofs]
                self.arrays[name] = variates(name, model.seed, unit, space.domain.periodic)
        if not names.isdisjoint(COMPASS):
            from fempop.domain.geography import compass

            self.arrays |= dict(
                zip(COMPASS, compass(str(space.domain.crs), points[:, :2]), strict=True)
            )
        self.hold(0.0)

    def hold(self, t: float) -> None:
        """Read the slices that changing maps need from `t` until their next change. Collective."""
        for name, series in self.series.items():
            self.version += series.hold(t)
            self.arrays[name] = series.at(t)

    def depends_on_time(self, expression: Expr) -> bool:
        return "t" in expression.names or not expression.names.isdisjoint(self.series)

    def is_uniform(self, expression: Expr) -> bool:
        """Whether the expression is one number, at any one time."""
        return expression.names <= {*self.constants, "t"}

    def evaluate(self, expression: Expr, t: Any, where: Selection = EVERYWHERE) -> Any:
        arrays = {name: self.arrays[name][where] for name in expression.names & self.arrays.keys()}
        if np.ndim(t) == 0:
            arrays |= {
                n: self.series[n].at(t)[where] for n in expression.names & self.series.keys()
            }
        return evaluate(expression, {**self.constants, **arrays, "t": t})


def _depth(space: Space) -> NDArray[np.float64]:
    """At the local nodes, which for a higher degree lie between the mesh's own."""
    assert space.domain.depth is not None
    inner = space.element.points
    corners = space.domain.depth[space.mesh.geometry.dofmaps[0]]
    values = np.zeros(space.local_size)
    values[space.functions.dofmap.list] = corners @ np.column_stack([1 - inner.sum(1), inner]).T
    return values


class Given:
    """An expression that holds no unknown, computed again only when its value can have changed."""

    def __init__(
        self, environment: Environment, expression: Expr, where: Selection = EVERYWHERE
    ) -> None:
        self._environment, self._expression, self._where = environment, expression, where
        self._moves = environment.depends_on_time(expression)
        self._key: tuple | None = None
        self.value: Any = None

    def refresh(self, t: float) -> bool:
        """Bring `value` up to date, and say whether that was needed."""
        key = (self._environment.version, t if self._moves else 0)
        if key == self._key:
            return False
        self._key, self.value = key, self._environment.evaluate(self._expression, t, self._where)
        return True

    def at(self, t: float) -> Any:
        self.refresh(t)
        return self.value


class Pointwise:
    """An expression of the unknowns, and its partial derivatives, at some or all sites."""

    def __init__(
        self, environment: Environment, expression: Expr, where: Selection = EVERYWHERE
    ) -> None:
        sites, unknowns = environment.sites, environment.unknowns
        self.dofs = where if sites.are_nodes else sites.dofs[where]
        self._size = len(sites.dofs[where])
        slopes = {n: derivative(expression, name) for n, name in enumerate(unknowns)}
        self._slopes = {n: slope for n, slope in slopes.items() if slope is not ZERO}
        self.is_steep = False
        """Whether the last `slopes` were infinite somewhere on this rank."""
        self._value = self._prepare(environment, [expression], where)
        self._slope = self._prepare(environment, list(self._slopes.values()), where)

    @staticmethod
    def _prepare(environment: Environment, outputs: Sequence[Expr], where: Selection) -> tuple:
        unknowns = environment.unknowns
        used = [n for n, name in enumerate(unknowns) if any(name in e.names for e in outputs)]
        parts = free_parts(outputs, unknowns)
        program = Program(outputs, [*(symbol(unknowns[n]) for n in used), *parts])
        return program, used, [Given(environment, part, where) for part in parts]

    def _run(self, prepared: tuple, t: float, local: NDArray) -> Iterable[NDArray]:
        program, used, given = prepared
        values = program([*(local[n][self.dofs] for n in used), *(part.at(t) for part in given)])
        return [value if np.ndim(value) else np.full(self._size, value) for value in values]

    def values(self, t: float, local: NDArray) -> NDArray[np.float64]:
        (values,) = self._run(self._value, t, local)
        return values

    def slopes(self, t: float, local: NDArray) -> Mapping[int, NDArray[np.float64]]:
        """The derivative with respect to each unknown that matters, by its index."""
        slopes = list(self._run(self._slope, t, local))
        self.is_steep = False
        if not all(np.isfinite(slope.sum()) for slope in slopes):
            near, nearer = (self._run(self._slope, t, off_zero(local, n)) for n in NUDGES)
            limits = [limit(*values) for values in zip(slopes, near, nearer, strict=True)]
            self.is_steep = not all(np.isfinite(slope).all() for slope in limits)
            # Newton's method needs some slope even where, as for √u at 0, there is none.
            slopes = [np.nan_to_num(slope, posinf=0, neginf=0) for slope in limits]
        return dict(zip(self._slopes, slopes, strict=True))
