"""Whether the observations scatter as their noise says: as widely, and independently."""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from fempop.arrays import Floats
from fempop.fitting.likelihood import Fitted
from fempop.fitting.observations import Observations

_SEED = 9
"""Fixed, so that randomised residuals can be repeated exactly."""
_RAREST = 1e-15
"""A smaller chance is lost in round-off, and would give an infinite residual."""
_SURE = 3.5
"""A finding must be so many of its own standard errors from what chance gives."""
_WIDE = 1.3
"""A smaller ratio of variances changes the standard errors too little to matter."""
_CORRELATED = 0.2
"""So does a smaller correlation between neighbours."""
_IMPOSSIBLE = 1e-9
"""A row with a smaller chance than this has more say than the model's tail deserves."""


class Scatter(NamedTuple):
    dispersion: float
    """The variance found, over the one that the noise implies."""
    in_space: float | None
    in_time: float | None
    """The correlations between the residuals of neighbours."""
    warnings: list[str]


def quantile_residuals(table: Observations, fitted: Fitted) -> Floats:
    """They are standard normal if the model is right, whatever the noise (Dunn and Smyth, 1996)."""
    law, y = table.noise.law(*fitted), table.values
    chance = law.cdf(y)
    if table.noise.is_count:
        below = law.cdf(y - 1)
        chance = below + np.random.default_rng(_SEED).random(len(y)) * (chance - below)
    return special.ndtri(chance.clip(_RAREST, 1 - _RAREST))


def _correlation(values: Floats, pairs: list[np.ndarray]) -> tuple[float | None, bool]:
    """And whether it is worth a warning."""
    first, second = values[
        np.unique(np.sort(np.concatenate([np.zeros((0, 2), dtype=int), *pairs])), axis=0).T
    ]
    if len(first) < _SURE**2 or not first.std() * second.std():
        return None, False
    found = float(np.corrcoef(first, second)[0, 1])
    products = (first - first.mean()) * (second - second.mean())
    return found, found > _CORRELATED and products.sum() > _SURE * np.linalg.norm(
        products - products.mean()
    )


def scatter(table: Observations, fitted: Fitted) -> Scatter:
    deviations, variances = table.noise.deviations(table.values, *fitted)
    weights = np.ones(len(variances)) if table.noise.is_count else 1 / variances
    excess = weights * (deviations**2 - variances)
    dispersion, warnings = 1 + float(excess.sum() / (weights @ variances)), []
    if (
        not table.is_scale_estimated
        and dispersion > _WIDE
        and excess.sum() > _SURE * np.linalg.norm(excess - excess.mean())
    ):
        cure = {
            None: 'Try noise = "negative_binomial"',
            "visits": "Look for what else affects detection",
        }
        warnings.append(
            f"the data are overdispersed: they vary {dispersion:.2g} times as much as the "
            f"noise allows, so the errors are too small by about {dispersion**0.5:.2g} times. "
            f"{cure.get(table.noise.key, f'Leave `{table.noise.key}` out, to estimate it')}."
        )
    # A row that expects almost nothing must neither drown the others nor dilute them.
    residuals = deviations / np.sqrt(variances + table.noise.is_count * variances.mean())
    places, which = table.places.distinct()
    cells, cell = np.unique(np.column_stack([which, table.times]), axis=0, return_inverse=True)
    values = np.bincount(cell.ravel(), residuals) / np.sqrt(np.bincount(cell.ravel()))
    later, beside = np.flatnonzero(np.diff(cells[:, 0]) == 0), []
    for t in np.unique(cells[:, 1]) if places.regions is None else ():
        if len(rows := np.flatnonzero(cells[:, 1] == t)) > 1:
            points = places.points[cells[rows, 0].astype(int)]
            beside.append(rows[KDTree(points).query(points, k=2)[1]])
    found = {
        "at neighbouring places": _correlation(values, beside),
        "at successive times": _correlation(values, [np.column_stack([later, later + 1])]),
    }
    if strong := [
        f"{value:.2f} {where}" for where, (value, is_strong) in found.items() if is_strong
    ]:
        warnings.append(
            f"the residuals are correlated ({', and '.join(strong)}), so the model misses "
            "some pattern, and "
            "the errors are too small. Look at residuals.png, and compare other kinds of noise."
        )
    if table.noise.is_count and (odd := (fitted.mean < _IMPOSSIBLE) & (table.values > 0)).any():
        warnings.append(
            f"{odd.sum()} rows have sightings where the model expects almost none, as on line "
            f"{table.lines[odd][0]}, and they sway the fit. Add a small background rate to "
            "`expected`."
        )
    in_space, in_time = (value for value, _ in found.values())
    return Scatter(
        dispersion, in_space, in_time, [f"{table.table.where()}: {text}" for text in warnings]
    )
