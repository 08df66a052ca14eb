"""A distributed mesh with its named regions and boundaries."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import dolfinx
import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Domain:
    """Where a model lives: a mesh, with named regions and boundaries.

    Take one from a `Problem`, and give it to another to use the same mesh again. Its arguments are
    the attributes below. Every rank has the same names, in the same order.

    Examples
    --------
    >>> import fempop
    >>> scenario = fempop.Scenario(domain={"shape": "interval"}, species={"u": {"diffusion": 1}})
    >>> domain = fempop.Problem(scenario).domain
    >>> list(domain.boundaries)
    ['left', 'right']
    >>> fempop.Problem(scenario.set({"species.u.diffusion": 2}), domain=domain).mesh is domain.mesh
    True
    """

    mesh: dolfinx.mesh.Mesh
    """Straight-sided intervals, triangles or tetrahedra."""
    regions: Mapping[str, NDArray[np.int32]] = field(default_factory=dict)
    """This rank's cells in each region. Regions may overlap."""
    boundaries: Mapping[str, NDArray[np.int32]] = field(default_factory=dict)
    """This rank's exterior facets in each boundary. Periodic sides are in none."""
    periodic: tuple[int, ...] = ()
    """The axes along which opposite sides of the bounding box are joined, node to node."""
    patches: int = 0
    """The count of patches, if the mesh's vertices are patches and its cells their links."""
    link_weights: NDArray[np.float64] | None = None
    """For patches, the weight of each of this rank's cells."""
    crs: str | None = None
    """The coordinate reference system of the mesh's own coordinates, as WKT."""
    source_crs: str | None = None
    """The system of the file that the domain came from, as WKT. Maps are exported in it."""
    notices: tuple[str, ...] = ()
    """What the user should know of how the input was changed, or of the mesh's quality."""
    warnings: tuple[str, ...] = ()
    """What puts in doubt that this is the domain that was meant."""
    depth: NDArray[np.float64] | None = None
    """For a coastal mesh, the depth at each row of `mesh.geometry.x`."""
