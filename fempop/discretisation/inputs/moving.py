"""Shows that a function that moves is smooth for a span of time, so that it need not be integrated
again at every step."""

import functools
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fempop.discretisation.inputs.environment import Environment, Parameters
from fempop.discretisation.spaces.support import Support
from fempop.domain.integration.pieces import least, most
from fempop.expressions.intervals import bend_over_time, bounds
from fempop.expressions.tree import Expr, walk
from fempop.parallel import reduce

_SMOOTH = 0.05
"""A factor is smooth if no cell bends it by more than this share of its range. A bell is then over
three cells wide, and the nodes have its integral to well within 1%."""
_FIRST = 0.1
"""The first span that is tried, as a share of the time so far."""
_MOST_FAILURES = 5
"""After each failure, twice as many calls go by before a shorter span is tried, up to 2 to this."""


class _SmoothTime(NamedTuple):
    constants: tuple
    middle: float
    reach: float
    failures: int
    wait: int = 0


def stays_smooth(
    environment: Environment, function: Expr, support: Support, t: float, parameters: Parameters
) -> bool:
    """Whether it moves, and its values at the nodes will do at this time. Collective."""
    unbounded = {*environment.functions, *environment.series}
    if "t" not in function.names or function.names & unbounded:
        return False
    if environment.separation.has_edges(function):
        return False
    constants, span = environment.version(function, 0.0, parameters), support.spans.get(function)
    if span is None:
        span = _SmoothTime((), t, 0.0, 0)
    if span.constants == constants and abs(t - span.middle) <= span.reach and not span.failures:
        return True
    if span.wait:
        support.spans[function] = span._replace(wait=span.wait - 1)
        return False
    reach = span.reach * (1 / 4 if span.failures else 2)
    reach = reach if reach and span.failures < _MOST_FAILURES else _FIRST * abs(t)
    is_smooth = _is_smooth(
        environment, function, support, (max(t - reach, 0), t + reach), parameters
    )
    failures = 0 if is_smooth else span.failures % _MOST_FAILURES + 1
    support.spans[function] = _SmoothTime(constants, t, reach, failures, 2**failures - 1)
    return is_smooth


def _is_smooth(
    environment: Environment,
    function: Expr,
    support: Support,
    times: tuple[float, float],
    parameters: Parameters,
) -> bool:
    boxes: dict = {name: (v, v) for name, v in {**environment.constants, **parameters}.items()}
    along = tuple(sorted(function.names & environment.arrays.keys()))
    for name in along:
        corners = environment.arrays[name][support.corners[:, : support.size]]
        boxes[name] = (least(corners), most(corners))
    boxes["t"], found = times, [np.zeros(3)]
    for factor in _factors(function, along):
        low, high = bounds(factor, boxes)
        parts = (bend_over_time(factor, boxes, along), high, -low)
        found.append(np.array([np.max(part, initial=-np.inf) for part in parts]))
    known = np.where(np.isnan(found), np.inf, found)
    bends, highs, lows = reduce(environment.space.comm, known, MPI.MAX).T
    return bool(np.all(np.isfinite(highs + lows) & (bends <= _SMOOTH * (highs + lows))))


@functools.lru_cache(maxsize=256)
def _factors(function: Expr, along: tuple[str, ...]) -> list[Expr]:
    """The parts of which it is a polynomial. Bounds on the whole would be far too wide."""

    def is_factor(node: Expr) -> bool:
        is_scaled = node.op == "/" and node.args[1].names.isdisjoint(along)
        is_square = node.op == "^" and node.args[1].value == 2
        return node.op not in ("+", "-", "*", "neg") and not is_scaled and not is_square

    parts = (node for node in walk([function], is_factor) if is_factor(node) and node.args)
    return [node for node in parts if not node.names.isdisjoint(along)]
