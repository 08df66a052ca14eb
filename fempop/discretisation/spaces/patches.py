"""A network of patches as a space. Its vertices are the patches, and its cells are the links."""

from typing import Any

import dolfinx
import numpy as np

from fempop.arrays import Floats
from fempop.discretisation.spaces.space import Space
from fempop.domain.domain import Domain
from fempop.parallel import reduce
from fempop.scenario.table import Table


class PatchSpace(Space):
    """Each patch has a measure of 1, and the flux along a link is its weight times a difference."""

    has_geometry = False

    def _corner_weights(self) -> Floats:
        links = np.bincount(self.cell_dofs.ravel(), minlength=self.local_size).astype(float)
        return 1 / self.numbering.spread(self.numbering.collect(links[None]))[0][self.cell_dofs]

    def _conductance(self) -> dolfinx.fem.Function:
        factor = dolfinx.fem.Function(dolfinx.fem.functionspace(self.mesh, ("DG", 0)))
        cells = factor.function_space.dofmap.list.ravel()
        factor.x.array[cells] = np.asarray(self.domain.link_weights) * self.volumes
        return factor

    def positions(self) -> Floats:
        return self.points % self.domain.patches  # a single patch is linked to a copy of itself

    def place(self, dof: int, digits: int = 6) -> str:
        return f"patch {self.positions()[dof, 0]:.0f}"

    def listed_values(self, table: Table, key: str) -> Floats:
        return np.array(table.numbers(key, self.domain.patches))[self.positions()[:, 0].astype(int)]

    def measure_above(self, values: Floats, level: float) -> float:
        return float(reduce(self.comm, self.lumped_mass @ (values >= level)))

    def describe(self) -> dict[str, Any]:
        count = self.domain.patches
        return super().describe() | {"cells": count, "periodic": [], "patches": count}

    def describe_values(self, values: Floats) -> dict[str, Any]:
        each = np.zeros(self.domain.patches)
        each[self.points[self.numbering.owned, 0].astype(int)] = values
        return {"patches": reduce(self.comm, each).tolist()}

    def checksums(self, pattern: Floats) -> dict[str, float]:
        return {"domain.links": self.domain.link_weights @ pattern[self.cell_dofs].prod(axis=1)}


def space_on(domain: Domain, degree: int, solver: Table) -> Space:
    """The space of this kind of domain. `solver` is the table that gave the degree."""
    if not domain.patches:
        return Space(domain, degree)
    if degree > 1:
        raise solver.error("degree", "has no meaning on patches. Remove it.")
    return PatchSpace(domain, degree)
