"""Expressions at sites: coefficients, which hold no unknown, and functions of the state."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fempop.arrays import Floats, Local
from fempop.discretisation.inputs.environment import (
    UNCHANGED,
    Environment,
    Parameters,
)
from fempop.discretisation.inputs.means import Mean, mean
from fempop.discretisation.spaces.support import Support
from fempop.expressions.calculus import derivative
from fempop.expressions.evaluate import NUDGES, Program, limit, off_zero
from fempop.expressions.separation import marks_in
from fempop.expressions.tree import ZERO, Expr, free_parts, symbol, walk


class Coefficient:
    """An expression that holds no unknown, computed again only when its value can have changed.

    The parts that are marked in it are integrated over the `support`, so it is collective.
    """

    def __init__(
        self, environment: Environment, expression: Expr, support: Support | None = None
    ) -> None:
        self._environment, self._expression = environment, expression
        self.names, self.support = expression.names, support or environment.cells
        self._moves = environment.depends_on_time(expression)
        self._uses = sorted(expression.names & environment.constants.keys())
        self.marks = marks_in(expression)
        nodes = walk([expression], self.marks.__contains__)
        self._symbols = [node for node in nodes if node.op == "symbol"]
        self._program = Program([expression], [*self.marks, *self._symbols])
        self._key: tuple | None = None
        self._inputs: list = []
        self.means: list[Mean] = []
        self.value: Any = None
        """At the support's sites."""

    def refresh(self, t: float, parameters: Parameters = UNCHANGED) -> bool:
        """Bring `value` up to date, and say whether that was needed."""
        environment, support = self._environment, self.support
        key = (environment.values_of(self._uses, parameters), t if self._moves else 0)
        if key == self._key:
            return False
        self.means = [mean(environment, mark, support, t, parameters) for mark in self.marks]
        self._inputs = [each.at_sites for each in self.means]
        self._inputs += [
            environment.evaluate(s, t, support.where, parameters) for s in self._symbols
        ]
        self._key, self.value = key, self._program(self._inputs)[0]
        return True

    def at(self, t: float, parameters: Parameters = UNCHANGED) -> Any:
        self.refresh(t, parameters)
        return self.value

    def in_cells(self) -> Floats:
        """The present `value` at each cell's nodes, with no mean shared between cells."""
        corners = self.support.corners
        inputs = [each[corners] if np.ndim(each) else each for each in self._inputs]
        for values, each in zip(inputs, self.means, strict=False):
            if each.correction is not None:
                values[:] = each.nodal[corners]
                values[each.correction.rows] = each.correction.values
        return self._program(inputs)[0]


class Pointwise:
    """An expression of the unknowns, and its partial derivatives, at the sites of a support.

    What it has of position is integrated, unless it is `sampled`.
    """

    def __init__(
        self,
        environment: Environment,
        expression: Expr,
        support: Support | None = None,
        sampled: bool = False,
    ) -> None:
        sites, unknowns = environment.sites, environment.unknowns
        where = (support := support or environment.cells).where
        self.dofs = where if sites.are_nodes else sites.dofs[where]
        self._size = len(sites.dofs[where])
        self.expression = expression = (
            expression if sampled else environment.separation.marked(expression)
        )
        slopes = {n: derivative(expression, name) for n, name in enumerate(unknowns)}
        self._slopes = {n: slope for n, slope in slopes.items() if slope is not ZERO}
        self.has_infinite_slope = False
        """Whether the last `slopes` were infinite anywhere on this rank."""
        self._value = self._prepare(environment, [expression], support)
        self._slope = self._prepare(environment, list(self._slopes.values()), support)

    @staticmethod
    def _prepare(environment: Environment, outputs: Sequence[Expr], support: Support) -> tuple:
        unknowns = environment.unknowns
        used = [n for n, name in enumerate(unknowns) if any(name in e.names for e in outputs)]
        parts = free_parts(outputs, unknowns)
        program = Program(outputs, [*(symbol(unknowns[n]) for n in used), *parts])
        return program, used, [Coefficient(environment, part, support) for part in parts]

    def _run(
        self, prepared: tuple, t: float, local: Local, parameters: Parameters = UNCHANGED
    ) -> Iterable[NDArray]:
        program, used, coefficients = prepared
        values = program(
            [
                *(local[n][self.dofs] for n in used),
                *(part.at(t, parameters) for part in coefficients),
            ]
        )
        return [value if np.ndim(value) else np.full(self._size, value) for value in values]

    def values(
        self, t: float, local: Local, parameters: Parameters = UNCHANGED
    ) -> NDArray[np.float64]:
        (values,) = self._run(self._value, t, local, parameters)
        return values

    def slopes(self, t: float, local: Local) -> Mapping[int, NDArray[np.float64]]:
        """The derivative with respect to each unknown that matters, by its index."""
        slopes = list(self._run(self._slope, t, local))
        self.has_infinite_slope = False
        if not all(np.isfinite(slope.sum()) for slope in slopes):
            near, nearer = (self._run(self._slope, t, off_zero(local, n)) for n in NUDGES)
            limits = [limit(*values) for values in zip(slopes, near, nearer, strict=True)]
            self.has_infinite_slope = not all(np.isfinite(slope).all() for slope in limits)
            # Newton's method needs some slope even where, as for √u at 0, there is none.
            slopes = [np.nan_to_num(slope, posinf=0, neginf=0) for slope in limits]
        return dict(zip(self._slopes, slopes, strict=True))
