"""A tensor grid over the squares, graded toward the layout's marks."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse

# The coarsest grid's widest cells, in squares.
_WIDEST = 0.34
# Its cells widen by this share of their distance from a mark.
_GRADING = 0.7
# Places nearer than this, in squares, share a grid line.
_SAME_PLACE = 1e-9
# Where the sizes of cells are sampled between two lines. The samples crowd toward both.
_SAMPLES = (1 - np.cos(np.linspace(0, np.pi, 401))) / 2


class Boxes(NamedTuple):
    """Cells or wall faces. Each array has a row for each axis."""

    centres: np.ndarray
    widths: np.ndarray


def grid_lines(squares, side, marks, level):
    """Along one axis. Each level puts one more line in every cell, by the same smooth map."""
    places = np.sort([*side * np.arange(squares + 1), *(place for place, _ in marks)])
    places = np.clip(places, 0, squares * side)
    places = places[np.diff(places, prepend=-np.inf) > _SAME_PLACE * side]
    lines = [places[:1]]
    for start, stop in itertools.pairwise(places):
        x = start + (stop - start) * _SAMPLES
        sizes = np.full(len(x) - 1, _WIDEST * side)
        for place, size in marks:
            sizes = np.minimum(sizes, size + _GRADING * abs((x[1:] + x[:-1]) / 2 - place))
        counted = np.cumsum([0, *np.diff(x) / sizes])
        cells = int(np.ceil(counted[-1])) * 2**level
        lines.append(np.interp(np.linspace(0, counted[-1], cells + 1)[1:], counted, x))
    return np.concatenate(lines)


class Grid:
    """An inner face leads from its `first` cell to its `second`, along its `axis`.

    On a periodic grid, a `decay` makes each state fall by exp(−decay × length) in every lap.
    """

    def __init__(self, layout, domain, level, decay=0.0):
        side, plan = layout.side, np.array([list(row) for row in layout.plan]).T == "#"
        self.dimension = 1 if domain.get("shape") == "interval" else 2
        lines = [
            grid_lines(plan.shape[axis], side, layout.marks[axis], level)
            if axis < self.dimension
            else np.array([0, side])
            for axis in range(2)
        ]
        centres = np.array(np.meshgrid(*((x[1:] + x[:-1]) / 2 for x in lines), indexing="ij"))
        widths = np.array(np.meshgrid(*map(np.diff, lines), indexing="ij"))
        column, row = (centres // side).astype(int)
        inside = plan[column, row]
        self.cells = Boxes(centres[:, inside], widths[:, inside])
        self.volumes = self.cells.widths.prod(axis=0)
        self.shares = self.volumes / self.volumes.sum()
        self.square = (np.cumsum(plan).reshape(plan.shape) - 1)[column, row][inside]
        numbers = np.where(inside, np.cumsum(inside).reshape(inside.shape) - 1, -1)
        self._connect(numbers, periodic=bool(domain.get("periodic")))
        wraps = self.second < self.first
        self._differences(np.where(wraps, np.exp(-decay * lines[0][-1]), 1))

    def _connect(self, numbers, periodic):
        pairs = []
        for axis in range(self.dimension):
            rows = np.moveaxis(numbers, axis, 0)
            outside = np.full_like(rows[:1], -1)
            rows = np.vstack(
                [rows, rows[:1]] if periodic and not axis else [outside, rows, outside]
            )
            pairs.append([rows[:-1].ravel(), rows[1:].ravel(), np.full(rows[1:].size, axis)])
        first, second, axis = np.hstack(pairs)
        inner, wall = (first >= 0) & (second >= 0), (first >= 0) != (second >= 0)
        self.first, self.second, self.axis = first[inner], second[inner], axis[inner]
        self.wall_cell, self.wall_axis = np.maximum(first, second)[wall], axis[wall]
        self.outward = np.where(first[wall] >= 0, 1, -1)
        across = np.arange(2)[:, None] == self.wall_axis
        centres, widths = (values[:, self.wall_cell] for values in self.cells)
        self.walls = Boxes(centres + across * self.outward * widths / 2, ~across * widths)

    def _differences(self, laps):
        """Sparse matrices from the cells to each side of the faces, and from fluxes to rates."""

        def picking(cells, weights):
            entries = (np.broadcast_to(weights, len(cells)), (np.arange(len(cells)), cells))
            return sparse.csr_matrix(entries, shape=(len(cells), len(self.volumes)))

        widths = self.cells.widths
        self.of_first, self.of_second = picking(self.first, 1.0), picking(self.second, laps)
        self.first_width = widths[self.axis, self.first]
        self.second_width = widths[self.axis, self.second]
        self.wall_width = widths[self.wall_axis, self.wall_cell]
        gained = picking(self.second, 1 / laps / self.second_width)
        self.from_faces = (gained - picking(self.first, 1 / self.first_width)).T.tocsr()
        self.from_walls = picking(self.wall_cell, 1 / self.wall_width).T.tocsr()

    def faces_at(self, x):
        """The numbers of the inner faces on the grid line at this x, and their boxes."""
        centres, widths = (values[:, self.first] for values in self.cells)
        on_line = abs(centres[0] + widths[0] / 2 - x) < widths[0] / 4
        (faces,) = np.nonzero(on_line & (self.axis == 0))
        along = np.array([np.full(len(faces), x), centres[1, faces]])
        return faces, Boxes(along, widths[:, faces] * [[0], [1]])

    def square_means(self, values):
        return np.bincount(self.square, self.volumes * values) / np.bincount(
            self.square, self.volumes
        )
