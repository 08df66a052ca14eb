"""Adaptive quadrature over simplices.

No sampling can show that a narrow peak is absent, so a piece is refined while the bounds of the
expression allow much more than has been seen in it, as well as while two rules disagree.
"""

import functools
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np

from fempop.arrays import Floats
from fempop.domain.arrays import CELL_NAMES
from fempop.domain.integration.integrand import Symbols
from fempop.domain.integration.pieces import Pieces, least, most
from fempop.domain.integration.switches import MOST_PIECES, MOST_ROUNDS, Smooth, cut_at_switches
from fempop.expressions.tree import Expr
from fempop.parallel import reduce

_BENDS = (0.3, 0.05, 0.005, 0.0005)
"""How far a level may be bent in a piece that is cut. The first gives a disk's area to 0.5% or
better. The others are tried in turn, for a feature that is small, or thin as well as curved."""
_TOLERANCE = 1e-3
"""The estimated relative error above which the next of those is tried."""
_DISAGREEMENT = 1e-3
"""The share of a simplex's integral by which a rule of degree 2 may miss one piece's."""
_DEGREE = 5
"""Of the rule that is used."""
_GAIN = 30
"""That rule then has an error that is at least so many times smaller."""
_NEGLIGIBLE = 1e-10
"""A share of the greatest value. Nothing smaller is searched for, so that tails cost nothing."""
_SAMPLED_PIECES = 4_000
"""A function that has no bounds is sampled in at least so many pieces."""
_MOST_SAMPLED = 60_000
"""It may be slow to call, so all the rounds of refinement add no more than so many."""


class Integrals(NamedTuple):
    """For each simplex."""

    moments: Floats
    """The mean of the expression times each barycentric coordinate."""
    least: Floats
    greatest: Floats
    """The extremes that were found."""
    errors: Floats
    """An estimate of the error in the mean."""


def integrate(
    expression: Expr,
    symbols: Symbols,
    pieces: Pieces,
    sizes: Floats,
    comm: MPI.Comm,
    scale: float = 0.0,
    bulk: float = 0.0,
) -> Integrals:
    """Over simplices of these `sizes`, which the `pieces` fill. Collective.

    What is not finite between the corners counts as zero. Elsewhere it has values up to
    `scale`, and features whose integral is `bulk`.
    """
    if not expression.names.isdisjoint(symbols.functions):
        while 0 < reduce(comm, len(pieces.parents)) < _SAMPLED_PIECES:
            pieces = pieces.refined()
    for bent in _BENDS:
        smooth = cut_at_switches(expression, symbols, pieces, len(sizes), bent, comm)
        found, variation = _of_smooth(smooth, symbols, comm, scale)
        error, whole, count = reduce(
            comm, np.r_[sizes @ smooth.errors, sizes @ variation, len(smooth.pieces.parents)]
        )
        if error <= _TOLERANCE * (whole + bulk) or count * pieces.children > MOST_PIECES:
            break
    return found


@functools.cache
def rule(size: int, degree: int) -> tuple[Floats, Floats]:
    """Barycentric points in a simplex of `size` corners, and weights that sum to 1."""
    points, weights = basix.make_quadrature(basix.CellType[CELL_NAMES[size - 1]], degree)
    return np.column_stack([1 - points.sum(axis=1), points]), weights / weights.sum()


def _of_smooth(
    smooth: Smooth, symbols: Symbols, comm: MPI.Comm, scale: float
) -> tuple[Integrals, Floats]:
    """With each simplex's mean distance from the nearer of its extremes."""
    pieces, expression, errors = smooth.pieces, smooth.expression, smooth.errors.copy()
    count, size = len(errors), pieces.corners.shape[1]
    is_level = expression.names.isdisjoint({*symbols.linear, *symbols.functions} - {*pieces.flags})
    inner, weights = rule(size, 1 if is_level else _DEGREE)
    points = np.vstack([inner, np.eye(size), np.full(size, 1 / size)])
    simpson = np.append(np.full(size, 1 / size), size) / (size + 1)
    bottom, top = np.full(count, np.inf), np.full(count, -np.inf)
    moments = np.zeros((pieces.corners.shape[2], count))
    spare = MOST_PIECES if expression.names.isdisjoint(symbols.functions) else _MOST_SAMPLED
    for number in range(MOST_ROUNDS + 1):
        parents, shares, places = pieces.parents, pieces.shares, points @ pieces.corners
        values = symbols.at(expression, pieces, places)
        values = np.where(np.isfinite(values), values, 0)
        inside, corners = values[:, : len(inner)], values[:, len(inner) : -1]
        means, lowest, highest = inside @ weights, least(values), most(values)
        np.minimum.at(bottom, parents, lowest)
        np.maximum.at(top, parents, highest)
        so_far = moments.sum(axis=0) + np.bincount(parents, shares * means, count)
        variation = np.minimum(so_far - bottom, top - so_far)
        scale = max(scale, top.max(initial=0), -bottom.min(initial=0))
        floor = _NEGLIGIBLE * reduce(comm, scale, MPI.MAX)

        low, high, bend = (means, means, 0) if is_level else symbols.bounds(expression, pieces)
        low, high = np.fmax(low, least(corners) - bend), np.fmin(high, most(corners) + bend)
        unseen = np.nan_to_num(np.maximum(high - highest, lowest - low))
        gaps = np.abs(signed := means - values[:, len(inner) :] @ simpson)
        is_hiding = unseen > highest - lowest
        doubtful = np.where(is_hiding, np.maximum(unseen, gaps), gaps)
        is_rough = (doubtful > floor) & (doubtful * shares > _DISAGREEMENT * variation[parents])
        more = reduce(comm, is_rough.sum()) * pieces.children
        is_last = not 0 < more <= spare or number == MOST_ROUNDS
        spare -= int(more)
        kept = np.flatnonzero(~is_rough | is_last)

        parents, shares = parents[kept], shares[kept]
        # Errors of either sign cancel, but not where a peak may still be hiding.
        left = np.where(is_rough, np.where(is_hiding, gaps, signed), signed / _GAIN)[kept]
        errors += np.abs(np.bincount(parents, shares * left, count))
        functions = places[kept, : len(inner)]
        parts = np.einsum("np,npf->fn", inside[kept] * weights * shares[:, None], functions)
        moments += np.array([np.bincount(parents, part, count) for part in parts])
        if is_last:
            break
        pieces = pieces.only(is_rough).refined()
    return Integrals(np.transpose(moments), bottom, top, errors), variation
