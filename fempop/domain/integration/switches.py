"""Cuts simplices along the places where an expression jumps or has a corner.

Each such switch has a level, such as a − b for `a < b`. Pieces are refined until the level is
nearly a plane in them, and then cut where that plane crosses. The switch has one value in each
piece, which takes its place in the expression. So a straight edge is exact in a cell of any size,
and the integral changes smoothly as an edge moves.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fempop.arrays import Floats
from fempop.domain.integration.integrand import Symbols
from fempop.domain.integration.pieces import Pieces, least, most
from fempop.expressions.operations import OPERATIONS
from fempop.expressions.tree import Expr, call, symbol, walk
from fempop.parallel import reduce

MOST_PIECES = 400_000
"""No round of refinement makes more, over all ranks. So many take about a second."""
MOST_ROUNDS = 14
"""These find a feature of 1e-8 of a triangle's width, or 1e-4 of a tetrahedron's."""
_ORDERS = ("<", "<=", ">", ">=")
_CORNERS = ("abs", "min", "max")
_STAIRS = ("floor", "ceil", "mod")
_SLACK = 8
"""Where a bend has no bound, it is taken to be so many times that which is seen at the centre."""
_MISPLACED = 0.25
"""The error that a straight cut leaves in a piece's share, over the bend at its centre as a share
of the level's range. For circles and spheres it was measured to be less."""


class Smooth(NamedTuple):
    """An expression that is smooth within each of some pieces."""

    pieces: Pieces
    expression: Expr
    errors: Floats
    """For each whole simplex, the error in its mean from taking curved edges as straight."""


def cut_at_switches(
    expression: Expr, symbols: Symbols, pieces: Pieces, count: int, bent: float, comm: MPI.Comm
) -> Smooth:
    """In a piece that is cut, a level is `bent` by at most this share of its range. Collective."""
    varying, errors = {*symbols.linear, *symbols.functions} - pieces.flags.keys(), np.zeros(count)
    settled: dict[Expr, Expr] = {}
    for number, original in enumerate(walk([expression])):
        args = [settled[arg] for arg in original.args]
        settled[original] = node = call(original.op, *args) if args else original
        if node.op not in (*_ORDERS, *_CORNERS, *_STAIRS, "sign") or not node.names & varying:
            continue
        level, whole = _level(node), _so_far(expression, settled)
        finer, levels, missed = _flattened(level, node.op, whole, symbols, pieces, bent, comm)
        is_stair = node.op in _STAIRS
        steps = (most(levels) - least(levels) + 1) ** (levels.shape[1] - 1)
        if is_stair and reduce(comm, steps.sum()) > MOST_PIECES + reduce(comm, len(steps)):
            continue  # too many to cut along, so it is left to be sampled
        errors += np.bincount(finer.parents, missed * finer.shares, count)
        pieces, means = finer.cut(levels, is_stair)
        flag = symbol(f"switch {number}")
        settled[original], values = _settled(node, flag, means)
        pieces = pieces.flagged(flag.name, values)
    return Smooth(pieces, settled[expression], errors)


def _level(switch: Expr) -> Expr:
    if len(switch.args) == 1:
        return switch.args[0]
    first, second = switch.args
    return first / second if switch.op == "mod" else first - second


def _settled(switch: Expr, flag: Expr, levels: Floats) -> tuple[Expr, Floats]:
    """What a switch is in terms of a flag, and the flag's values where its level has these."""
    first, last = switch.args[0], switch.args[-1]
    if switch.op in _ORDERS:
        return flag, OPERATIONS[switch.op].value(levels, 0.0)
    if switch.op == "mod":
        return first - flag * last, np.floor(levels)
    if switch.op == "abs":
        return flag * first, np.where(levels < 0, -1.0, 1.0)
    if switch.op in _CORNERS:
        return call("where", flag, first, last), 1.0 * ((levels > 0) == (switch.op == "max"))
    return flag, OPERATIONS[switch.op].value(levels)


def _so_far(expression: Expr, settled: dict[Expr, Expr]) -> Expr:
    done = dict(settled)
    for node in walk([expression], settled.__contains__):
        if node not in done:
            done[node] = call(node.op, *(done[arg] for arg in node.args)) if node.args else node
    return done[expression]


def _flattened(
    level: Expr,
    op: str,
    whole: Expr,
    symbols: Symbols,
    pieces: Pieces,
    bent: float,
    comm: MPI.Comm,
) -> tuple[Pieces, Floats, Floats]:
    """Pieces in which the level is nearly a plane, or crosses nothing that changes the `whole`.

    With them come its values at their corners, and the error that a straight cut would leave.
    """
    done = []
    for number in range(MOST_ROUNDS + 1):
        corners = symbols.at(level, pieces, pieces.corners)
        low, high, bend = symbols.bounds(level, pieces)
        centres = symbols.at(level, pieces, pieces.corners.mean(axis=1, keepdims=True))[:, 0]
        is_finite = np.isfinite(corners).all(axis=1)
        corners = np.where(is_finite[:, None], corners, np.nan_to_num(centres)[:, None])
        with np.errstate(all="ignore"):
            bulge = centres - corners.mean(axis=1)
            seen = _SLACK * np.abs(bulge)
            bend = np.where(np.isnan(bend), np.where(is_finite, seen, np.inf), bend)
            low, high = np.fmax(low, least(corners) - bend), np.fmin(high, most(corners) + bend)
            crosses = np.floor(low) + 1 < high if op in _STAIRS else (low < 0) & (high > 0)
            spread = most(corners) - least(corners)
            spread = np.minimum(spread, 1) if op in _STAIRS else spread
            unsure = np.where(crosses, np.nan_to_num(np.minimum(bend / spread, 1)), 0)
        jumps = np.zeros(len(unsure))
        if len(near := np.flatnonzero(unsure)):
            bottom, top, _ = symbols.bounds(whole, pieces.only(near))
            jumps[near] = top - bottom
        is_bent = (unsure > bent) & (jumps != 0)
        more = reduce(comm, is_bent.sum()) * pieces.children
        is_bent &= number < MOST_ROUNDS and more <= MOST_PIECES
        with np.errstate(
            all="ignore"
        ):  # a bound is far from tight, but shows that the rest is seen
            gaps = np.where(unsure < 1, _MISPLACED * np.fmin(unsure, seen / spread), 1)
        missed = gaps * np.nan_to_num(jumps) / _SLACK
        # The plane is moved to the level's mean, so that a chord cuts off as much as it adds.
        size = corners.shape[1]
        corners = corners + np.where((unsure > 0) & (unsure < 1), bulge, 0)[:, None] * size / (
            size + 1
        )
        done.append((pieces.only(~is_bent), corners[~is_bent], missed[~is_bent]))
        if not 0 < more <= MOST_PIECES or number == MOST_ROUNDS:
            break
        pieces = pieces.only(is_bent).refined()
    parts, levels, errors = zip(*done, strict=True)
    return Pieces.joined(parts), np.concatenate(levels), np.concatenate(errors)
