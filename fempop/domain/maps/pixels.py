"""Where triangles meet a grid of unit squares. Coordinates are (column, row)."""

from collections.abc import Iterator

import numpy as np

from fempop.arrays import Floats, Indices

_BATCH = 200_000


def in_boxes(low: Indices, high: Indices) -> Iterator[tuple[Indices, Indices]]:
    """Batches of (box, pixel), for the pixels from each `low` up to but not including `high`."""
    spans = (high - low).clip(0)
    starts = np.concatenate([[0], np.cumsum(spans.prod(axis=1))])
    for first in range(0, starts[-1], _BATCH):
        counts = np.diff(starts.clip(first, first + _BATCH))
        box = np.repeat(np.arange(len(low)), counts)
        down, along = np.divmod(first + np.arange(len(box)) - starts[box], spans[box, 0])
        yield box, low[box] + np.column_stack([along, down])


def overlaps(
    corners: Floats, low: Indices, high: Indices
) -> Iterator[tuple[Indices, Indices, Floats]]:
    """Batches of (triangle, pixel, the area that they share), within each triangle's box."""
    sides = np.roll(corners, -1, axis=1) - corners
    turn = np.sign(sides[:, 0, 0] * sides[:, 1, 1] - sides[:, 0, 1] * sides[:, 1, 0])
    # With inward normals of this length, a pixel's corners are within 1 of its centre's depth.
    normals = 2 * turn[:, None, None] * sides[:, :, ::-1] * [-1, 1]
    normals /= np.maximum(np.abs(sides).sum(axis=2, keepdims=True), 1e-300)
    offsets = (normals * (0.5 - corners)).sum(axis=2)
    for cell, pixel in in_boxes(low, high):
        depth = np.minimum.reduce(
            [
                normals[cell, side, 0] * pixel[:, 0]
                + normals[cell, side, 1] * pixel[:, 1]
                + offsets[cell, side]
                for side in range(3)
            ]
        )
        cell, pixel, cut = cell[depth > -1], pixel[depth > -1], depth[depth > -1] < 1
        areas = np.ones(len(cell))
        areas[cut] = _in_unit_square(corners[cell[cut]] - pixel[cut, None])
        yield cell, pixel, areas


def _in_unit_square(corners: Floats) -> Floats:
    """By Green's theorem: the sum over a triangle's sides of the square's area below each."""
    (x0, y0), (x1, y1) = corners.T, np.roll(corners, -1, axis=1).T
    left, right = x0.clip(0, 1), x1.clip(0, 1)
    slope = np.divide(y1 - y0, x1 - x0, out=np.zeros(x0.shape), where=left != right)
    ends = y0 + (left - x0) * slope, y0 + (right - x0) * slope
    low, high = np.minimum(*ends), np.maximum(*ends)
    a, b = low.clip(0, 1), high.clip(0, 1)
    integral = (b - a) * (a + b) / 2 + (high.clip(1) - low.clip(1))
    height = np.divide(integral, high - low, out=a, where=high > low)
    return np.abs(((right - left) * height).sum(axis=0))
