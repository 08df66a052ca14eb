"""Where a mesh must be finer, as disks that each call for a size of cell."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from fempop.arrays import Floats, Indices

_SIZE_STEPS = 4
"""Sizes are rounded to so many steps for each halving, and radii to two."""
_SNAP = 4
"""Centres are rounded to a grid with so many steps to the radius, which merges most of them."""


@dataclass(frozen=True)
class SizeField:
    """It belongs to no mesh, and so serves for any mesh of the same or of a similar domain."""

    groups: Mapping[tuple[int, int], Indices] = field(default_factory=dict)
    """By rounded size and radius, the centres, in steps of their grid."""

    @classmethod
    def of(cls, centres: Floats, sizes: Floats, radii: Floats) -> SizeField:
        classes = np.rint([_SIZE_STEPS * np.log2(sizes), 2 * np.log2(radii)]).astype(np.int64)
        keys, groups = classes[0] * 2**16 + classes[1], {}
        for first in np.unique(keys, return_index=True)[1]:
            size, radius = classes[:, first].tolist()
            steps = np.rint(centres[keys == keys[first]] / (2 ** (radius / 2) / _SNAP))
            groups[size, radius] = _distinct(steps.astype(np.int64))
        return cls(groups)

    @classmethod
    def union(cls, fields: Iterable[SizeField]) -> SizeField:
        parts: dict[tuple[int, int], list[Indices]] = {}
        for each in fields:
            for key, steps in each.groups.items():
                parts.setdefault(key, []).append(steps)
        return cls({key: _distinct(np.concatenate(parts[key])) for key in sorted(parts)})

    def scaled(self, factor: float) -> SizeField:
        """With all sizes multiplied by about this."""
        shift = round(_SIZE_STEPS * math.log2(factor))
        return SizeField({(s + shift, radius): v for (s, radius), v in self.groups.items()})

    def disks(self) -> Iterator[tuple[float, float, Floats]]:
        """Each group's size, radius and centres, from the smallest size up."""
        for (size, radius), steps in sorted(self.groups.items(), key=lambda item: item[0]):
            length = 2 ** (radius / 2)
            yield 2 ** (size / _SIZE_STEPS), length, steps.astype(np.float64) * (length / _SNAP)

    def to_lists(self) -> list:
        return [[*key, steps.tolist()] for key, steps in self.groups.items()]

    @classmethod
    def from_lists(cls, lists: list) -> SizeField:
        return cls({(size, radius): np.array(steps) for size, radius, steps in lists})


def _distinct(rows: Indices) -> Indices:
    rows = rows[np.lexsort(rows.T)]
    return rows[np.append(True, (rows[1:] != rows[:-1]).any(axis=1))]
