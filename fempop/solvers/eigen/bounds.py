"""What a block's entries alone say about where its eigenvalues lie."""

from typing import NamedTuple

import numpy as np

from fempop.parallel import anywhere, reduce
from fempop.solvers.eigen.pencil import ROUND_OFF, Pencil

ACCURACY = 1e-4
"""The relative error beyond which an eigenvalue is in doubt: about what a good mesh leaves."""
_CLEAR_OF_NOISE = 10
"""`noise` is only an order of magnitude."""
_UNEVENNESS = 10
"""A few nodes with rates of over so many times the mean, as on a cut, weigh little in any mode."""


class SpectralBounds(NamedTuple):
    growth: float
    """No eigenvalue lies to the right of this, if it is `certain`."""
    frequency: float
    """Nor further from the real axis than this."""
    certain: bool
    """With fields or a full mass matrix, the two are only estimates of where to start looking."""
    fastest: float
    """The size of the largest eigenvalues."""
    spacing: float
    """The gap to be expected between the smoothest modes: about D/L², as `fastest` is D/h²."""
    mean: float
    """The mean over the domain of the rate whose greatest is `fastest`."""

    @property
    def noise(self) -> float:
        """How far round-off in the entries can move even a well-conditioned eigenvalue."""
        return ROUND_OFF * min(self.fastest, _UNEVENNESS * self.mean)

    @property
    def resolution(self) -> float:
        """The least distance that can be told from round-off."""
        return _CLEAR_OF_NOISE * self.noise

    def tolerance(self, value: complex) -> float:
        """The error that leaves this eigenvalue in no doubt."""
        return ACCURACY * max(abs(value), self.spacing) + _CLEAR_OF_NOISE * self.resolution


def gershgorin(pencil: Pencil) -> SpectralBounds:
    """Gershgorin's discs, of the matrix itself and of its symmetric and skew parts (Bendixson)."""
    pattern, values, space = pencil.pattern, pencil.stiffness, pencil.equations.space

    def widest(entries: np.ndarray, less: np.ndarray | float = 0.0) -> float:
        sums = pattern.row_sums(np.abs(entries)) - less
        return pencil.greatest((sums / pencil.node_volumes)[pencil.free])

    fastest = widest(values) or 1.0
    nodes = reduce(pencil.comm, np.bincount(pencil.unknowns, minlength=pencil.equations.shape[0]))
    rates = pattern.row_sums(np.abs(values)) / pencil.node_volumes
    weights = pencil.node_volumes * pencil.free * (rates > 0)
    parts = (weights, weights * rates, weights * np.log(np.where(rates > 0, rates, 1)))
    whole, sums, logs = reduce(
        pencil.comm, [np.bincount(pencil.unknowns, p, len(nodes)) for p in parts]
    )
    mean, usual = fastest, fastest
    if whole.any():
        mean = float(np.max(sums[whole > 0] / whole[whole > 0]))
        usual = min(fastest, _UNEVENNESS * np.exp(np.max(logs[whole > 0] / whole[whole > 0])))
    spacing = usual / nodes.max() ** (2 / space.dimension)
    if space.degree > 1 or anywhere(pencil.comm, not pencil.free.all()):
        return SpectralBounds(fastest, fastest, False, fastest, spacing, mean)
    opposite, diagonal = pattern.transpose(values), values[pattern.diagonal]
    centres = np.abs(diagonal) + diagonal
    growth = min(widest(entries, centres) for entries in (values, (values + opposite) / 2))
    return SpectralBounds(growth, widest((values - opposite) / 2), True, fastest, spacing, mean)
