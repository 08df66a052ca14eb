"""Finds where a model's explicit dependence on time jumps, and where it changes fast.

Samples alone would miss a pulse that is brief, or narrow in space. So time is divided until bounds
on each piece show that its ends hide nothing. A bound that is too wide costs more pieces, and never
shorter steps.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from fempop.arrays import Floats
from fempop.errors import InputError
from fempop.expressions.evaluate import evaluate
from fempop.expressions.intervals import bounds
from fempop.expressions.operations import STEPS
from fempop.expressions.tree import ONE, ZERO, Expr, call, free_parts, walk
from fempop.model.model import AXES

_RESOLUTION = 1e-13
"""A switch is placed to this share of its time, which is still well above round-off."""
_EARLY = 1e-3
"""Near t = 0 that share is taken of this part of the whole span."""
_MOST_CHANGE = 0.25
"""No step lets a term change by much more than this share of its range."""
_MARKS_PER_STEP = 4
"""That change is counted in so many parts, so that a step may start anywhere."""
_LEAST_RANGE = 0.01
"""A term's range at one place counts as at least this share of its greatest, so that the far tail
of a pulse asks for no steps."""
_ROUND_OFF = 1e-12
"""A range below this share of a term's size is noise."""
_MOST_PLACES = 64
"""A term that varies in space is followed at so many sites, and over so many boxes."""
_MOST_TERMS = 64
"""A product that would expand into more is followed as a whole."""
_BATCH = 4096
"""Up to so many pieces cost hardly more to evaluate than one."""
_MOST_PIECES = 2**18
"""Forcing that needs more changes all the time, and so is seen by the error of any step."""
_MOST_SWITCHES = 2**20
"""Each restarts the steps, so a run with more would take days."""

type Boxes = Mapping[str, Floats]
"""For each symbol, its least and its greatest value in each box, as two rows."""


def resolution(t: Floats | float, span: float) -> Floats:
    """How finely times near `t` are told apart, in a run of this length."""
    return _RESOLUTION * np.maximum(t, _EARLY * span)


class Input(NamedTuple):
    """An expression of time that holds no unknown, and this rank's sites at which it acts."""

    expression: Expr
    arrays: Mapping[str, NDArray]
    """The values at those sites of the symbols that vary in space."""


class _Changes(NamedTuple):
    box: NDArray[np.intp]
    start: Floats
    end: Floats
    change: Floats


class Forcing:
    """It is collective, and the same on every rank."""

    def __init__(
        self, inputs: Iterable[Input], constants: Mapping[str, float], comm: MPI.Comm, span: float
    ) -> None:
        self._inputs, self._constants = list(inputs), dict(constants)
        self._comm, self._span = comm, span

    def switches(self, start: float, end: float) -> Floats:
        """A row for each, with the instants just before it and just after.

        An edge that moves through space is no switch, since each cell feels it gradually.
        """
        found = [np.zeros((0, 2))]
        for expression, arrays in self._inputs:
            for node in walk([expression]):
                if "t" in node.names and node.op in (*STEPS, "mod"):
                    level = call("floor", node.args[0] / node.args[1]) if node.op == "mod" else node
                    sites, are_all = self._sites(Input(level, arrays), _MOST_PLACES)
                    if are_all:
                        pieces = self._divide(level, sites, np.array([[start, end]]), 0.0)
                        found.append(np.transpose([pieces.start, pieces.end]))
        return np.concatenate(found)

    def limits(self, spans: Floats) -> Floats:
        """Rows of two times: a step that starts before the first must end by the second.

        The `spans` are the stretches between switches.
        """
        found, most = [np.zeros((0, 2))], int(np.clip(_MOST_PIECES // len(spans), 1, _MOST_PLACES))
        terms = {
            (term, id(arrays)): Input(term, arrays)
            for expression, arrays in self._inputs
            for term in _terms(expression)
        }
        for term in terms.values():
            boxes, are_all = self._sites(term, most)
            if not are_all or not boxes.keys().isdisjoint((*AXES, "lon", "lat")):
                cover = self._cover(term, most)
                boxes = {name: np.hstack([boxes[name], cover[name]]) for name in boxes}
            pieces = self._divide(term.expression, boxes, spans, _MOST_CHANGE / 2)
            found += self._limits(pieces)
        return np.concatenate(found)

    def _sites(self, term: Input, most: int) -> tuple[Boxes, bool]:
        """Sites at which it differs, as boxes of no size; and whether there are no others."""
        names = sorted(term.expression.names & term.arrays.keys())
        if not names:
            return {}, True
        known = {**self._constants, **term.arrays}
        with np.errstate(all="ignore"):
            parts = [
                evaluate(part, known)
                for part in free_parts([term.expression], ["t"])
                if not part.names.isdisjoint(names)
            ]

        def thinned(rows: Floats, count: int) -> Floats:
            distinct = np.unique(rows[:, : len(parts)], axis=0, return_index=True)[1]
            chosen = np.linspace(0, len(distinct) - 1, min(len(distinct), count))
            return rows[distinct[chosen.round().astype(int)]]

        own = np.nan_to_num(np.transpose([*parts, *(term.arrays[name] for name in names)]))
        rows = thinned(np.concatenate(self._comm.allgather(thinned(own, most + 1))), most + 1)
        columns = rows[:, len(parts) :].T
        sites = {name: np.array([each, each]) for name, each in zip(names, columns, strict=True)}
        return sites, len(rows) <= most

    def _cover(self, term: Input, most: int) -> Boxes:
        """A grid of boxes that leaves out no place."""
        names = sorted(term.expression.names & term.arrays.keys())
        values = np.array([term.arrays[name] for name in names], dtype=float)
        own = [values.min(axis=1, initial=np.inf), values.max(axis=1, initial=-np.inf)]
        lows, highs = np.transpose(self._comm.allgather(own), (1, 0, 2))
        count = math.floor((most + 0.5) ** (1 / len(names)))
        edges = np.linspace(lows.min(axis=0), highs.max(axis=0), count + 1).T
        cells = np.transpose(list(itertools.product(range(count), repeat=len(names))))
        return {name: edges[n][[cells[n], cells[n] + 1]] for n, name in enumerate(names)}

    def _bounds(self, term: Expr, boxes: Boxes, box: NDArray, start: Floats, end: Floats) -> Floats:
        known = {name: (self._constants[name],) * 2 for name in term.names & self._constants.keys()}
        places = {name: tuple(ends[:, box, None]) for name, ends in boxes.items()}
        found = bounds(term, {**known, **places, "t": (start, end)})
        return np.array([np.broadcast_to(each, start.shape) for each in found], dtype=float)

    def _divide(self, term: Expr, boxes: Boxes, spans: Floats, share: float) -> _Changes:
        """For each box, the pieces of time in which the term changes, with each change as a share
        of the range. It is below `share`, unless the piece is as short as can be."""
        count = min((ends.shape[1] for ends in boxes.values()), default=1)
        box = np.repeat(np.arange(count), len(spans))
        start, end = np.tile(spans, (count, 1)).T
        least, greatest = np.full((2, count, 2), np.nan)
        ranges, found = np.ones(count), [_Changes(box[:0], start[:0], end[:0], end[:0])]
        while len(box):
            shares = np.linspace(0, 1, 1 + int(np.clip(_BATCH // len(box), 2, math.isqrt(_BATCH))))
            times = np.outer(end - start, shares) + start[:, None]
            times[:, -1] = end
            start, end = times[:, :-1], times[:, 1:]
            values = self._bounds(term, boxes, box, times, times)
            values[~np.isfinite(values)] = np.nan
            np.fmin.at(least, box, np.fmin.reduce(values, axis=2).T)
            np.fmax.at(greatest, box, np.fmax.reduce(values, axis=2).T)
            ranges = _ranges(least, greatest)
            allowed = share * ranges[box, None]
            change = np.nan_to_num(np.fmax(*np.abs(np.diff(values))))
            low, high = self._bounds(term, boxes, box, start, end)
            seen_low = np.fmin(values[0, :, :-1], values[0, :, 1:])
            seen_high = np.fmax(values[1, :, :-1], values[1, :, 1:])
            may_hide = ~((high <= seen_high + allowed) & (low >= seen_low - allowed))
            may_hide &= np.isfinite(seen_low + seen_high) & (change <= allowed)
            is_split = (change > allowed) | (may_hide & (may_hide.sum() < _MOST_PIECES / 2))
            is_split &= end - start > resolution(end, self._span)
            if share and is_split.sum() > _MOST_PIECES:
                is_split[:] = False
            elif is_split.sum() > _MOST_SWITCHES:
                raise InputError(
                    f"the model switches more than {_MOST_SWITCHES:,} times. Check the unit of "
                    "time, or put a mean in place of what switches so often."
                )
            box, is_kept = np.broadcast_to(box[:, None], start.shape), ~is_split & (change > 0)
            found.append(_Changes(box[is_kept], start[is_kept], end[is_kept], change[is_kept]))
            box, start, end = box[is_split], start[is_split], end[is_split]
        box, start, end, change = map(np.concatenate, zip(*found, strict=True))
        order = np.lexsort([start, box])
        return _Changes(box[order], start[order], end[order], (change / ranges[box])[order])

    def _limits(self, pieces: _Changes) -> Iterator[Floats]:
        box, start, end, change = pieces
        is_jump = (change > _MOST_CHANGE / 2) & (end - start <= resolution(end, self._span))
        # A step may cross one jump, but must then end before the next.
        jumps, owners = end[is_jump], box[is_jump]
        pairs = np.transpose([jumps[:-1], (jumps[:-1] + jumps[1:]) / 2])
        yield pairs[owners[:-1] == owners[1:]]
        counts = np.append(0, np.cumsum(change * ~is_jump)) * _MARKS_PER_STEP / _MOST_CHANGE
        levels = np.arange(1, counts[-1])
        piece = np.searchsorted(counts, levels) - 1
        within = (levels - counts[piece]) / np.diff(counts)[piece]
        marks, owners = start[piece] + within * (end - start)[piece], box[piece]
        pairs = np.transpose([marks[:-_MARKS_PER_STEP], marks[_MARKS_PER_STEP:]])
        yield pairs[owners[:-_MARKS_PER_STEP] == owners[_MARKS_PER_STEP:]]


def _ranges(least: Floats, greatest: Floats) -> Floats:
    """For each box, from the extremes in time of the term's two bounds."""
    ranges = np.nan_to_num(greatest - least).max(axis=1)
    noise = _ROUND_OFF * np.abs(np.nan_to_num(greatest)).max(axis=1) + np.finfo(float).tiny
    return np.maximum(np.maximum(ranges, noise), _LEAST_RANGE * ranges.max())


def _terms(expression: Expr) -> list[Expr]:
    """Its terms in time when multiplied out, less their constant factors, so that a large one
    cannot hide a small one."""
    found: dict[Expr, list[Expr]] = {}
    for node in walk([expression], lambda node: "t" not in node.names):
        parts = [found.get(arg, [ONE]) for arg in node.args]
        if "t" not in node.names:
            terms = [ONE]
        elif node.op in ("+", "-", "neg"):
            terms = [term for part in parts for term in part]
        elif node.op == "*" and len(parts[0]) * len(parts[1]) <= _MOST_TERMS:
            terms = [a * b for a, b in itertools.product(*parts)]
        elif node.op == "/":
            terms = [a / node.args[1] if "t" in node.args[1].names else a for a in parts[0]]
        elif node.op == "where" and "t" in (test := node.args[0]).names:
            terms = [call("where", test, yes, ZERO) for yes in parts[1]]
            terms += [call("where", test, ZERO, no) for no in parts[2]]
        else:
            terms = parts[1] + parts[2] if node.op == "where" else [node]
        found[node] = list(dict.fromkeys(terms))
    return [term for term in found[expression] if term is not ONE]
