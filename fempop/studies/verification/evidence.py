"""What one solve leaves for the judging of its accuracy."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from fempop.adaptation.indicator import SizeIndicator
from fempop.arrays import Floats, Owned
from fempop.discretisation.discrete import DiscreteProblem
from fempop.domain.meshing.size_field import SizeField
from fempop.parallel import reduce
from fempop.resolution.warning import MeshWarning
from fempop.solvers.scales import largest, natural_units
from fempop.solvers.stepping.loop import TimeLoop

NEAR_ZERO = 0.01
"""An eigenvalue is judged against no less than this share of the rate of movement in its mode, and
a threshold against this share of its bracket."""
DECLINED = 1e-3
"""A total is judged against no less than this share of the greatest that it has been."""
THIN_REGION = 0.1
"""A region's total is judged as if its mean were at least this share of the greatest density."""
_LEAST_ERROR = 1e-9
"""The solvers' own tolerance. Meshes that agree better than this only share their round-off."""
_MINOR = 1e-3
"""A species with less than this share in a mode has no say in the mesh."""
_CANCELLED = 0.1
"""A signed total is judged against no less than this share of the total of its absolute value."""


def least_totals(loop: TimeLoop) -> list[float]:
    """For each species, the least scale for the error in its total."""
    equations = loop.equations
    amounts = np.abs(loop.x[: equations.species_count]) @ equations.space.lumped_mass
    amounts = _CANCELLED * reduce(loop.comm, amounts)
    return np.maximum(DECLINED * loop.limiter.greatest_totals, amounts).tolist()


@dataclass
class Evidence:
    quantities: dict[str, tuple[float, float]] = field(default_factory=dict)
    """By a name for messages, each number that must be accurate, and the least scale for its
    error."""
    warnings: list[MeshWarning] = field(default_factory=list)
    shapes: list[tuple[DiscreteProblem, Floats]] = field(default_factory=list)
    """Rows of owned values that the next mesh should resolve, with their problem."""
    most_cells: int = 0
    meshes: int = 1
    was_capped: bool = False
    floor: float = _LEAST_ERROR
    """A relative error in the inputs, which meshes might share. No estimate is below it."""
    is_checked: bool = False
    """Whether the study has checked its own states."""
    is_verified: bool = False

    def note_inputs(self, problem: DiscreteProblem, misfits: Iterable[float] = ()) -> None:
        equations = problem.equations
        blurs = (field.blur for field in equations.fields)
        self.floor = max(self.floor, equations.environment.quadrature_error, *blurs, *misfits)

    def add_mode(self, problem: DiscreteProblem, x: Owned, mode: Callable[[], np.ndarray]) -> None:
        if problem.adaptive is None:
            return
        values = mode() / natural_units(problem.equations, x)
        rows = np.concatenate([values.real, values.imag])
        sizes = largest(problem.comm, rows)
        self.shapes.append((problem, rows[sizes > _MINOR * sizes.max()]))

    def size_field(self, tolerance: float) -> SizeField:
        fields = []
        for problem, rows in self.shapes:
            indicator = SizeIndicator(problem, tolerance)
            fields.append(indicator.size_field(indicator.for_shapes(rows)))
        return SizeField.union(fields)
