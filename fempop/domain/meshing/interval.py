"""The interval, which needs no mesher."""

import itertools
import math

import numpy as np

from fempop.domain.arrays import MeshArrays
from fempop.domain.geometry.lines import of_kind
from fempop.domain.geometry.regions import read_spans
from fempop.domain.geometry.shapes import read_periodic
from fempop.domain.meshing.sizing import read_sizing
from fempop.scenario.limits import Limits
from fempop.scenario.table import Table


def mesh_interval(table: Table, limits: Limits, scale: float | None) -> MeshArrays:
    """Cells are uniform between the ends of the interval and of its regions, and its lines."""
    length = table.number("length", 1.0, above=0)
    periodic = read_periodic(table, 1)
    sizing = read_sizing(table, limits, length, 1, scale)
    spans = read_spans(table.table("regions"))

    # Ends that differ by rounding alone are one node.
    ends, close = [0.0], 1e-9 * length
    places = [line.number("at") for line in of_kind(table.table("lines"), 1, "at").values()]
    for end in sorted(itertools.chain(places, *spans.values())):
        if ends[-1] + close < end < length - close:
            ends.append(end)
    pieces = []
    for a, b in itertools.pairwise([*ends, length]):
        count = max(sizing.fewest_cells, math.ceil((b - a) / sizing.size - 1e-9)) * 2**sizing.refine
        pieces.append(np.linspace(a, b, count + 1)[:-1])
    x = np.concatenate([*pieces, [length]])
    if periodic and len(x) < 3:
        raise table.error("mesh_size", "a periodic interval needs two cells or more. Reduce it.")

    middle = (x[:-1] + x[1:]) / 2
    regions = {name: np.flatnonzero((a < middle) & (middle < b)) for name, (a, b) in spans.items()}
    for name, cells in regions.items():
        if not len(cells):
            message = f"it covers no part of the domain, which runs from 0 to {length:g}. Move it."
            raise table.table("regions").error(name, message)
    sides = {} if periodic else {"left": np.array([[0]]), "right": np.array([[len(x) - 1]])}
    nodes = np.arange(len(x))
    return MeshArrays(
        x[:, None], np.column_stack([nodes[:-1], nodes[1:]]), regions, sides, periodic
    )
