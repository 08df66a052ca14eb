"""Where a model needs its mesh to be cut, so that densities can jump."""

from fempop.domain.domain import Cutting, Domain
from fempop.expressions.tree import ZERO
from fempop.model.model import Model


def choose_cutting(
    model: Model, domain: Domain, keeps_mesh: bool
) -> tuple[Cutting | None, list[str]]:
    """With a warning for a jump that is left uncut, on a mesh that the user's own code holds."""
    regions = tuple(name for name in domain.regions if name in model.jumps())
    lines = tuple(name for name in domain.lines if name in model.boundaries())
    if not regions and not lines:
        return None, []
    is_asked = bool(lines) or any("preference" in species.table for species in model.species)
    cure = "To let fempop cut it, add diffusion = 0 and preference = 1 to a species."
    reason = "since the mesh is kept as it was given" if keeps_mesh and not is_asked else ""
    for species in model.species:
        if species.taxis is not ZERO and species.diffusion is ZERO and species.motility is ZERO:
            cure = f"Give {species.name} some diffusion."
            if is_asked:
                raise species.table.error("taxis", f"alone cannot cross an edge or a line. {cure}")
            reason = f"since {species.name} has taxis and no diffusion"
    if not reason:
        return Cutting(regions, lines), []
    return None, [
        f"The jump in motility or taxis at the edge of {regions[0]} is spread over a cell, "
        f"{reason}. The error falls only in proportion to the cells' size. {cure}"
    ]
