"""The true extent of regions and boundaries that a mesh was not made to follow."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from fempop.arrays import Floats, Mask
from fempop.domain.arrays import measures
from fempop.domain.integration.integrand import Symbols
from fempop.domain.integration.pieces import Pieces
from fempop.domain.integration.quadrature import rule
from fempop.domain.integration.switches import cut_at_switches
from fempop.domain.maps.geography import to_lonlat
from fempop.domain.names import check_name
from fempop.expressions.evaluate import evaluate
from fempop.expressions.operations import OPERATIONS, TESTS
from fempop.expressions.tree import Expr, call, number, replaced, substitute, symbol, walk
from fempop.parallel import anywhere, reduce
from fempop.scenario.table import Table

WITHIN = "within the boundary"
"""The symbol that is 1 in the part of a facet that a stretch of boundary holds, and 0 elsewhere."""
FOLLOWED = 1e-5
"""A mesh follows a place if whole cells or facets misplace less than this share of it."""
_WHOLE = 1e-9
"""A share this near to 0 or 1 differs from it by round-off."""
_BENT = {2: 1e-6, 3: 0.01}
"""By a facet's count of corners, how far a curved limit may be bent in a piece that is cut."""
_ACROSS = 4
"""A comparison that varies so many times faster across a facet than along it only names the curve
of which the facet is a chord."""
_ROUND_OFF = 1e-15


def shares_of(pieces: Pieces, flag: str, count: int) -> Floats:
    """How much of each simplex has this flag."""
    return np.bincount(pieces.parents, pieces.shares * pieces.flags[flag], count)


def is_partial(shares: Floats) -> Mask:
    return (shares > _WHOLE) & (shares < 1 - _WHOLE)


def mostly_within(shares: Floats, comm: MPI.Comm) -> Mask:
    """The simplices that stand for a place if they must be whole. There is at least one."""
    fullest = float(reduce(comm, shares.max(initial=0), MPI.MAX))
    return (shares >= min(0.5, fullest) - _WHOLE) & (shares > 0)


def misfit(shares: Floats, members: Mask, sizes: Floats, comm: MPI.Comm) -> float:
    """The share of a place that is misplaced, if whole simplices stand for it."""
    wrong, whole = reduce(comm, [sizes @ np.abs(shares - members) / 2, sizes @ shares])
    return float(wrong / whole)


def cell_parts(name: str, figure: Any, corners: Floats) -> Pieces:
    """Cells with these corners, cut along the edge of a Shapely figure."""
    whole = Pieces.whole(np.arange(len(corners)), corners.shape[1])
    return whole.clipped(name, figure, corners[:, :, :2])


class PartialRegion(NamedTuple):
    shares: Floats
    """Of each cell."""
    means: Floats
    """The mean over each cell of each basis function, taken as zero outside the region."""


def partial_region(name: str, figure: Any, corners: Floats, element: Any) -> PartialRegion:
    pieces = cell_parts(name, figure, corners)
    inside, (points, weights) = (
        pieces.only(pieces.flags[name] > 0),
        rule(corners.shape[1], element.degree),
    )
    places = (points @ inside.corners).reshape(-1, corners.shape[1])
    basis = element.tabulate(0, places[:, 1:])[0].reshape(-1, len(points), element.dim)
    means = np.zeros((len(corners), element.dim))
    np.add.at(means, inside.parents, inside.shares[:, None] * (weights @ basis))
    return PartialRegion(means.sum(axis=1), means)


def read_conditions(
    boundaries: Table,
    corners: Floats,
    sides: Mapping[str, NDArray],
    crs: str | None,
    comm: MPI.Comm,
) -> Iterator[tuple[str, Expr, Pieces]]:
    """Each boundary that is named by position: its condition, and the `facet_parts` of that.

    The condition is left with no symbols but the coordinates and the names of the `sides`.
    """
    places = [*"xyz"[: corners.shape[2]], *(("lon", "lat") if crs else ())]
    known = {name: number(value) for name, value in boundaries.constants.items()}
    known, earlier = {n: v for n, v in known.items() if n not in places}, [*sides]
    for name in boundaries:
        check_name(boundaries, name, "boundary", earlier)
        if not isinstance(boundaries.get(name), str):
            raise boundaries.error(name, 'expected a condition on position, such as "x < 0.01".')
        condition = substitute(boundaries.expression(name, [*earlier, *known, *places]), known)
        pieces = facet_parts(condition, corners, sides, crs, comm)
        if anywhere(comm, not np.isin(pieces.flags[WITHIN], (0, 1)).all()):
            message = 'it must be true or false all along the boundary. Compare, as in "x < 0.01".'
            raise boundaries.error(name, message)
        yield name, condition, pieces
        known.setdefault(name, condition)
        earlier.append(name)


def facet_parts(
    condition: Expr, corners: Floats, sides: Mapping[str, NDArray], crs: str | None, comm: MPI.Comm
) -> Pieces:
    """Facets with these corners, cut where the condition changes, and flagged `WITHIN` by it."""
    count, size = corners.shape[:2]
    symbols = Symbols({}, _coordinates(corners, crs))
    pieces = Pieces.whole(np.arange(count), size)._replace(flags=dict(sides))
    if size > 1:
        condition, pieces = _on_true_boundary(condition, pieces, corners, crs)
        pieces, condition, _ = cut_at_switches(condition, symbols, pieces, count, _BENT[size], comm)
    truth = symbols.at(condition, pieces, pieces.corners.mean(axis=1, keepdims=True))
    return pieces._replace(flags={WITHIN: truth[:, 0]})


def _coordinates(points: Floats, crs: str | None) -> dict[str, Floats]:
    found = dict(zip("xyz", np.moveaxis(points, 2, 0), strict=False))
    if crs:
        lonlat = to_lonlat(crs, points[:, :, :2]).reshape(*points.shape[:2], 2)
        found |= {"lon": lonlat[:, :, 0], "lat": lonlat[:, :, 1]}
    return found


def _on_true_boundary(
    condition: Expr, pieces: Pieces, corners: Floats, crs: str | None
) -> tuple[Expr, Pieces]:
    """A facet is a chord, whose middle lies off a curved boundary. So where a comparison such as
    hypot(x, y) > 0.999 varies mainly across it, its corners decide for all of it."""
    size, sides = corners.shape[1], corners[:, 1:] - corners[:, :1]
    normals = np.linalg.svd(sides)[2][:, -1:] * measures(corners[:, :2])[:, None, None] / 2
    centres = corners.mean(axis=1, keepdims=True)
    values = _coordinates(np.hstack([corners, centres, centres + normals]), crs)
    shape, settled = (len(corners), size + 2), dict[Expr, Expr]()
    for test in (n for n in walk([condition]) if n.op in TESTS and n.names <= values.keys()):
        a, b = (np.broadcast_to(evaluate(side, values), shape) for side in test.args)
        levels = np.where(np.abs(a - b) <= _ROUND_OFF * (np.abs(a) + np.abs(b)), 0, a - b)
        truth = OPERATIONS[test.op].value(levels[:, :size], 0.0)
        changes = np.abs(levels - levels[:, size, None])
        is_across = changes[:, -1] > _ACROSS * changes[:, :size].max(axis=1)
        is_settled = is_across & (np.ptp(truth, axis=1) == 0)
        flag, value = (symbol(f"{what} {len(settled)}") for what in ("settled", "truth"))
        pieces = pieces.flagged(flag.name, 1.0 * is_settled).flagged(value.name, truth[:, 0])
        settled[test] = call("where", flag, value, test)
    return replaced(condition, settled), pieces
