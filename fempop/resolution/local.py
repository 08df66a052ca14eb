"""A model's coefficients at the nodes, and the error that the flux makes with them."""

import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from fempop.arrays import Local
from fempop.discretisation.inputs.pointwise import Pointwise
from fempop.discretisation.system.equations import Equations
from fempop.expressions.tree import ZERO, Expr
from fempop.model.model import LEAST_SHARE, Species
from fempop.resolution.graph import NodeGraph

_NUDGE = 1e-6
"""The relative step of the difference that gives an extra term's slope in its own species."""
_SHAPE = {1: 12, 2: 16, 3: 16}
"""By dimension: the Laplacian of a wave is too weak by (kh)² over this, on regular cells."""


class LocalModel:
    """Evaluates expressions at the owned nodes. `local` is a state in the local layout."""

    def __init__(self, equations: Equations) -> None:
        self.equations, self.model = equations, equations.model
        self.graph = NodeGraph(equations.space)
        self._compiled: Callable[[Expr], Pointwise] = functools.cache(
            functools.partial(Pointwise, equations.environment)
        )

    def _at_nodes(self, values: NDArray) -> NDArray[np.float64]:
        sites = self.equations.environment.sites
        if not np.isfinite(values.sum()):
            values = np.nan_to_num(values, posinf=0, neginf=0)
        return sites.to_nodes(values)[sites.space.numbering.owned]

    def values(self, expression: Expr, t: float, local: Local) -> NDArray[np.float64]:
        return self._at_nodes(self._compiled(expression).values(t, local))

    def slopes(self, expression: Expr, t: float, local: Local) -> dict[int, NDArray[np.float64]]:
        """Its derivative with respect to each unknown that matters, by row."""
        slopes = self._compiled(expression).slopes(t, local)
        return {column: self._at_nodes(slope) for column, slope in slopes.items()}

    def kinetics(self, t: float, local: Local) -> NDArray[np.float64]:
        """∂fᵢ/∂uⱼ by species, species and node. No change at one place moves a total."""
        equations = self.equations
        return self._responses(t, local, np.ones((equations.species_count, 1)), with_totals=False)

    def effects(self, t: float, local: Local) -> NDArray[np.float64]:
        """The same for a change in uⱼ by one share of itself everywhere, which does move them."""
        densities = local[: self.equations.species_count, self.equations.space.numbering.owned]
        return self._responses(t, local, densities, with_totals=True)

    def _responses(
        self, t: float, local: Local, changes: NDArray, with_totals: bool
    ) -> NDArray[np.float64]:
        """Of each reaction to each species' change, with other fields equal to their sources."""
        equations, count = self.equations, self.equations.species_count
        gains = [*(s.reaction for s in self.model.species), *(f.source for f in self.model.fields)]
        slopes = np.zeros((len(gains), count, equations.shape[1]))
        for row in [*range(count, len(gains)), *range(count)]:
            if row >= count and self.model.fields[row - count].is_gradient:
                continue  # the gradient of a uniform change is nothing
            if row in equations.totals:
                if with_totals:
                    total = equations.totals[row].slopes(t, local)
                    for n in range(count):
                        direction = slopes[:, n].copy()  # only the fields' rows are filled so far
                        direction[n] = changes[n]
                        slopes[row, n] = total.change(direction)
                continue
            for column, slope in self.slopes(gains[row], t, local).items():
                if column < count:
                    slopes[row, column] += slope * changes[column]
                else:
                    slopes[row] += slope * slopes[column]
        for row, gain in equations.extra_gains(t, local).items():
            more, u = local.copy(), local[row][equations.space.numbering.owned]
            more[row] *= 1 + _NUDGE
            change = (equations.extra_gains(t, more)[row] - gain) / _NUDGE * changes[row]
            slopes[row, row] += np.divide(change, u, out=np.zeros(len(u)), where=u > 1e-280)
        return slopes[:count]


class Transport:
    """One species' diffusion and drift at a state, beside the cells across which `u` changes.

    For the transport operator L, the fitted flux gives L + θL² in its place, to leading order.
    """

    def __init__(
        self, model: LocalModel, species: Species, t: float, local: Local, u: NDArray
    ) -> None:
        graph = model.graph
        self.rises = graph.rises(u)
        self.size = h = graph.sizes_across(self.rises)
        spread = species.diffusion + species.motility
        self.diffusion = np.abs(model.values(spread, t, local))
        if not model.equations.environment.is_uniform(spread):  # a flux uses both ends of an edge
            self.diffusion = (self.diffusion + graph.neighbour_mean(self.diffusion)).clip(0) / 2
        self._graph, excess = graph, np.ones(len(u))
        if species.tensor:  # it spreads as it does along its slope, and errs as in all directions
            along = _along_slope(model, species, t, local, self.rises)
            excess, self.diffusion = self.diffusion / (along + 1e-300), along
        self._drifts = _drifts(model, species, t, local) if species.drifts else None
        self.speed = np.zeros(len(u)) if self._drifts is None else graph.magnitude(self._drifts)
        carried = self.speed * h
        self.peclet = carried / np.maximum(self.diffusion, 1e-12 * carried + 1e-300)
        # D (z coth z − 1) over the speed squared, to within a fifth at any Péclet number 2z.
        resistance = np.hypot(_SHAPE[graph.space.dimension] * self.diffusion, 2 * carried)
        self.theta = np.divide(
            np.maximum(excess, 1) * h**2,
            resistance,
            out=np.zeros(len(u)),
            where=resistance > 1e-200,
        )
        self.moves = self.theta > 0

    def __call__(self, v: NDArray) -> NDArray[np.float64]:
        """L v, by central differences."""
        graph = self._graph
        moved = self.diffusion * graph.laplacian(graph.rises(v))
        if self._drifts is not None:
            moved -= graph.laplacian(self._drifts * graph.means(v))
        return moved

    @property
    def numerical_diffusion(self) -> NDArray[np.float64]:
        return self.theta * self.speed**2


def _along_slope(
    model: LocalModel, species: Species, t: float, local: Local, rises: NDArray
) -> NDArray[np.float64]:
    """The diffusion and motility in the direction in which a state rises."""
    graph = model.graph
    slopes = np.array([graph.gather(graph.weights * rises * vector) for vector in graph.vectors])
    slopes /= np.abs(slopes).max(axis=0) + 1e-300
    tensor = np.array([[model.values(entry, t, local) for entry in row] for row in species.tensor])
    squares, mean = (slopes**2).sum(axis=0), model.values(species.diffusion, t, local)
    along = np.einsum("an,abn,bn->n", slopes, tensor, slopes) / np.maximum(squares, 1)
    along = np.where(squares > 0, np.maximum(along, LEAST_SHARE * mean), mean)
    return along + model.values(species.motility, t, local)


def _drifts(model: LocalModel, species: Species, t: float, local: Local) -> NDArray[np.float64]:
    """The integral of the drift along each edge."""
    graph = model.graph

    def mean(expression: Expr) -> NDArray:
        if model.equations.environment.is_uniform(expression):
            return model.equations.environment.evaluate(expression, t)
        return graph.means(model.values(expression, t, local))

    total = np.zeros(len(graph.starts))
    if species.taxis is not ZERO:
        total += mean(species.sensitivity) * graph.rises(model.values(species.taxis, t, local))
    if species.is_graded:
        liking = np.log(model.values(species.preference, t, local))
        total += mean(species.diffusion) * graph.rises(liking)
    for component, vector in zip(species.velocity, graph.vectors, strict=False):
        total += mean(component) * vector
    return total


def blame_flow(peclet: float) -> str:
    """A sentence on the cell Péclet number, where the flow is what spoils the answer."""
    if peclet < 1:
        return ""
    number = f"{peclet:.2g}" if peclet < 1e6 else "infinite"
    return f" The cell Péclet number is {number}, so the mesh adds a diffusion of its own."
