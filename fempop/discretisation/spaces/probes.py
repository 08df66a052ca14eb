"""The value of a function at a named point."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from fempop.discretisation.spaces.space import Space
from fempop.expressions.parser import NAME
from fempop.scenario.table import Table, is_list
from fempop.storage.locate import NEAR, locate

_ASIDE = 1e-8 * np.array([1, 0.1, 0.01])
"""A probe on a cut reads the side that lies this way, in shares of the domain."""


def probe_weights(space: Space, table: Table, name: str) -> NDArray[np.float64]:
    """Owned weights that give a function's value at a point."""
    if not NAME.fullmatch(name):
        raise table.error(name, "a name is made of letters, digits and _, with no digit first.")
    if not space.has_geometry:
        raise table.error(name, "patches need no probes: every patch is reported.")
    value = table.get(name)
    if isinstance(value, Mapping):
        place = table.table(name)
        place.allow(["lonlat"])
        if space.domain.crs is None:
            raise place.error("lonlat", "the domain has no CRS. Give the position as [x, y].")
        from fempop.domain.maps.geography import from_lonlat

        target = from_lonlat(space.domain.crs, np.array([place.numbers("lonlat", 2)]))
    else:
        target = np.array(
            [table.numbers(name, space.dimension, value if is_list(value) else [value])]
        )
    if space.twins is not None:
        target = target + (_ASIDE * (space.upper - space.lower))[: space.dimension]
    vertices = space.cell_dofs[:, : space.dimension + 1]
    (cell,), shares, (gap,) = locate(space.points[:, : space.dimension], vertices, target)
    gaps = space.comm.allgather(gap)
    if min(gaps) > NEAR:
        raise table.error(name, "this point is outside the domain. Move it inside.")
    local = np.zeros((1, space.local_size))
    if np.argmin(gaps) == space.comm.rank:
        basis = space.element.tabulate(0, shares[:, 1:])[0, 0, :, 0]
        local[0, space.cell_dofs[cell]] = shares[0] if space.degree == 1 else basis
    return space.numbering.collect(local)[0]
