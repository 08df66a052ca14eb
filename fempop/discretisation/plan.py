"""One in a sequence of meshes and time tolerances, whose errors all shrink as the square of a
scale."""

import math
from dataclasses import dataclass, field, replace

from mpi4py import MPI

import numpy as np

from fempop.domain.arrays import UNIT_CELL, cell_sizes, typical_size
from fempop.domain.build import build_domain, is_meshed_here
from fempop.domain.domain import Domain, inheriting
from fempop.domain.meshing.cut import uncut
from fempop.domain.meshing.distribute import collect, distribute, owned_cells
from fempop.domain.meshing.refine import refine
from fempop.domain.meshing.size_field import SizeField
from fempop.domain.meshing.sizing import coarsest_size
from fempop.scenario.settings import Settings
from fempop.scenario.specification import Specification

FIRST_SCALE = 1.25
"""The scale of the first solve, which only serves to show how fast the errors fall."""
GIVEN_SCALE = 1.0
"""The scale of a mesh that the user gave. Its cells can only be halved, and once is then enough."""
_TOLERANCE = 0.03
"""At a scale of 1, the error of joining nodes by straight lines, as a share of a species' range."""
_TIME_SHARE = 0.03
"""`rtol` over that tolerance. The error in time is then about a fifth of that in space."""
_MOST_STRETCH = 1.15
"""Beyond this, something other than the asked size has set the cells."""
_DIGITS = 4
"""The stretch is rounded to so many, which hides the rank count."""
_LEAST_RTOL = 1e-12
"""Round-off defeats a smaller one."""
_STEADY_RTOL = 1e-5
"""On the way to a steady state, errors in time only decide which one is reached."""
_PERIODIC_RTOL = 0.005
"""Over the accuracy. The steps of a period need be no finer, however fine the cells must be."""
UNASKED = 0.02
"""The accuracy sought when the default mesh is too coarse, and none was asked for."""
_MOST_CELLS = 2_000_000
"""Unless `limits.cells` is given. So many take some 6 GB with four unknowns."""


@dataclass(frozen=True)
class MeshPlan:
    scale: float
    standing: SizeField = field(default_factory=SizeField)
    """What the mesh needs throughout: for coefficients, and for the modes of an earlier solve."""
    moving: SizeField = field(default_factory=SizeField)
    """What the present state needs."""
    for_runs: bool = False
    """Whether no steady state or eigenvalue is wanted, which allows a more accurate diffusion."""
    stretch: float = 1.0
    """How much larger the base mesh's cells came out than was asked."""

    @property
    def tolerance(self) -> float:
        return _TOLERANCE * (self.scale * self.stretch) ** 2

    def fitted_to(self, base: Domain) -> "MeshPlan":
        """With the `stretch` of a mesh that was made for it, so that all sizes keep in
        proportion."""
        mesh, dimension = base.mesh, base.mesh.topology.dim
        corners = mesh.geometry.x[:, :dimension][owned_cells(mesh)]
        sizes = np.concatenate(mesh.comm.allgather(cell_sizes(corners)))
        asked = self.scale * coarsest_size(
            float(np.sum(sizes**dimension)) * UNIT_CELL[dimension], dimension
        )
        stretch = round(typical_size(sizes, dimension) / asked, _DIGITS)
        return replace(
            self, stretch=stretch if 1 / _MOST_STRETCH < stretch < _MOST_STRETCH else 1.0
        )

    def applied_to(self, settings: Settings, spec: Specification) -> Settings:
        """A tolerance that the user gave is kept where it is the tighter."""
        rtol = max(_TIME_SHARE * self.tolerance, _LEAST_RTOL if self.for_runs else _STEADY_RTOL)
        if not self.for_runs and spec.get("time.period") is not None:
            rtol = max(rtol, _PERIODIC_RTOL * (settings.accuracy or UNASKED))
        if spec.get("time.rtol") is not None:
            rtol = min(rtol, settings.rtol)
        return replace(settings, rtol=rtol, atol=settings.atol and settings.atol * self.scale**2)

    def base(self, spec: Specification, comm: MPI.Comm, given: Domain | None) -> Domain:
        """The mesh before any local refinement. A `given` domain stands for the scenario's own."""
        table, halvings = spec.table.table("domain"), round(math.log2(GIVEN_SCALE / self.scale))
        if given is None and is_meshed_here(table):
            return build_domain(table, comm, spec.limits, self.scale)
        if given is None:
            if halvings and table.get("shape", None) != "patches":
                spec = spec.changed({"domain.refine": table.integer("refine", 0) + halvings})
            return build_domain(spec.table.table("domain"), comm, spec.limits)
        given = uncut(given)
        for _ in range(0 if given.patches else halvings):
            whole = collect(given)
            finer = distribute(lambda whole=whole: refine(whole), comm)  # type: ignore[misc]
            given = inheriting(finer, given)
        return given


def most_cells(spec: Specification) -> int:
    return _MOST_CELLS if spec.get("limits.cells") is None else spec.limits.cells
