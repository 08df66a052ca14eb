"""Reads off a run what each row of a table is expected to be, with its derivatives."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fempop.arrays import Floats
from fempop.discretisation.discrete import DiscreteProblem
from fempop.expressions.calculus import derivative
from fempop.expressions.evaluate import NUDGES, evaluate, off_zero
from fempop.expressions.tree import ZERO, Expr
from fempop.fitting.observations import Observations
from fempop.fitting.sampling import sampling_matrix


class Prediction(NamedTuple):
    """For each of a table's trees, its value in each row; and its slope in each parameter."""

    values: list[Floats]
    slopes: list[Floats]


class Reader:
    def __init__(self, problem: DiscreteProblem, observations: Observations) -> None:
        self._equations, self._observations = problem.equations, observations
        environment, unknowns = problem.equations.environment, problem.equations.names
        distinct, self._which = observations.places.distinct()
        self._matrix, sizes = sampling_matrix(environment.sites, distinct)
        names = frozenset().union(*(tree.names for tree in observations.trees))
        self._states = [
            (symbol, row, factor)
            for row, name in enumerate(unknowns)
            for symbol, factor in ((name, 1.0), (f"total {name}", sizes[self._which]))
            if symbol in names
        ]
        self._rows = sorted({row for _, row, _ in self._states})
        self._changing = sorted(names & environment.series.keys())
        self._fixed = {
            n: (self._matrix @ environment.arrays[n])[self._which]
            for n in names & environment.arrays.keys()
        }
        order = np.argsort(observations.times, kind="stable")
        times, starts = np.unique(observations.times[order], return_index=True)
        self._at = dict(zip(times.tolist(), np.split(order, starts[1:]), strict=False))

    def begin(self, count: int) -> None:
        """For a run with so many tangents."""
        self._samples = np.full((1 + count, self._equations.shape[0], len(self._which)), np.nan)

    def sample(self, t: float, stack: Floats) -> None:
        """The `stack` is of the state and its tangents."""
        if (rows := self._at.get(t)) is None:
            return
        environment, matrix = self._equations.environment, self._matrix[self._which[rows]]
        for row in self._rows:
            local = self._equations.space.numbering.spread(stack[:, row])
            self._samples[:, row, rows] = (matrix @ local[:, environment.sites.dofs].T).T
        for name in self._changing:
            self._fixed[name][rows] = matrix @ environment.series[name].at(t)

    def prediction(self, tangents: Sequence[str], names: Sequence[str]) -> Prediction:
        """With the slopes in these `names`, of which the `tangents` are those that the run had."""
        observations, samples = self._observations, self._samples
        states = {symbol: factor * samples[0, row] for symbol, row, factor in self._states}
        known: Mapping[str, Any] = {
            **self._equations.environment.constants,
            **self._fixed,
            **observations.columns,
            "t": observations.times,
        }
        nudged = {symbol: off_zero(values, NUDGES[0]) for symbol, values in states.items()}
        zeros, found = np.zeros(len(self._which)), Prediction([], [])

        def slope(tree: Expr, name: str) -> Floats:
            return np.nan_to_num(
                zeros + evaluate(derivative(tree, name), {**known, **nudged}), posinf=0, neginf=0
            )

        with np.errstate(all="ignore"):
            for tree in observations.trees:
                found.values.append(zeros + evaluate(tree, {**known, **states}))
                slopes = np.array([slope(tree, name) for name in names]).reshape(
                    len(names), len(zeros)
                )
                for symbol, row, factor in self._states if tangents else ():
                    if derivative(tree, symbol) is not ZERO:
                        slopes[[*map(names.index, tangents)]] += (
                            slope(tree, symbol) * factor * samples[1:, row]
                        )
                found.slopes.append(slopes)
        return found
