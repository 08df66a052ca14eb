"""A whole mesh as plain arrays, which one rank builds before it is distributed."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from fempop.arrays import Floats, Indices

CELL_NAMES = {1: "interval", 2: "triangle", 3: "tetrahedron"}
CUT = "the cut"
"""Among a mesh's boundaries, both sides of all its cuts. The space keeps it from users' names."""
UNIT_CELL = {1: 1.0, 2: math.sqrt(3) / 4, 3: math.sqrt(2) / 12}
"""By dimension, the measure of a regular cell whose edges have length 1."""


@dataclass
class Remarks:
    """What there is to tell the user, gathered as a domain is read."""

    notices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class MeshArrays:
    points: Floats
    cells: Indices
    """The nodes of each simplex."""
    regions: Mapping[str, Indices] = field(default_factory=dict)
    """The cells in each region."""
    boundaries: Mapping[str, Indices] = field(default_factory=dict)
    """The nodes of each facet in each boundary."""
    periodic: tuple[int, ...] = ()
    crs: str | None = None
    source_crs: str | None = None
    notices: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    depth: Floats | None = None
    """At each point, for a coastal mesh."""
    lines: Mapping[str, Indices] = field(default_factory=dict)
    """The nodes of each facet in each line inside the domain."""

    @property
    def dimension(self) -> int:
        return self.cells.shape[1] - 1

    def noting(self, *notices: str) -> "MeshArrays":
        return replace(self, notices=(*self.notices, *notices))

    def remarking(self, remarks: Remarks) -> "MeshArrays":
        return replace(self.noting(*remarks.notices), warnings=(*self.warnings, *remarks.warnings))


def measures(corners: Floats) -> Floats:
    """The length, area or volume of simplices, given as (simplex, corner, coordinate)."""
    count = corners.shape[1] - 1
    if count == corners.shape[2]:
        return np.abs(signed_measures(corners))
    sides = corners[:, 1:] - corners[:, :1]
    return np.sqrt(np.abs(np.linalg.det(sides @ sides.transpose(0, 2, 1)))) / math.factorial(count)


def signed_measures(corners: Floats) -> Floats:
    """The same for simplices that fill their space, negative for those turned the other way."""
    if corners.shape[2] == 2:  # in closed form, as LAPACK is slow on a million small matrices
        (x0, y0), (x1, y1), (x2, y2) = corners.transpose(1, 2, 0)
        return ((x1 - x0) * (y2 - y0) - (y1 - y0) * (x2 - x0)) / 2
    return np.linalg.det(corners[:, 1:] - corners[:, :1]) / math.factorial(corners.shape[2])


def cell_sizes(corners: Floats) -> Floats:
    """For each simplex, the side of a regular one of the same measure."""
    return (measures(corners) / UNIT_CELL[corners.shape[1] - 1]) ** (1 / (corners.shape[1] - 1))


def typical_size(sizes: Floats, dimension: int) -> float:
    """The size of cell that half of the domain's measure has, or exceeds."""
    sizes = np.sort(sizes)
    measure = np.cumsum(sizes**dimension)
    return float(sizes[np.searchsorted(measure, measure[-1] / 2)])


def snapped(sizes: Floats, unit: float) -> Floats:
    """Each size as the nearest of `unit` times a power of two."""
    return unit * 2 ** np.rint(np.log2(sizes / unit))


def faces(cells: Indices, size: int) -> Indices:
    """Each cell's sub-simplices of `size` nodes, as (cell, sub-simplex, node)."""
    return cells[:, list(itertools.combinations(range(cells.shape[1]), size))]


def lattice_simplices(dimension: int, parts: int) -> Indices:
    """Cuts a simplex whose edges are so long into unit ones, by Freudenthal's rule.

    They are given as (simplex, corner, coordinate), and keep their shapes if they are cut again.
    """
    paths = np.array(
        [
            np.cumsum([start, *steps], axis=0)
            for start in itertools.product(range(parts), repeat=dimension)
            for steps in itertools.permutations(np.eye(dimension, dtype=int))
        ]
    )
    corners = -np.diff(paths, axis=2, append=0)
    return corners[(corners >= 0).all(axis=(1, 2))]


def identify(simplices: Indices) -> Indices:
    """A number for each row, equal for rows that hold the same nodes in any order."""
    ordered = np.sort(simplices, axis=1).astype(np.int64)
    base = int(ordered.max(initial=0)) + 1
    keys = ordered[:, 0]
    for column in ordered.T[1:]:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys


def among(simplices: Indices, others: Indices) -> NDArray[np.bool_]:
    """Which of `simplices` are also in `others`."""
    keys = identify(np.concatenate([simplices, others]))
    return np.isin(keys[: len(simplices)], keys[len(simplices) :])


def exterior(cells: Indices) -> Indices:
    """The facets that have a cell on one side only."""
    facets = faces(cells, cells.shape[1] - 1).reshape(-1, cells.shape[1] - 1)
    _, first, counts = np.unique(identify(facets), return_index=True, return_counts=True)
    return facets[first[counts == 1]]


def compact(mesh: MeshArrays) -> MeshArrays:
    """Drop the nodes that no cell uses, and the facets that hold them."""
    used = np.zeros(len(mesh.points), dtype=bool)
    used[mesh.cells] = True
    if used.all():
        return mesh
    numbers = np.cumsum(used) - 1
    boundaries, lines = (
        {name: numbers[facets[used[facets].all(axis=1)]] for name, facets in named.items()}
        for named in (mesh.boundaries, mesh.lines)
    )
    depth = None if mesh.depth is None else mesh.depth[used]
    return replace(
        mesh,
        points=mesh.points[used],
        cells=numbers[mesh.cells],
        boundaries=boundaries,
        depth=depth,
        lines=lines,
    )


def share_above_zero(values: NDArray) -> NDArray[np.float64]:
    """The share of each simplex in which the linear function with these corner values is ≥ 0."""
    count, above = values.shape[1], (values >= 0) @ np.ones(values.shape[1], dtype=int)
    shares = 1.0 * (above == count)
    for number in range(1, count):
        cut = np.flatnonzero(above == number)
        ordered = np.sort(values[cut], axis=1)
        if number == 1:
            shares[cut] = _corner(ordered[:, -1:], ordered[:, :-1])
        elif number == count - 1:
            shares[cut] = 1 - _corner(ordered[:, :1], ordered[:, 1:])
        else:  # a wedge of a tetrahedron
            (c, d), (a, b) = -ordered.T[:2], ordered.T[2:]
            wedge = (a * b) ** 2 + a * b * (a + b) * (c + d) + (a * a + a * b + b * b) * c * d
            shares[cut] = wedge / ((a + c) * (a + d) * (b + c) * (b + d))
    return shares


def _corner(tip: NDArray, others: NDArray) -> NDArray[np.float64]:
    return (tip / (tip - others)).prod(axis=1)
