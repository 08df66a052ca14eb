"""Random numbers that depend on the seed and the position alone, so not on the rank count."""

import hashlib

import numpy as np
from numpy.typing import NDArray

from fempop.arrays import hashed


def variates(name: str, seed: int, unit_points: NDArray, periodic: tuple[int, ...]) -> NDArray:
    """A standard variate at each point, of the kind that `name` starts with: normal or uniform."""
    # The offset keeps round coordinates away from the edges of the bins.
    bins = np.floor(unit_points * 2.0**30 + 0.3183).astype(np.int64)
    bins[:, list(periodic)] %= 2**30
    digest = hashlib.sha256(f"{seed} {name}".encode()).digest()
    state = np.full(len(bins), int.from_bytes(digest[:8]), dtype=np.uint64)
    for axis in bins.T:
        state = hashed(state ^ axis.astype(np.uint64))
    if name.startswith("uniform"):
        return _uniform(state)
    return np.sqrt(-2 * np.log(_uniform(state))) * np.cos(2 * np.pi * _uniform(hashed(state)))


def _uniform(state: NDArray[np.uint64]) -> NDArray[np.float64]:
    return ((state >> np.uint64(12)).astype(np.float64) + 0.5) * 2.0**-52
