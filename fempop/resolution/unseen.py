"""What the nodes still do not show of an input, once it has its true integral in every cell."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fempop.arrays import Floats, Local
from fempop.discretisation.inputs.environment import Environment
from fempop.discretisation.inputs.means import Mean, mean
from fempop.discretisation.inputs.pointwise import Pointwise
from fempop.discretisation.spaces.support import Support
from fempop.domain.integration.pieces import most
from fempop.expressions.calculus import derivative
from fempop.expressions.operations import INNER_MEAN
from fempop.expressions.separation import marks_in
from fempop.expressions.tree import Expr, replaced, substitute, symbol
from fempop.parallel import reduce

_FLATTENED = 0.3
"""A peak or a pit is narrower than a cell if the values around it fall short of so much of it."""
_FAINTEST = 1e-3
"""One below this share of the function's range is the steep tail of another."""
_SLIGHTEST = 1e-7
"""One with less than this share of its integral is the tip of a corner, which has no width."""
_RINGS = 2
"""Values are around a cell within so many cells, as those next to a jump are means over it."""
_MEAN = symbol("a mean")


class Unseen(NamedTuple):
    """For each cell or facet of a support, in the units of the input."""

    gained: Floats
    """Its true mean, less that which the nodes would give."""
    missed: Floats
    """The mean of the peak or the pit whose shape they cannot show."""
    inexact: Floats
    """The size of what is `gained`, for a part that cannot be parted from the unknowns."""
    heights: Floats
    """Of a narrow peak, above the values that stand for it. For a pit it is negative."""
    hidden: Floats
    """Of a peak or a pit that touches no node."""


def each_part(
    environment: Environment, expression: Expr, t: float, support: Support
) -> Iterator[tuple[Expr, Unseen]]:
    """For each function of position in it that the nodes do not tell. Collective."""
    for mark in marks_in(environment.separation.marked(expression)):
        found = mean(environment, mark, support, t)
        if (correction := found.correction) is None:
            continue
        rows, unseen = correction.rows, Unseen(*np.zeros((5, len(support.sizes))))
        ranges, faint = correction.greatest - correction.least, _FAINTEST * correction.span
        least = np.maximum(_FLATTENED * ranges, faint)
        whole = support.sizes @ np.abs(found.at_sites)[support.index(support.corners)].mean(axis=1)
        whole = reduce(environment.space.comm, np.nan_to_num(whole, posinf=0))
        least[correction.missed * support.sizes[rows] < _SLIGHTEST * whole] = np.inf
        up = correction.greatest - _greatest_around(found, support, 1)[rows]
        down = -correction.least - _greatest_around(found, support, -1)[rows]
        unseen.heights[rows] = np.where(up > down, up, -down) * (np.maximum(up, down) > least)
        unseen.hidden[rows] = correction.excess * (correction.excess > least)
        unseen.gained[rows], unseen.missed[rows] = correction.gained, correction.missed
        unseen.inexact[rows] = np.abs(correction.gained) * (mark.op == INNER_MEAN)
        yield mark, unseen


def unseen_in(
    environment: Environment, expression: Expr, t: float, local: Local, support: Support
) -> Unseen | None:
    """To first order in each part, at this state. None if the nodes tell all. Collective."""
    marked, total = environment.separation.marked(expression), None
    for mark, part in each_part(environment, expression, t, support):
        slope = derivative(replaced(marked, {mark: _MEAN}), _MEAN.name)
        slopes = in_simplices(environment, substitute(slope, {_MEAN.name: mark}), t, local, support)
        factors = [slopes, np.abs(slopes), np.abs(slopes), slopes, np.abs(slopes)]
        total = np.multiply(part, factors) + (0 if total is None else total)
    return None if total is None else Unseen(*total)


def in_simplices(
    environment: Environment, expression: Expr, t: float, local: Local, support: Support
) -> Floats:
    """The mean of an expression over the nodes of each."""
    values = Pointwise(environment, expression, support).values(t, local)
    return np.nan_to_num(values, posinf=0, neginf=0)[support.index(support.corners)].mean(axis=1)


def _greatest_around(found: Mean, support: Support, sign: int) -> Floats:
    numbering, dofs = support.sites.space.numbering, support.sites.dofs[support.corners]
    values = sign * found.at_sites[support.index(support.corners)]
    for _ in range(_RINGS):
        at_nodes = np.full(numbering.local_size, -np.inf)
        np.fmax.at(at_nodes, dofs, np.broadcast_to(most(values)[:, None], dofs.shape))
        values = numbering.greatest(at_nodes)[dofs]
    return most(values)
