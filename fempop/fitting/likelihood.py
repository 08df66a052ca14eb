"""The log-likelihood of the observations, with its gradient and Fisher's information."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fempop.arrays import Floats
from fempop.fitting.observations import Observations
from fempop.fitting.reading import Prediction

_SLIP = 1e-3
"""What is expected may pass the bounds of its noise by this share of its greatest size."""


class Fitted(NamedTuple):
    """For each row of one table: what is expected, and the spread, dispersion or visits."""

    mean: Floats
    scale: Floats


class Likelihood(NamedTuple):
    """An estimated spread or dispersion is at its likeliest, so it adds nothing to the gradient."""

    value: float
    gradient: Floats
    information: Floats
    fitted: list[Fitted]
    predictions: Sequence[Prediction]


def fitted_rows(table: Observations, prediction: Prediction, scale: float | None = None) -> Fitted:
    """A `scale` stands for one that would be estimated. It raises `InputError` on nonsense."""
    noise, raw = table.noise, prediction.values[0]
    mean = raw.clip(*noise.bounds)
    slip = _SLIP * np.abs(np.nan_to_num(raw)).max() + max(noise.bounds[0], 0)
    if (odd := ~(np.abs(raw - mean) <= slip)).any():
        place = f"comes to {raw[odd][0]:.4g} for line {table.lines[odd][0]}"
        raise table.table.error("expected", f"{place}. It must be {noise.wanted}.")
    if table.scale is None:
        return Fitted(
            mean,
            np.full(len(mean), noise.best_scale(table.values, mean) if scale is None else scale),
        )
    if (odd := ~(prediction.values[1] > 0)).any():
        raise table.table.error(
            noise.key,
            f"comes to {prediction.values[1][odd][0]:.4g} for line {table.lines[odd][0]}. "
            "It must be above 0.",
        )
    return Fitted(mean, prediction.values[1])


def likelihood(tables: Sequence[Observations], predictions: Sequence[Prediction]) -> Likelihood:
    count = len(predictions[0].slopes[0])
    value, gradient, information, rows = 0.0, np.zeros(count), np.zeros((count, count)), []
    for table, prediction in zip(tables, predictions, strict=True):
        rows.append(fitted := fitted_rows(table, prediction))
        value += float(table.noise.log_density(table.values, *fitted).sum())
        is_free = fitted.mean == prediction.values[0]
        parts = [(table.noise.in_mean, prediction.slopes[0] * is_free)]
        parts += [(table.noise.in_scale, slopes) for slopes in prediction.slopes[1:]]
        for method, slopes in parts:
            scores, weights = method(table.values, *fitted)
            gradient += slopes @ scores
            information += (slopes * weights) @ slopes.T
    return Likelihood(value, gradient, information, rows, predictions)
