"""A domain that can be refined anywhere, and coarsened again. Rank 0 makes each mesh."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fempop.arrays import Floats, Indices
from fempop.domain.arrays import MeshArrays
from fempop.domain.domain import Domain, inheriting
from fempop.domain.meshing.deal import deal
from fempop.domain.meshing.distribute import collect
from fempop.domain.meshing.hierarchy import Hierarchy, RefinedMesh, TooManyCells
from fempop.domain.meshing.size_field import SizeField
from fempop.parallel import gather_rows, together

_RELAXATION = 2**0.25
"""Sizes that need too many cells are multiplied by this until they do not."""


class AdaptiveDomain:
    """A base domain with a size field. All of its methods are collective."""

    def __init__(
        self, base: Domain, sizes: SizeField, most_cells: int, hierarchy: Hierarchy | None = None
    ) -> None:
        self.base, self.sizes, self._most_cells = base, sizes, most_cells
        self.comm = comm = base.mesh.comm
        if comm.bcast(hierarchy is None) and (whole := collect(base)) is not None:
            hierarchy = Hierarchy(whole)
        self.hierarchy = hierarchy
        self.unit, self.largest = comm.bcast(hierarchy and (hierarchy.unit, hierarchy.widths.max()))
        """Cells are about `unit` times a power of two, up to the `largest`."""
        self.mesh: RefinedMesh | None = None
        """It and the hierarchy are on rank 0 alone."""
        self.is_capped = False
        """Whether the limit on cells left it coarser than was asked."""
        domain = deal(self._build, comm)
        cuts = domain.cuts and base.cuts and replace(domain.cuts, origin=base.cuts.origin)
        self.domain = replace(inheriting(domain, base), cuts=cuts)
        self.is_capped = comm.bcast(self.is_capped)

    def _build(self) -> MeshArrays:
        assert self.hierarchy is not None
        sizes = self.sizes
        while self.mesh is None:
            try:
                self.mesh = self.hierarchy.refined(sizes, self._most_cells)
            except TooManyCells:
                sizes, self.is_capped = sizes.scaled(_RELAXATION), True
        return self.mesh.arrays

    def with_sizes(self, sizes: SizeField) -> AdaptiveDomain:
        return AdaptiveDomain(self.base, sizes, self._most_cells, self.hierarchy)

    def gather(self, nodes: Indices, values: Floats) -> Floats | None:
        """On rank 0, rows of values at all of `mesh`'s nodes, from each rank's at its `nodes`."""
        numbers, columns = gather_rows(self.comm, nodes), gather_rows(self.comm, values.T)
        if self.mesh is None or numbers is None or columns is None:
            return None
        whole = np.empty((len(values), len(self.mesh.ids)))
        whole[:, numbers] = columns.T
        return whole

    def scatter(self, nodes: Indices, make: Callable[[RefinedMesh], Floats]) -> Floats:
        """Each rank's columns of the rows that rank 0 makes."""
        wanted, parts = self.comm.gather(nodes), None
        with together(self.comm):
            if self.mesh is not None and wanted is not None:
                whole = make(self.mesh)
                parts = [whole[:, columns] for columns in wanted]
        return self.comm.scatter(parts)
