"""A distributed mesh with its named regions and boundaries."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import dolfinx
import numpy as np
from numpy.typing import NDArray

from fempop.domain.arrays import MeshArrays
from fempop.expressions.tree import Expr


class Cutting(NamedTuple):
    """Where a mesh is to be cut, so that values can jump."""

    regions: tuple[str, ...] = ()
    """Along the edges of these."""
    lines: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Cuts:
    """The facets along which a mesh was cut. The two sides of each are on one rank."""

    cells: NDArray[np.int64]
    """For each of this rank's facets, the cell on each side."""
    apexes: NDArray[np.int64]
    """The corner of each of those cells that is not on the facet."""
    lines: Mapping[str, NDArray[np.bool_]]
    """Marks the facets of each line."""
    joins: NDArray[np.int64]
    """For each row of `mesh.geometry.x`, a number that only its periodic copies share."""
    whole: MeshArrays | None
    """On rank 0, the mesh as it is after the cut."""
    origin: tuple[Domain, Cutting] | None = None
    """What was cut, and where."""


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
    lines: Mapping[str, NDArray[np.int64]] = field(default_factory=dict)
    """The facets of each line inside the domain, by the input numbers of their nodes."""
    cuts: Cuts | None = None
    """If densities can jump, the mesh is cut there, and each line is among the `boundaries`."""
    figures: Mapping[str, Any] = field(default_factory=dict)
    """The Shapely figure of each region whose edge passes through cells."""
    conditions: Mapping[str, Expr] = field(default_factory=dict)
    """The condition on position of each boundary that ends within a facet."""


def inheriting(domain: Domain, base: Domain) -> Domain:
    """A mesh that was made from the cells of a `base`, with what cells do not carry."""
    kept = ("notices", "warnings", "figures", "conditions")
    return replace(domain, **{key: getattr(base, key) for key in kept})
