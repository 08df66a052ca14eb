"""Writes a total into the pencil with a few entries for each node.

One node is its hub. The hub's row says that it equals the integral, and each other row that its
node equals the hub. These are the same constraints, so the eigenvalues are the same; and blocks,
signs and scalings are all found from the entries, as for any sparse term.
"""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from fempop.discretisation.spaces.space import Space
from fempop.discretisation.system.jacobian import TotalSlopes
from fempop.parallel import reduce


def total_entries(
    space: Space, total: TotalSlopes, index: Sequence[NDArray]
) -> list[tuple[NDArray, NDArray, NDArray]]:
    """What its diagonal block lacks, with zeros opposite to keep the pattern symmetric.

    `index` gives, for each unknown, the global row of each local value.
    """
    owned = space.numbering.owned
    own = index[total.row][owned]
    hub = int(reduce(space.comm, own.astype(float).min(initial=np.inf), MPI.MIN))
    hubs = np.full(len(own), hub)
    # The hub's row has the weight of the whole domain, as its column has.
    links = [(own, hubs, space.measure * (own == hub) - space.node_volumes)]
    for column, slope in total.slopes.items():
        used = slope != 0
        links.append((hubs[used], index[column][owned][used], -space.measure * slope[used]))
    return [*links, *((columns, rows, 0 * values) for rows, columns, values in links)]
