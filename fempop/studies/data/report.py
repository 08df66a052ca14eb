"""Writes what a fit has found, on one rank."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fempop.arrays import Floats
from fempop.fitting.checks import allowed_shifts, held_out, hold_out_warning, resolution_errors
from fempop.fitting.likelihood import Fitted
from fempop.fitting.observations import Observations
from fempop.fitting.residuals import quantile_residuals, scatter
from fempop.fitting.search import Optimum
from fempop.fitting.setup import Setup
from fempop.fitting.uncertainty import Curvature, LikelihoodProfile
from fempop.model.model import AXES
from fempop.results.findings import Estimate, Findings
from fempop.results.recorder import Recorder
from fempop.storage.files import write_text

_AT_BOUND = 1e-3
"""An estimate within this share of its range from a bound is at it."""
_ALIKE = 0.99
"""Two parameters cannot be told apart if their correlation is above this."""
_VAGUE = 0.5
"""One is not known at all if its standard error is above this share of its range."""
_RIVAL = 10
"""Another optimum matters if its log-likelihood is within this of the best."""
_APART = 3
"""It is another if it lies so many standard errors away, or is that much less likely."""
_SAME_PLACE = 1e-3
"""Optima within this share of each range are one, however small their errors."""


class FitReport:
    def __init__(
        self, setup: Setup, recorder: Recorder, best: Optimum, curvature: Curvature
    ) -> None:
        self._setup, self._recorder, self._best, self._curvature = setup, recorder, best, curvature
        self._parameters, self._names = setup.parameters, setup.parameters.names
        self.warn, self.notice = recorder.warnings.append, recorder.notices.append
        value = best.likelihood.value
        self.findings: Findings = {"log_likelihood": value, "aic": 2 * setup.free_count - 2 * value}

    def estimates(self, profiles: Sequence[tuple[LikelihoodProfile, LikelihoodProfile]]) -> None:
        parameters, point, curvature = self._parameters, self._best.point, self._curvature
        ends = point + np.outer([-1, 1], curvature.quantile * curvature.errors)
        if profiles:
            ends = np.array([[side.end for side in sides] for sides in profiles]).T
            self._profiles(profiles)
        values, errors = parameters.values(point), curvature.errors * parameters.slopes(point)
        intervals = np.transpose([parameters.values(end.clip(0, 1)) for end in ends])
        estimates: dict[str, Estimate] = {}
        for n, name in enumerate(self._names):
            error = float(errors[n]) if np.isfinite(errors[n]) else None
            estimates[name] = {
                "value": float(values[n]),
                "error": error,
                "interval": intervals[n].tolist(),
                "bounds": parameters.bounds[n].tolist(),
            }
            if min(point[n], 1 - point[n]) < _AT_BOUND and not curvature.is_unknown[n]:
                self.warn(
                    f"The estimate of {name} is at its bound, "
                    f"{parameters.bounds[n, round(point[n])]:g}, so its "
                    f"error means little, and the others depend on that bound. Widen fit.{name}."
                )
            if not parameters.bounds[n, 0] <= parameters.given[n] <= parameters.bounds[n, 1]:
                self.notice(
                    f"{name} starts from its nearest bound, since {parameters.given[n]:g} "
                    "is outside them."
                )
        self.findings |= {
            "estimates": estimates,
            "intervals": "profile" if profiles else "curvature",
        }
        rows = [
            [None if np.isnan(c) else c for c in row] for row in curvature.correlations.tolist()
        ]
        self.findings["correlations"] = {
            a: dict(zip(self._names, row, strict=True))
            for a, row in zip(self._names, rows, strict=True)
        }
        self._question_identity()

    def _profiles(self, profiles: Sequence[tuple[LikelihoodProfile, LikelihoodProfile]]) -> None:
        rows, best = [], self._best
        for n, (name, sides) in enumerate(zip(self._names, profiles, strict=True)):
            pairs = [(best.point.tolist(), best.likelihood.value)]
            pairs += [pair for side in sides for pair in zip(side.points, side.values, strict=True)]
            for point, value in sorted(pairs, key=lambda pair: pair[0][n]):
                values = self._parameters.named(np.array(point))
                rows.append(
                    {
                        "parameter": name,
                        "value": values[name],
                        "log_likelihood": value,
                        **{f"at:{k}": v for k, v in values.items()},
                    }
                )
            for word, side in zip(("below", "above"), sides, strict=True):
                if not side.is_closed and side.points:
                    self.warn(
                        f"The data set no limit on {name} from {word}, so its interval ends "
                        "where the search does."
                    )
        self._recorder.table("profiles.csv", rows)
        self.findings["interval_drop"] = self._curvature.drop

    def _question_identity(self) -> None:
        curvature, names = self._curvature, np.array(self._names)
        is_tied = (np.abs(np.nan_to_num(curvature.correlations)) > _ALIKE).sum(axis=1) > 1
        is_vague = curvature.errors > _VAGUE
        if len(tied := names[is_tied | is_vague]) > 1:
            self.warn(
                f"The data cannot tell apart {', '.join(tied[:-1])} and {tied[-1]}: other "
                "values of them fit almost as well. Fix one, or add another kind of observation."
            )
        elif len(tied):
            self.warn(
                f"The data say almost nothing about {tied[0]}. Fix it, or add another kind "
                "of observation."
            )

    def starts(self, records: Sequence[dict[str, Any]]) -> None:
        best, found = (
            self._best,
            sorted((r for r in records if "point" in r), key=lambda r: -r["log_likelihood"]),
        )
        optima: list[dict[str, Any]] = []
        for record in (record for record in found if record["converged"] or record is found[0]):
            point = np.array(record["point"])
            same = (each for each in optima if self._is_same(point, record["log_likelihood"], each))
            if (entry := next(same, None)) is None:
                optima.append(
                    entry := {
                        "point": point,
                        "log_likelihood": record["log_likelihood"],
                        "starts": 0,
                    }
                )
            entry["starts"] += 1
        for entry in optima:
            entry["values"] = self._parameters.named(entry.pop("point"))
        self.findings["optima"] = optima
        self.findings["search"] = {
            "starts": len(records),
            "failed_starts": len(records) - sum(entry["starts"] for entry in optima),
            "failed_trials": sum(record["failures"] for record in found),
            "runs": sum(record["runs"] for record in records),
        }
        if not best.is_converged:
            self.warn(
                "The search stalled before it reached an optimum. Start it again from "
                "fitted.toml, or lower time.rtol."
            )
        if len(optima) > 1:
            gap = optima[0]["log_likelihood"] - optima[1]["log_likelihood"]
            where = ", ".join(
                f"{name} = {value:.4g}" for name, value in optima[1]["values"].items()
            )
            text = (
                f"There are several optima: another, at {where}, has a log-likelihood that is "
                f"lower by {gap:.3g}."
            )
            if gap < _RIVAL or optima[0]["starts"] == 1:
                self.warn(
                    f"{text} The intervals leave it out, and there may be a better one. Use "
                    "more starts."
                )
            else:
                self.notice(text)
        if obstacle := self._setup.predictor.runner.obstacle:
            self.notice(
                "Gradients come from differences of whole runs, which is slower, because "
                f"{obstacle}."
            )

    def _is_same(self, point: Floats, value: float, entry: dict[str, Any]) -> bool:
        move = point - entry["point"]
        is_near = (
            move @ self._best.likelihood.information @ move < _APART**2
            and entry["log_likelihood"] - value < _APART
        )
        is_on_ridge = (
            self._curvature.is_unknown.any()
            and entry["log_likelihood"] - value < _SAME_PLACE * _RIVAL
        )
        return bool(is_near or is_on_ridge or np.abs(move).max() < _SAME_PLACE)

    def observations(self, hold_out: float | None) -> None:
        setup, entries, rows = self._setup, dict[str, dict[str, Any]](), []
        for table in setup.whole:
            notices, warnings = table.remarks()
            self._recorder.notices += notices
            self._recorder.warnings += warnings
            left_out = {reason: lines.tolist() for reason, lines in table.left_out.items()}
            entries[table.name] = {
                "noise": table.table.text("noise"),
                "rows": 0,
                "left_out": left_out,
            }
        for table, fitted in zip(setup.tables, self._best.likelihood.fitted, strict=True):
            found, residuals = scatter(table, fitted), quantile_residuals(table, fitted)
            self._recorder.warnings += found.warnings
            entries[table.name] |= {
                "rows": len(table.values),
                "variance_ratio": found.dispersion,
                "correlation_in_space": found.in_space,
                "correlation_in_time": found.in_time,
            }
            if table.is_scale_estimated:
                entries[table.name][str(table.noise.key)] = float(fitted.scale[0])
            rows += self._rows(table, fitted, residuals, is_held=False)
        if hold_out is not None:
            scores, expected = held_out(setup, self._best)
            self.findings["hold_out"] = {"after": hold_out, **scores}
            if warning := hold_out_warning(scores):
                self.warn(warning)
            for table, fitted in zip(setup.held, expected, strict=True):
                rows += self._rows(table, fitted, quantile_residuals(table, fitted), is_held=True)
        self.findings["observations"] = entries
        self._recorder.table("fit.csv", rows)

    def _rows(
        self, table: Observations, fitted: Fitted, residuals: Floats, is_held: bool
    ) -> list[dict[str, Any]]:
        places, axes = table.places, AXES if self._setup.problem.space.has_geometry else ("patch",)
        columns = {
            "line": table.lines,
            "t": table.times,
            **dict(zip(axes, places.points.T, strict=False)),
        }
        columns |= {} if places.regions is None else {"region": places.regions}
        mean = fitted.mean * (fitted.scale if table.noise.key == "visits" else 1)
        columns |= {"observed": table.values, "expected": mean, "residual": residuals}
        cells = zip(*(column.tolist() for column in columns.values()), strict=True)
        return [
            {"table": table.name, **dict(zip(columns, row, strict=True)), "held_out": int(is_held)}
            for row in cells
        ]

    def resolution(self) -> None:
        setup, best = self._setup, self._best
        if (shifts := resolution_errors(setup, best, self._curvature)) is None:
            self.warn(
                "The mesh could not be checked, because a run on a finer one failed or is "
                "too large."
            )
            return
        moves = shifts * self._parameters.slopes(best.point)
        for name, move in zip(self._names, moves.tolist(), strict=True):
            self.findings["estimates"][name]["mesh_error"] = move
        excess = shifts / allowed_shifts(setup, best, self._curvature)
        if excess.max() > 1:
            n = int(excess.argmax())
            cure = (
                "Lower domain.mesh_size, or raise domain.refine"
                if setup.problem.space.has_geometry
                else "Lower time.rtol"
            )
            self.warn(
                f"The fit is not resolved: with finer cells and steps, {self._names[n]} "
                "would move by about "
                f"{moves[n]:.2g}, or {shifts[n] / self._curvature.errors[n]:.2g} "
                f"standard errors. {cure}."
            )

    def data(self, end: float) -> None:
        """What reading the domain and its maps has given cause to say."""
        problem = self._setup.problem
        ends = (series.warning(end) for series in problem.equations.environment.series.values())
        self._recorder.warnings += [*problem.warnings, *filter(None, ends)]
        if problem.settings.accuracy is not None:
            self.notice("`fit` keeps one mesh, and does not use solver.accuracy.")

    def scenario(self, end: float) -> None:
        changes: dict[str, Any] = {
            f"parameters.{n}": v for n, v in self._parameters.named(self._best.point).items()
        }
        for table, fitted in zip(self._setup.tables, self._best.likelihood.fitted, strict=True):
            if table.is_scale_estimated:
                changes[f"observations.{table.name}.{table.noise.key}"] = float(fitted.scale[0])
        spec = self._setup.problem.spec
        changes |= {"time.end": end} if spec.get("time.end") is None and end > 0 else {}
        heading = (
            "# With the estimates of a fit in place, those of any spread or dispersion included.\n"
        )
        write_text(self._recorder.path / "fitted.toml", heading + spec.changed(changes).to_toml())
