"""The size of each unknown, against which errors are judged whatever the user's units."""

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from fempop.arrays import Owned
from fempop.discretisation.inputs.pointwise import Pointwise
from fempop.discretisation.spaces.space import add_at
from fempop.discretisation.system.equations import Equations
from fempop.parallel import reduce

TINY = 1e-300
"""A stand-in for zero that can be divided by."""
HUGE = 1e300
"""A stand-in for infinity that can be multiplied by zero."""
SMALLEST = 1e-280
"""The least density that is followed. It leaves room for a product before underflow."""
_FIELD_NOISE = 1e-10
"""The share of a field's size that its solve leaves uncertain."""
_ABSENT = 1e-30
"""A species below this share of the most common one has no size of its own to be measured in."""
_POWER_STEPS = 5
"""A few steps single out the stiffest nodes."""
_LEAST_GAIN = 0.1
"""This shift keeps all weights well above zero."""


def largest(comm: MPI.Comm, rows: NDArray) -> NDArray[np.float64]:
    """The largest magnitude in each row over all ranks; infinite for a row with a NaN."""
    local = np.abs(rows).max(axis=1, initial=0)
    return reduce(comm, np.where(np.isnan(local), np.inf, local), MPI.MAX)


class FieldScales:
    """Extends sizes of errors in the species to the errors in the fields that they would cause."""

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self._sources = [
            Pointwise(equations.environment, field.source, equation.support)
            for field, equation in zip(equations.model.fields, equations.fields, strict=True)
        ]
        self._gains = np.zeros((len(self._sources), equations.shape[0]))
        self._floors = np.zeros(len(self._sources))

    def update(self, t: float, x: Owned) -> None:
        equations, space = self._equations, self._equations.space
        if not self._sources:
            return
        local = space.numbering.spread(x)
        for gains, source, field, equation in zip(
            self._gains, self._sources, equations.model.fields, equations.fields, strict=True
        ):
            length = np.max(space.upper - space.lower) if field.is_gradient else 1
            for column, slope in source.slopes(t, local).items():
                gains[column] = np.abs(slope).max(initial=0) * equation.extent / length
        self._gains = reduce(equations.comm, self._gains, MPI.MAX)
        self._floors = _FIELD_NOISE * largest(equations.comm, x[equations.species_count :])

    def __call__(self, species: NDArray) -> NDArray[np.float64]:
        """A column with a size for every unknown."""
        sizes = np.concatenate([species, self._floors])
        for row, gains in enumerate(self._gains, len(species)):
            sizes[row] = max(sizes[row], gains @ sizes) or species.max()
        return sizes[:, None]


def natural_units(equations: Equations, x: Owned, t: float = 0.0) -> NDArray[np.float64]:
    """A column with the size of each unknown in this state; for an absent species, a likely one."""
    sizes = largest(equations.comm, x[: equations.species_count])
    sizes[sizes <= _ABSENT * sizes.max()] = sizes.max() or 1
    fields = FieldScales(equations)
    fields.update(t, x)
    return fields(sizes)


def spectral_bound(equations: Equations, t: float, x: Owned) -> float:
    """A bound on the eigenvalues that a few small cells sway far less than they do Gershgorin's.

    His discs hold under any positive weights, and power iteration on |J| finds good ones.
    """
    space, count = equations.space, equations.species_count
    blocks = [
        (row, column, space.matrix(np.abs(values)) if rows is space.rows else np.abs(values))
        for row, column, rows, _, values in equations.jacobian(t, x).blocks()
        if row < count
    ]
    weights, bound = natural_units(equations, x, t) * np.ones(x.shape), np.inf
    for _ in range(_POWER_STEPS):
        local, sums = space.numbering.spread(weights), np.zeros((count, space.local_size))
        for row, column, block in blocks:
            sums[row] += block @ local[column] if block.ndim > 1 else block * local[column]
        rates = space.numbering.collect(sums) * equations.free[:count] / space.node_volumes
        rates /= weights[:count]
        fastest = float(reduce(space.comm, rates.max(initial=0), MPI.MAX))
        if not 0 < fastest < np.inf:
            return fastest or TINY
        weights[:count] *= _LEAST_GAIN + rates / fastest
        bound = min(bound, fastest)
    return bound


def fastest_rate(equations: Equations, x: Owned, units: NDArray, among: NDArray) -> float:
    """Gershgorin's bound on the eigenvalues, over the rows marked in `among`."""
    space = equations.space
    sums = np.zeros((len(x), space.local_size))
    for row, column, rows, _, values in equations.jacobian(0.0, x, stiff=False).blocks():
        sums[row] += add_at(rows, np.abs(values), space.local_size) * units[column]
    rates = space.numbering.collect(sums) / units / space.node_volumes
    return float(reduce(space.comm, rates[among].max(initial=0), MPI.MAX)) or 1.0
