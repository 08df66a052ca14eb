"""Integrates an expression of position within each cell, to see what the nodes miss of it."""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from numpy.typing import NDArray

from fempop.arrays import Local
from fempop.expressions.evaluate import evaluate
from fempop.expressions.intervals import bounds
from fempop.expressions.tree import Expr
from fempop.model.model import AXES
from fempop.parallel import anywhere, reduce

if TYPE_CHECKING:
    from fempop.discretisation.inputs.environment import Environment

_ROUNDS, _HALVINGS = 5, 4
"""A suspect cell is halved four times in each round, to find a disk a thousandth of its size."""
_SUSPECTS = (32, 1000)
"""So many pieces are cut in each round: for an estimate, and for values that will be used."""
_NEGLIGIBLE = (1e-4, 1e-7)
"""A piece is left alone if it can hide no more than this share of the whole integral."""
_ROUGH = 0.02
"""A cell is misjudged if the nodes miss its mean, or its peak, by this share of the whole range."""


class Means(NamedTuple):
    """For each of this rank's cells."""

    nodal: NDArray
    """The mean that the nodes give."""
    true: NDArray
    peak: NDArray
    """The greatest value found."""
    nearby: NDArray
    """The greatest at the nodes of this cell and of its neighbours."""


class Quadrature:
    """What is no function of position, such as a density or a raster, is its mean over a cell."""

    def __init__(
        self,
        environment: Environment,
        t: float,
        local: Local | None = None,
        thorough: bool = False,
        parameters: Mapping[str, float] | None = None,
    ) -> None:
        self._environment, self._space, self._t = environment, environment.space, t
        self._parameters, self._arrays = parameters or {}, environment.arrays_at(t)
        self._suspects, self._negligible = _SUSPECTS[thorough], _NEGLIGIBLE[thorough]
        self._unknowns = (
            {} if local is None else dict(zip(environment.unknowns, local, strict=True))
        )
        space, arrays = self._space, self._environment.arrays
        self._functions: dict[str, Callable] = {
            name: table.get(key)
            for name, (table, key) in environment.data.items()
            if name in arrays and callable(table.get(key)) and not hasattr(table.get(key), "x")
        }
        self._positions = {*AXES[: space.dimension], *({"lon", "lat"} & arrays.keys())}
        self._positions -= space.domain.regions.keys()
        points, weights = basix.make_quadrature(space.element.cell_type, 2 * space.degree + 1)
        self._points, self._weights = _barycentric(points), weights / weights.sum()

    def applies_to(self, expression: Expr) -> bool:
        return not expression.names.isdisjoint({*self._positions, *self._functions})

    def _symbols(self, expression: Expr, cells: NDArray | slice, points: NDArray) -> dict[str, Any]:
        """The values at barycentric `points`, which are the same in all cells or given for each."""
        environment, space = self._environment, self._space
        sites = environment.sites.corners[cells]

        def interpolate(name: str) -> NDArray:
            corners = environment.arrays[name][sites[:, : space.dimension + 1]]
            return (
                corners @ points.T if points.ndim == 2 else (points @ corners[:, :, None])[..., 0]
            )

        values: dict[str, Any] = {**environment.constants, **self._parameters, "t": self._t}
        for name in expression.names - values.keys():
            if name in self._positions:
                values[name] = interpolate(name)
            elif name in self._unknowns:
                values[name] = self._unknowns[name][space.cell_dofs[cells]].mean(1, keepdims=True)
            else:
                values[name] = self._arrays[name][sites].mean(axis=1, keepdims=True)
            if name in self._functions:
                place = np.array([interpolate(axis) for axis in AXES])
                # A user's function may serve the nodes alone; their mean then stands.
                with contextlib.suppress(Exception), np.errstate(all="ignore"):
                    result = np.asarray(self._functions[name](place.reshape(3, -1)), dtype=float)
                    values[name] = result.reshape(place.shape[1:])
        return values

    def _values(self, expression: Expr, symbols: Mapping[str, Any]) -> NDArray[np.float64]:
        return np.nan_to_num(evaluate(expression, symbols), posinf=0, neginf=0)

    def _sample(self, expression: Expr, cells: NDArray | slice, points: NDArray) -> NDArray:
        values = self._values(expression, self._symbols(expression, cells, points))
        return np.broadcast_to(values, (len(values), points.shape[-2]))

    def means(self, expression: Expr) -> Means:
        space, everywhere = self._space, slice(None)
        nodes = _barycentric(space.element.points)
        symbols = self._symbols(expression, everywhere, nodes)
        at_nodes = np.broadcast_to(self._values(expression, symbols), space.cell_dofs.shape)
        inside = self._sample(expression, everywhere, self._points)
        nodal, true = (
            (at_nodes * space.corner_weights).sum(1) / space.volumes,
            inside @ self._weights,
        )
        most, least = self._around(at_nodes), -self._around(-at_nodes)
        means = Means(nodal, true, _most(inside), most)
        hidden = np.maximum(_excess(expression, symbols, least, most), np.abs(true - nodal))
        self._refine(expression, means, hidden)
        return means

    def averaged(self, expression: Expr) -> NDArray[np.float64]:
        """Its values at the sites, but with its true mean in each cell that the nodes misjudge."""
        space, means = self._space, self.means(expression)
        highest = reduce(
            space.comm,
            [
                means.peak.max(initial=-np.inf),
                -means.nodal.min(initial=np.inf),
                means.nearby.max(initial=-np.inf),
            ],
            MPI.MAX,
        )
        allowed = _ROUGH * (max(highest[0], highest[2]) + highest[1])
        rough = (np.abs(means.true - means.nodal) > allowed) | (means.peak > means.nearby + allowed)
        sites, values = (
            self._environment.sites,
            self._environment.at_sites(expression, self._t, slice(None), self._parameters),
        )
        if not anywhere(space.comm, rough.any()):
            return values
        return sites.averaged(np.where(rough[:, None], means.true[:, None], values[sites.corners]))

    def _around(self, at_nodes: NDArray) -> NDArray[np.float64]:
        space, greatest = self._space, np.full(self._space.local_size, -np.inf)
        np.maximum.at(
            greatest, space.cell_dofs.ravel(), np.repeat(_most(at_nodes), at_nodes.shape[1])
        )
        return _most(greatest[space.cell_dofs])

    def _refine(self, expression: Expr, means: Means, hidden: NDArray) -> None:
        """Cut up the pieces that could hide most, and correct `means` in place."""
        space, count = self._space, self._space.dimension + 1
        children = _children(count)
        cells, values, share = np.arange(len(hidden)), means.true.copy(), 1.0
        pieces = np.broadcast_to(np.eye(count), (len(cells), count, count))
        negligible = self._negligible * (space.volumes @ np.abs(means.nodal))
        for _ in range(_ROUNDS):
            scores = hidden * space.volumes[cells] * share
            chosen = np.flatnonzero(scores > negligible)
            chosen = chosen[np.argsort(-scores[chosen], kind="stable")[: self._suspects]]
            if not len(chosen):
                return
            np.subtract.at(means.true, cells[chosen], share * values[chosen])
            cells, share = np.repeat(cells[chosen], len(children)), share / len(children)
            pieces = (children @ pieces[chosen, None]).reshape(-1, count, count)
            inside = self._sample(expression, cells, self._points @ pieces)
            values = inside @ self._weights
            np.add.at(means.true, cells, share * values)
            np.maximum.at(means.peak, cells, _most(inside))
            symbols = self._symbols(expression, cells, pieces)
            corners = np.broadcast_to(self._values(expression, symbols), (len(cells), count))
            least, most = -_most(-corners), _most(corners)
            hidden = np.maximum(
                _excess(expression, symbols, least, most), np.abs(values - corners.mean(axis=1))
            )


def _excess(expression: Expr, symbols: Mapping[str, Any], least: NDArray, most: NDArray) -> NDArray:
    """How far beyond these values the expression could go, between the points of `symbols`."""
    boxes = {
        name: (-_most(-value), _most(value)) if np.ndim(value) else (value, value)
        for name, value in symbols.items()
    }
    low, high = bounds(expression, boxes)
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(np.maximum(high - most, least - low), posinf=0, neginf=0)


def _most(values: NDArray) -> NDArray[np.float64]:
    """The greatest in each row. NumPy's own reduction is slow along a short axis."""
    return functools.reduce(np.maximum, values.T[1:], values[:, 0].copy())


def _barycentric(points: NDArray) -> NDArray[np.float64]:
    return np.column_stack([1 - points.sum(axis=1), points])


@functools.cache
def _children(count: int) -> NDArray[np.float64]:
    """The corners of the equal parts of a simplex, each time halved across its longest edge."""
    pieces = [np.eye(count)]
    for _ in range(_HALVINGS):
        halves = []
        for piece in pieces:
            edges = itertools.combinations(range(count), 2)
            ends = max(edges, key=lambda e, p=piece: np.linalg.norm(p[e[0]] - p[e[1]]))  # type: ignore[misc]
            for end in ends:
                halves.append(piece.copy())
                halves[-1][end] = piece[list(ends)].mean(axis=0)
        pieces = halves
    return np.array(pieces)
