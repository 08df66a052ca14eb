"""What is asked of an optimum: that the mesh resolves it, and that it predicts later rows."""

import contextlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats

from fempop.adaptation.estimate import APART, error_of_given
from fempop.arrays import Floats
from fempop.discretisation.discrete import DiscreteProblem
from fempop.domain.build import is_meshed_here
from fempop.errors import InputError, SolverError
from fempop.fitting.likelihood import Fitted, fitted_rows
from fempop.fitting.noise import NOISES
from fempop.fitting.observations import Observations
from fempop.fitting.predictor import Predictor
from fempop.fitting.search import Optimum
from fempop.fitting.setup import Setup
from fempop.fitting.uncertainty import LEVEL, Curvature

_NEGLIGIBLE = 0.3
"""An estimate may move by this share of its standard error, which hardly changes its interval."""
_OF_VALUE = 5e-3
"""Or by this share of itself, since data with no noise give errors of almost nothing."""
_REASSURING = 0.7
"""A coarser mesh is cheap, and settles the matter if it leaves this share of what is allowed."""
_COARSE_FROM = 2000
"""With fewer cells than this, the finer mesh costs too little to save."""
_TIGHTER = 1 / 8
"""Of the tolerance in time, for the run that shows the error of the steps."""
_WORSE = 2
"""A smaller gap in log-likelihood is no evidence, as when the population is in fact constant."""
_FEW_INSIDE = 0.8
"""The range of a held-out row leaves out the estimates' own errors, so sound fits cover fewer rows
than it claims. They seldom cover less than this share."""
_UNLIKELY = 0.005
"""With few rows, the chance of covering so few must be below this too."""


def allowed_shifts(setup: Setup, best: Optimum, curvature: Curvature) -> Floats:
    parameters = setup.parameters
    own = np.abs(parameters.values(best.point)) / parameters.slopes(best.point)
    return np.maximum(
        _NEGLIGIBLE * curvature.errors,
        _OF_VALUE * np.where(parameters.is_logarithmic, own, np.maximum(own, _NEGLIGIBLE)),
    )


def _error(shifts: Floats, scale: float, order: int) -> Floats:
    """Of the point, which moves by these when the cells or the tolerance are scaled."""
    return np.array([error_of_given(shift, scale, order) for shift in shifts])


def resolution_errors(setup: Setup, best: Optimum, curvature: Curvature) -> Floats | None:
    """How far the point could move with no error in space or in time; None if that is unknown."""
    problem, here = setup.problem, best.likelihood.predictions
    table, space = problem.spec.table.table("domain"), problem.space

    def shift(other: DiscreteProblem, slack: float = 1) -> Floats:
        """If the rows expected what they do in another run."""
        predictor = Predictor(other, setup.options, setup.parameters, setup.tables)
        with contextlib.closing(predictor.runner):
            there = predictor(best.point, slack, slopes=False)
        change = np.zeros(len(best.point))
        for rows, fitted, a, b in zip(
            setup.tables, best.likelihood.fitted, here, there, strict=True
        ):
            # Far out in a tail, the lesser of the two would give a small difference a huge weight.
            mean = np.maximum(fitted.mean, b.values[0]).clip(*rows.noise.bounds)
            weights = rows.noise.in_mean(rows.values, mean, fitted.scale)[1]
            change -= a.slopes[0] @ (weights * (b.values[0] - a.values[0]))
        return curvature.covariance @ change

    is_scalable = (
        is_meshed_here(table)
        and "mesh_size" in table
        and not problem.equations.environment.is_noisy
    )
    if is_scalable and problem.cell_count > _COARSE_FROM:
        with contextlib.suppress(SolverError, InputError):
            coarser = problem.changed({"domain.mesh_size": 2 * table.number("mesh_size")})
            if (
                scale := (problem.cell_count / coarser.cell_count) ** (1 / space.dimension)
            ) > APART:
                loose = shift(coarser)
                found = _error(loose, scale, 2) + _error(
                    shift(coarser, _TIGHTER) - loose, _TIGHTER, 1
                )
                if np.all(found < _REASSURING * allowed_shifts(setup, best, curvature)):
                    return found
    try:
        found = _error(shift(problem, _TIGHTER), _TIGHTER, 1)
        if space.has_geometry:
            finer = problem.changed({"domain.refine": table.integer("refine", 0) + 1})
            found += _error(shift(finer), 1 / 2, 2 * space.degree)
    except (SolverError, InputError):
        return None
    return found


def held_out(setup: Setup, best: Optimum) -> tuple[dict[str, Any], list[Fitted]]:
    """The scores, and what is expected of each table's rows."""
    predictor = Predictor(setup.problem, setup.options, setup.parameters, setup.held)
    with contextlib.closing(predictor.runner):
        predictions = predictor(best.point, slopes=False)
    trained = {
        table.name: (table, fitted)
        for table, fitted in zip(setup.tables, best.likelihood.fitted, strict=True)
    }
    score, constant, inside, rows = 0.0, 0.0, 0.0, []
    for table, prediction in zip(setup.held, predictions, strict=True):
        earlier, fitted = trained.get(table.name, (table, None))
        rows.append(
            own := fitted_rows(
                table, prediction, None if fitted is None else float(fitted.scale[0])
            )
        )
        score += float(table.noise.log_density(table.values, *own).sum())
        level, scale = _constant(earlier, (fitted or own).scale)
        scales = np.full(len(own.mean), scale) if table.scale is None else own.scale
        constant += float(
            table.noise.log_density(table.values, np.full(len(scales), level), scales).sum()
        )
        low, high = table.noise.law(*own).interval(LEVEL)
        inside += np.sum((low <= table.values) & (table.values <= high))
    count = sum(len(table.values) for table in setup.held)
    return {
        "rows": count,
        "log_likelihood": score,
        "constant_log_likelihood": constant,
        "coverage": float(inside / count),
    }, rows


def hold_out_warning(scores: Mapping[str, float]) -> str | None:
    """If the held-out rows speak against the model, by more than chance would."""
    count, faults = int(scores["rows"]), []
    if (deficit := scores["constant_log_likelihood"] - scores["log_likelihood"]) > _WORSE:
        faults.append(f"a constant predicts them better, by {deficit:.3g} in log-likelihood")
    inside = round(scores["coverage"] * count)
    if scores["coverage"] < _FEW_INSIDE and stats.binom.cdf(inside, count, LEVEL) < _UNLIKELY:
        faults.append(f"{count - inside} of the {count} lie outside their {LEVEL:.0%} range")
    if not faults:
        return None
    return (
        f"The fit fails on the rows that were held out: {', and '.join(faults)}. Do not trust the "
        "forecast. Look in fit.png for what changes later, and add that to the model."
    )


def _constant(table: Observations, scales: Floats) -> tuple[float, float]:
    """The likeliest value to expect of every row alike, and the likeliest scale to go with it."""
    noise, y = table.noise, table.values
    if noise.key == "visits":
        level = float(y.sum() / scales.sum())
    else:
        level = math.exp(np.log(y).mean()) if noise is NOISES["lognormal"] else float(y.mean())
    level = float(np.clip(level, *noise.bounds))
    return level, noise.best_scale(y, np.full(len(y), level))
