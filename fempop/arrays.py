"""The kinds of array that pass between the layers, and a hash for their entries."""

from typing import NewType

import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.float64]
type Indices = NDArray[np.int64]
type Mask = NDArray[np.bool_]

type Owned = NDArray[np.float64]
"""A row for each unknown, with a value for each distinct node that this rank owns."""

Local = NewType("Local", NDArray[np.float64])
"""The same in DOLFINx's layout, which adds other ranks' nodes and periodic copies.

On one rank the two are usually the same array, so a mix-up would show only under MPI. It is a type
of its own so that mypy finds one. `Numbering.spread` makes it.
"""


def hashed(values: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """One step of the SplitMix64 generator."""
    values = values + np.uint64(0x9E3779B97F4A7C15)
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))
