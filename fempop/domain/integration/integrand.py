"""What the symbols of an expression are within each of some simplices."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fempop.arrays import Floats, Indices
from fempop.domain.integration.pieces import Pieces, least, most
from fempop.expressions.evaluate import evaluate
from fempop.expressions.intervals import Bounds, bounds_and_bend
from fempop.expressions.tree import Expr

type PlaceFunction = Callable[[Floats], Floats]
"""Gives n values for coordinates of shape (3, n)."""


@dataclass(frozen=True)
class Symbols:
    numbers: Mapping[str, float]
    linear: Mapping[str, Floats]
    """Values at the corners, as (simplex, corner), between which they are linear."""
    functions: Mapping[str, PlaceFunction] = field(default_factory=dict)
    """These need x, y and z among the `linear`. Nothing bounds them, so they are only sampled."""

    def among(self, rows: Indices) -> "Symbols":
        return replace(self, linear={name: each[rows] for name, each in self.linear.items()})

    def at(self, expression: Expr, pieces: Pieces, points: Floats) -> Floats:
        """Its values at barycentric points, given as (piece, point, coordinate)."""
        values: dict[str, Any] = dict(self.numbers)
        for name in expression.names:
            if name in pieces.flags:
                values[name] = pieces.flags[name][:, None]
            elif name in self.functions:
                places = np.array([self._interpolated(axis, pieces, points) for axis in "xyz"])
                found = self.functions[name](places.reshape(3, -1)) if places.size else places[0]
                values[name] = found.reshape(places.shape[1:])
            elif name in self.linear:
                values[name] = self._interpolated(name, pieces, points)
        return np.broadcast_to(evaluate(expression, values), points.shape[:2])

    def _interpolated(self, name: str, pieces: Pieces, points: Floats) -> Floats:
        corners = self.linear[name][pieces.parents]
        # From the first corner, so that a value which is the same at all of them stays exact.
        return corners[:, :1] + np.einsum("npk,nk->np", points, corners - corners[:, :1])

    def bounds(self, expression: Expr, pieces: Pieces) -> tuple[Floats, Floats, Floats]:
        """As `bounds_and_bend`, over each piece. They are NaN where nothing is known."""
        if not expression.names.isdisjoint(self.functions):
            unknown = np.full(len(pieces.parents), np.nan)
            return unknown, unknown, unknown
        along = tuple(sorted(expression.names & self.linear.keys() - pieces.flags.keys()))
        boxes: dict[str, Bounds] = {n: (v, v) for n, v in {**self.numbers, **pieces.flags}.items()}
        for name in along:
            corners = self._interpolated(name, pieces, pieces.corners)
            boxes[name] = (least(corners), most(corners))
        low, high, bend = (
            np.where(np.isfinite(each), each, np.nan) + np.zeros(len(pieces.parents))
            for each in bounds_and_bend(expression, boxes, along)
        )
        return low, high, bend
