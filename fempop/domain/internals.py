"""Every use of DOLFINx's private interface, which a new release of it may change."""

from typing import Any

import dolfinx
import numpy as np
from numpy.typing import NDArray


def same(first: Any, second: Any) -> bool:
    """Whether two meshes, or two topologies, are one, however each is wrapped."""
    return getattr(first, "_cpp_object", first) is getattr(second, "_cpp_object", second)


def destinations(ranks: NDArray) -> Any:
    """The rank of each cell, in the form that a partitioner returns."""
    return dolfinx.graph.adjacencylist(ranks.astype(np.int32).reshape(-1, 1))._cpp_object
