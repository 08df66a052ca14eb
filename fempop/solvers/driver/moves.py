"""The record of what the driver did: enough to differentiate it, in either direction."""

import itertools
from typing import NamedTuple

from fempop.arrays import Floats, Mask, Owned
from fempop.model.events import Event
from fempop.solvers.driver.sdirk import Stage


class Span(NamedTuple):
    """Where a step lies, in shares of one leg of the timeline. So it stretches with a period."""

    leg: int
    start: float
    end: float


type Grid = tuple[Span, ...]


def halved(grid: Grid) -> Grid:
    middles = ((span, (span.start + span.end) / 2) for span in grid)
    return tuple(s for span, m in middles for s in (span._replace(end=m), span._replace(start=m)))


def merged(first: Grid, second: Grid) -> Grid:
    """With steps that stop wherever those of either do."""
    stops = sorted({(span.leg, share) for span in (*first, *second) for share in span[1:]})
    return tuple(Span(*a, b[1]) for a, b in itertools.pairwise(stops) if a[0] == b[0])


class Stride(NamedTuple):
    """One step, with the time, the state and its rate of change at the end."""

    t: float
    x: Owned
    rate: Owned
    before: Owned
    span: Span
    stages: list[Stage]
    """There are none if nothing happens between events."""
    units: Floats
    clipped: Mask | None = None
    """Where the step fell below zero and was put back, if it did on this rank."""


class Jump(NamedTuple):
    """An instant in which any event acts, and the fields and Dirichlet values then follow."""

    t: float
    x: Owned
    event: Event | None
    before: Owned
    stages: list[Stage]
    """With fields there is one, of almost no length, which gives their derivatives."""
    units: Floats


type Move = Stride | Jump
