"""Where the boundaries that are named by position end, so that a mesh can have nodes there."""

from collections.abc import Callable, Mapping, Sequence

from mpi4py import MPI

import numpy as np

from fempop.arrays import Floats, Mask
from fempop.domain.arrays import measures
from fempop.domain.parts import WITHIN, read_conditions, shares_of
from fempop.scenario.table import Table

_SLIVER = 0.02
"""An end that is nearer to a node than this share of a cell, and of its own boundary's length, gets
none. The facet is then weighted, where a sliver would shorten every time step."""
_CLOSEST = 1e-6
"""As a share of the outline's length: Gmsh takes two points that are nearer for one."""


def find_ends(
    boundaries: Table,
    curves: Sequence[Floats],
    sides: Callable[[Floats], Mapping[str, Mask]],
    crs: str | None,
    size: float,
) -> list[list[float]]:
    """For each curve, given by points at equal steps, the shares of the way at which any ends."""
    if not curves:
        return []
    chords = np.concatenate([np.stack([each[:-1], each[1:]], axis=1) for each in curves])
    counts, lengths = np.array([len(each) - 1 for each in curves]), measures(chords)
    owners, firsts = np.repeat(np.arange(len(curves)), counts), np.cumsum(counts) - counts
    flags = {name: 1.0 * chosen for name, chosen in sides(chords.mean(axis=1)).items()}
    found, spans = [[0.0, 1.0] for _ in curves], np.bincount(owners, lengths)
    for _, _, pieces in read_conditions(boundaries, chords, flags, crs, MPI.COMM_SELF):
        own = float(lengths @ shares_of(pieces, WITHIN, len(chords)))
        least = max(_SLIVER * min(size, own), _CLOSEST * lengths.sum())
        starts = pieces.parents + pieces.corners[:, :, 1].min(axis=1)
        pieces, starts = pieces.only(order := np.argsort(starts)), starts[order]
        on = owners[pieces.parents]
        for n in 1 + np.flatnonzero((np.diff(pieces.flags[WITHIN]) != 0) & (np.diff(on) == 0)):
            share = (starts[n] - firsts[on[n]]) / counts[on[n]]
            if np.abs(np.subtract(found[on[n]], share)).min() * spans[on[n]] > least:
                found[on[n]].append(share)
    return [shares[2:] for shares in found]
