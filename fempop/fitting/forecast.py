"""Runs for many likely values of the parameters, which show how uncertain a forecast is."""

from collections.abc import Sequence

import numpy as np
from scipy import special, stats

from fempop.arrays import Floats
from fempop.errors import InputError, SolverError
from fempop.fitting.predictor import Runner

_SEED = 12
"""Fixed, so that a forecast can be repeated exactly."""


def likely_points(best: Floats, covariance: Floats, count: int) -> Floats:
    """Evenly spread over the normal distribution of the estimates, as far as it is within bounds.

    Each parameter is drawn given the earlier ones, so that even a far tail of it gives its share.
    """
    root = np.linalg.cholesky((covariance + covariance.T) / 2)
    shares = stats.qmc.Sobol(len(best), seed=_SEED).random_base2(max(count - 1, 1).bit_length())[
        :count
    ]
    normal = np.zeros(shares.shape)
    for n, row in enumerate(root):
        centre = best[n] + normal @ row
        low, high = (special.ndtr((end - centre) / row[n]) for end in (0, 1))
        normal[:, n] = np.nan_to_num(
            special.ndtri(low + shares[:, n] * (high - low)), posinf=0, neginf=0
        )
    return (best + normal @ root.T).clip(0, 1)


def outcome(runner: Runner, point: Floats, times: Sequence[float]) -> tuple[Floats, Floats] | None:
    """The totals at these times, and the last densities; or None if the model fails."""
    equations, last = runner.problem.equations, list[Floats]()
    totals = np.zeros((len(times), equations.species_count))

    def visit(t: float, stack: Floats) -> None:
        last[:] = [stack[0, : equations.species_count]]
        totals[times.index(t)] = last[0] @ equations.space.lumped_mass

    try:
        runner.run(point, visit)
    except (SolverError, InputError):
        return None
    return totals, last[0]
