"""What the checks of resolution find, and how it is put to the user."""

import math
from collections.abc import Iterable
from typing import NamedTuple

TOLERATED = 0.015
"""A greater estimated error gets a warning. The estimates are good to a factor of about two, so
errors of 3% are caught, and meshes that are right to 0.5% pass."""
AIM = 0.004
"""The error at which the advice on the mesh aims, so that following it ends the warning."""
UNRESOLVED = 0.25
"""Above this error, an estimate says only that the answer is wrong, and not by how much."""
_OR_ASK = " Or let fempop choose the mesh, with --accuracy 0.01."


class MeshWarning(NamedTuple):
    kind: str
    error: float
    """The estimated relative error of the answer; 1 where that could be anything."""
    finding: str
    """What is not resolved, where, and what that does to the answer."""
    size: float
    """The size of the cells there."""
    wanted: float
    """The size that would do."""
    alternative: str = ""

    def text(self, refinable: bool, can_ask: bool) -> str:
        """A mesh that fempop did not make has no `mesh_size`, but can be `refinable`."""
        wanted = _round_down(min(self.wanted, self.size / 1.5))
        cure = f"Set domain.mesh_size = {wanted:g}"
        if refinable:
            halvings = math.ceil(math.log2(self.size / wanted))
            cure = f"Use cells of size {wanted:g} there, or add {halvings} to domain.refine"
        size = float(f"{self.size:.2g}")
        cure += f"{self.alternative}.{_OR_ASK * can_ask}"
        return f"{self.finding} Cells there have size {size:g}. {cure}"


def worst(warnings: Iterable[MeshWarning]) -> list[MeshWarning]:
    """The greatest of each kind that is not tolerated, greatest first."""
    found: dict[str, MeshWarning] = {}
    for warning in sorted(warnings, key=lambda warning: -warning.error):
        if warning.error > TOLERATED:
            found.setdefault(warning.kind, warning)
    return list(found.values())


def finer(size: float, error: float, peclet: float = 0.0) -> float:
    """The size for the `AIM`. The order is 1 while the cell Péclet number is over 2, and then 2."""
    ratio = AIM / max(error, AIM)
    upwind = max(min(1.0, 2 / peclet) if peclet > 0 else 1.0, ratio)
    return size * upwind * math.sqrt(ratio / upwind)


def amount(error: float) -> str:
    return f"about {error:.0%}" if error < UNRESOLVED else f"{UNRESOLVED:.0%} or much more"


def _round_down(size: float) -> float:
    unit = 10.0 ** (math.floor(math.log10(size)) - 1)
    return float(f"{math.floor(size / unit) * unit:.2g}")
