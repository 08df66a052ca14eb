"""Carries nodal values from one mesh of a hierarchy to another."""

import numpy as np
from numpy.typing import NDArray

from fempop.arrays import Floats, Indices, Mask
from fempop.domain.meshing.hierarchy import Ids, RefinedMesh, representatives

_SAME_MASS = 1e-9
"""A node whose lumped mass changes by less than this share has kept its cells."""
_WAYS = ((True, True), (False, True), (True, False), (False, False))
"""The ways to make good a total, in turn: whether a node stays within the range of its neighbours,
and whether its value at most doubles, so that no tail is disturbed."""


def carried(ids: Ids, values: NDArray, new: RefinedMesh) -> Floats:
    """Nodes with these ids keep their values, which lie along the last axis. Others interpolate."""
    places, is_known = _places(ids, new.ids)
    result = np.where(is_known, values[..., places], np.nan)
    for generation in new.generations:
        unknown = ~is_known[generation.nodes]
        result[..., generation.nodes[unknown]] = generation.interpolate(result)[..., unknown]
    return result


def conserving(old: RefinedMesh, values: Floats, new: RefinedMesh) -> Floats:
    """As `carried`, with each row's total kept in each separate part of the domain.

    What interpolation gains or loses is made good where the mesh has changed, and only as far as
    the neighbours' values allow. So no new extreme appears, and level land stays level.
    """
    result, parts, old_parts = carried(old.ids, values, new), new.parts, old.parts
    old_masses, masses = old.masses, new.masses
    places, is_known = _places(old.ids, new.ids)
    changed = ~is_known | (np.abs(masses - old_masses[places]) > _SAME_MASS * masses)
    first = representatives(new.arrays.points, new.arrays.periodic)
    cells = new.arrays.cells[np.logical_or.reduce(changed[new.arrays.cells.T])]
    for before, after in zip(values, result, strict=True):
        missing = np.bincount(old_parts, old_masses * before) - np.bincount(parts, masses * after)
        sign = np.sign(missing)[parts]
        extreme = np.where(sign > 0, before.max(), before.min())
        for is_near, keeps_tails in _WAYS:
            room = np.maximum(sign * (extreme - after), 0)
            room = _room(sign * after, cells, first) * changed[first] if is_near else room
            weights = np.minimum(room, np.abs(after)) if keeps_tails else room
            most = np.bincount(parts, masses * weights)
            moved = np.clip(missing, -most, most)
            after += weights * np.divide(moved, most, out=0 * most, where=most > 0)[parts]
            missing -= moved
            if not missing.any():
                break
    return result


def _places(ids: Ids, wanted: Ids) -> tuple[Indices, Mask]:
    order, by_id = np.argsort(ids), np.argsort(wanted)
    places = np.empty(len(wanted), dtype=np.int64)
    places[by_id] = order[np.searchsorted(ids[order], wanted[by_id]) % len(ids)]
    return places, (ids[places] == wanted) & (wanted != 0)


def _room(values: Floats, cells: Indices, first: Indices) -> Floats:
    """How far each value lies below the greatest around it, and around its periodic copies."""
    greatest, tops = values.copy(), np.maximum.reduce(values[cells.T])
    for corner in cells.T:
        np.maximum.at(greatest, first[corner], tops)
    return greatest[first] - values
