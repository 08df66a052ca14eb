"""The run at a fit's estimates, and the forecast with its uncertainty."""

import contextlib
from collections.abc import Sequence

import numpy as np

from fempop.arrays import Floats, Owned
from fempop.discretisation.discrete import DiscreteProblem
from fempop.errors import SolverError
from fempop.fitting.forecast import likely_points, outcome
from fempop.fitting.predictor import Runner
from fempop.fitting.search import Optimum
from fempop.fitting.setup import Setup
from fempop.fitting.simulation import plain_run
from fempop.fitting.uncertainty import LEVEL, Curvature
from fempop.resolution.checks import RunCheck
from fempop.resolution.precision import PrecisionCheck
from fempop.resolution.warning import TOLERATED, MeshWarning, worst
from fempop.results.geotiff import write_geotiff
from fempop.results.recorder import Recorder
from fempop.scenario.settings import read_schedule
from fempop.solvers.stepping.loop import TimeLoop
from fempop.storage.frames import read_frame
from fempop.studies.common.integration import integration_warnings
from fempop.studies.common.observers import History
from fempop.studies.data.report import FitReport
from fempop.studies.data.tasks import Tasks
from fempop.studies.verification.closing import closing_warnings, unmeasured

_FRAMES_ON_A_LINE = 100
"""By default. They make a picture of space against time."""
_FRAMES = 10
"""By default, in more dimensions."""
_TIMES = 40
"""The totals get bands at so many times."""
_PRESENT = 0.05
"""Unless [arrival] gives a density, a species is present above this share of its greatest."""
_MANY_FAILED = 0.05
"""If more of the runs fail than lie outside the bands, those may be far too narrow."""
_AGREE = 0.03
"""The fit's own steps and those of `run` must give totals that agree to this share."""

type Outcome = tuple[Floats, Floats]


class LastCheck(RunCheck):
    """Keeps what it has found when the run ends."""

    def __init__(self) -> None:
        super().__init__()
        self._found: list[MeshWarning] = []
        self.of_steps: list[str] = []
        """The warnings of clipped mass, negative densities and lost tails."""
        self.per_species: dict[str, Floats] = {}

    def observe(self, loop: TimeLoop) -> None:
        super().observe(loop)
        if loop.is_finished:
            self._found = self.warnings(loop, loop.x)
            self.of_steps = list(integration_warnings(loop, transient=True))
            self.per_species = {"limited_mass": loop.limiter.added}

    def texts(self, problem: DiscreteProblem, is_beyond: bool) -> list[str]:
        """Within the data's times, a second mesh has measured all but what both could miss."""
        found = self._found if is_beyond else unmeasured(self._found, problem, TOLERATED)
        found = worst([*found, *closing_warnings(problem, None)])
        return self.of_steps + [each.text(refinable=False, can_ask=False) for each in found]


class Forecast:
    def __init__(self, setup: Setup) -> None:
        self._setup, time = setup, setup.problem.spec.table.table("time")
        last = max(float(table.times.max()) for table in setup.whole)
        self.end = time.number("end", last, above=0)
        self.is_asked = "end" in time or bool(setup.held)
        self._times = np.linspace(0, self.end, _TIMES + 1).tolist()
        self._frames: Sequence[float] = [0.0]
        if self.end > 0:
            spec = setup.problem.spec.changed({"time.end": self.end})
            frames = _FRAMES if setup.problem.space.dimension > 1 else _FRAMES_ON_A_LINE
            self._frames = read_schedule(spec.table.table("time"), spec.limits, frames).outputs
        self._outcomes: list[Outcome | None] = []
        self.check = LastCheck()

    def draw(self, tasks: Tasks, best: Optimum, curvature: Curvature, count: int) -> None:
        """Every rank takes a share of the runs. The first is at the estimates themselves."""
        setup = self._setup
        if self.is_asked and count:
            points = [best.point, *likely_points(best.point, curvature.bounded, count)]
            runner = Runner(setup.problem, setup.options, setup.parameters, self._times)
            with contextlib.closing(runner):
                self._outcomes = tasks.each(
                    "forecast", points, lambda point: outcome(runner, point, self._times)
                )

    def run(self, recorder: Recorder, report: FitReport, best: Optimum) -> tuple[float, Owned]:
        """Write the frames and the history at the estimates, and then the forecast."""
        setup, check, states = self._setup, self.check, list[Owned]()
        setup.problem.set_parameters(setup.parameters.named(best.point))
        problem = setup.problem.changed({}) if setup.predictor.runner.obstacle else setup.problem
        recorder.move_to(problem)
        count, peaks = problem.equations.species_count, list[Floats]()

        def visit(t: float, stack: Floats) -> None:
            if not t:
                recorder.step(0, t, stack[0])
            recorder.frame(t, stack[0])
            states[:] = [stack[0]]
            peaks.append(stack[0, :count].max(axis=1))

        is_beyond = self.end > max(float(table.times.max()) for table in setup.tables)
        try:
            observers = History(recorder), PrecisionCheck(report.warn), check
            plain_run(problem, setup.options, self._frames, visit, *observers)
        except SolverError as error:
            report.warn(f"There is no forecast, because the run at the estimates failed: {error}")
            return recorder.times[-1], states[0]
        for text in check.texts(problem, is_beyond):
            report.warn(f"In the forecast: {text}" if is_beyond else text)
        if self._outcomes:
            self._report(recorder, report, states[0], np.max(peaks, axis=0))
        return self.end, states[0]

    def _report(self, recorder: Recorder, report: FitReport, last: Owned, peaks: Floats) -> None:
        problem, (own, *others) = self._setup.problem, self._outcomes
        found, space = [each for each in others if each is not None], problem.space
        if (failed := len(others) - len(found)) > _MANY_FAILED * len(others):
            report.warn(
                f"{failed} of the forecast's {len(others)} runs failed, so its bands are "
                "too narrow. Tighten the bounds in [fit]."
            )
        if not found:
            return
        names = problem.equations.names[: len(peaks)]
        totals = last[: len(names)] @ space.lumped_mass
        if own is None or np.any(np.abs(own[0][-1] - totals) > _AGREE * np.abs(own[0]).max(axis=0)):
            report.warn(
                "The forecast's runs and `run` disagree about the last totals. Lower time.rtol."
            )
        shares = [(1 - LEVEL) / 2, 0.5, (1 + LEVEL) / 2]
        bands = np.quantile([each[0] for each in found], shares, axis=0, method="hazen")
        keys = ("low", "median", "high")
        rows = [
            {"time": t, "species": name, **dict(zip(keys, bands[:, n, row].tolist(), strict=True))}
            for n, t in enumerate(self._times)
            for row, name in enumerate(names)
        ]
        recorder.table("forecast.csv", rows)
        arrival, arrays, entries = problem.spec.table.table("arrival"), {}, {}
        densities = np.array([each[1] for each in found])
        for row, name in enumerate(names):
            entries[name] = {
                "total": float(bands[1, -1, row]),
                "interval": bands[::2, -1, row].tolist(),
            }
            if not problem.equations.is_signed[row]:
                entries[name]["present_above"] = level = arrival.number(
                    name, _PRESENT * float(peaks[row]), above=0
                )
                arrays[f"{name}:presence"] = np.mean(
                    (densities[:, row] >= level) & (level > 0), axis=0
                )
            arrays |= {
                f"{name}:{key}": each
                for key, each in zip(
                    keys,
                    np.quantile(densities[:, row], shares, axis=0, method="hazen"),
                    strict=True,
                )
            }
        local = {name: space.numbering.spread(values[None])[0] for name, values in arrays.items()}
        writer = recorder.writer
        writer.write(recorder.path / "forecast.vtu", self.end, local)
        report.findings["forecast"] = {"time": self.end, "runs": len(found), "species": entries}
        if (crs := space.domain.crs) is not None:
            frame = read_frame(recorder.path / "forecast.vtu")
            write_geotiff(
                recorder.path / "forecast.tif",
                frame.points,
                frame.cells,
                {n: frame[n] for n in arrays},
                crs,
                space.domain.source_crs,
            )
