"""Whether a mesh keeps a species non-negative under a diffusion that depends on direction."""

import numpy as np
import scipy.sparse

from fempop.discretisation.inputs.pointwise import Pointwise
from fempop.discretisation.system.equations import Equations
from fempop.domain.meshing.quality import gradients
from fempop.model.model import Species
from fempop.parallel import gather_rows

_ROUND_OFF = 1e-8


def unsuited(equations: Equations, t: float = 0.0, x: np.ndarray | None = None) -> list[str]:
    """The species for which some edge has a negative weight, and so carries individuals uphill."""
    x = np.ones(equations.shape) if x is None else x
    return [
        species.name
        for row, species in enumerate(equations.model.species)
        if species.tensor and not species.is_signed and equations.space.degree == 1
        if _has_negative_edge(equations, row, species, t, x)
    ]


def _has_negative_edge(
    equations: Equations, row: int, species: Species, t: float, x: np.ndarray
) -> bool:
    space, environment = equations.space, equations.environment
    local, corners = space.numbering.spread(x), environment.sites.corners
    entries = [
        [Pointwise(environment, e).values(t, local) for e in line] for line in species.tensor
    ]
    tensors = np.array(entries)[:, :, corners].mean(axis=3)
    slopes = gradients(space.points[space.cell_dofs, : space.dimension])
    weights = -np.einsum("cia,abc,cjb,c->cij", slopes, tensors, slopes, space.volumes)
    weights += _ROUND_OFF * np.abs(weights).max(axis=(1, 2), keepdims=True, initial=0)
    if row in equations.fixed:
        is_free = ~equations.fixed[row].local[space.cell_dofs]
        weights *= is_free[:, :, None] & is_free[:, None]
    first, second = np.triu_indices(space.dimension + 1, 1)
    nodes = space.numbering.index[space.cell_dofs]
    ends = np.sort([nodes[:, first].ravel(), nodes[:, second].ravel()], axis=0)
    edges = gather_rows(space.comm, np.column_stack([*ends, weights[:, first, second].ravel()]))
    found = False
    if edges is not None:
        summed = scipy.sparse.csr_array((edges[:, 2], tuple(edges[:, :2].T.astype(np.int64))))
        found = bool((summed.data < 0).any())
    return space.comm.bcast(found)
