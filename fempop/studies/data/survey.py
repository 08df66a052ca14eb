"""Observations simulated from a scenario."""

import contextlib
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np

from fempop.arrays import Floats
from fempop.discretisation.discrete import DiscreteProblem
from fempop.errors import InputError
from fempop.expressions.parser import NAME
from fempop.fitting.likelihood import fitted_rows, likelihood
from fempop.fitting.observations import (
    ROW_KEYS,
    Observations,
    column_symbol,
    observation_tables,
    read_noise,
    read_observations,
)
from fempop.fitting.parameters import FreeParameters
from fempop.fitting.predictor import Predictor
from fempop.fitting.reading import Reader
from fempop.fitting.sampling import Places
from fempop.fitting.simulation import plain_run
from fempop.fitting.uncertainty import Curvature
from fempop.model.model import AXES
from fempop.parallel import on_root
from fempop.problem import ProblemLike
from fempop.resolution.precision import PrecisionCheck
from fempop.result import Result
from fempop.results.findings import Findings
from fempop.results.folder import Folder
from fempop.results.recorder import Recorder
from fempop.scenario.specification import Specification
from fempop.scenario.table import Table
from fempop.storage.files import write_text
from fempop.studies.common.session import Output, options_for
from fempop.studies.data.fit import announce, own_problem
from fempop.studies.data.forecast import LastCheck

_RTOL = 1e-6
"""Unless the scenario gives one. Errors in time must be small beside the noise."""
_MOST_ROWS = 10_000_000


def survey(
    scenario: ProblemLike,
    output: Output = None,
    *,
    places: int | None = None,
    times: Sequence[float] | None = None,
    overwrite: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
    progress: str = "auto",
) -> Result:
    """Simulate the tables under `[observations]`, to plan a survey or to test a fit.

    Each table's `file` gives the places and the times, unless `places` and `times` do. The
    scenario's `seed` sets the noise.

    Parameters
    ----------
    scenario : Scenario, Problem, str or path
        What is taken to be true, or the file that describes it.
    output : str or path, optional
        The result folder. By default it is a temporary one, which lasts as long as the result.
    places : int, optional
        Visit so many places, chosen at random.
    times : sequence of float, optional
        And visit each of them at these times.
    overwrite : bool
        Whether to replace earlier results in the folder.
    comm : mpi4py.MPI.Comm
        The ranks that make this call. The first does the work.
    progress : {'auto', 'bar', 'lines', 'none'}
        How to show progress.

    Returns
    -------
    Result
        Its folder has the tables, and `survey.toml`, which is the scenario with them in place. With
        a `[fit]`, its summary has the `expected_errors` of the estimates from such a survey.

    Examples
    --------
    >>> import fempop
    >>> scenario = fempop.Scenario(
    ...     domain={"shape": "interval"},
    ...     parameters={"r": 1},
    ...     species={"u": {"reaction": "r*u"}},
    ...     initial={"u": 100},
    ...     fit={"r": [0.1, 2]},
    ...     observations={"a": {"value": "count", "expected": "u", "noise": "poisson"}},
    ... )
    >>> result = fempop.survey(scenario, places=10, times=[1])
    >>> round(result.summary["expected_errors"]["r"], 3)  # 1/√(1000 e)
    0.019
    """
    started, times = time.monotonic(), None if times is None else list(times)
    if (places is None) != (times is None):
        raise InputError("places and times: give both, or neither to take them from the tables.")
    if times is not None and not all(0 <= t < np.inf for t in times):
        raise InputError("times: must be finite, and none before 0.")
    if places is not None and not 0 < places * len(times or ()) <= _MOST_ROWS:
        raise InputError(f"places and times: must make from 1 to {_MOST_ROWS:,} rows in all.")
    folder = Folder(comm, output, replace=overwrite)
    work: list[_Simulation] = []
    on_root(comm, lambda: work.append(_Simulation(own_problem(scenario), places, times)))
    try:
        folder.claim()
        folder.clear()
        summary = on_root(comm, lambda: work[0].write(folder, started))
    finally:
        folder.release()
    announce(comm, progress, summary)
    return Result(folder.path, summary, comm=comm, folder=folder)


class _Simulation:
    def __init__(
        self, problem: DiscreteProblem, count: int | None, times: Sequence[float] | None
    ) -> None:
        if problem.comm.size > 1:
            raise InputError(
                "one rank makes a survey, so a Problem or a mesh must be on MPI.COMM_SELF."
            )
        self._given, self._random = problem, np.random.default_rng(problem.model.seed)
        self._problem = problem = problem.changed(
            {} if problem.spec.get("time.rtol") else {"time.rtol": _RTOL}
        )
        tables = []
        for table in observation_tables(problem):
            if count is None and "file" not in table:
                raise table.error(
                    "file",
                    "is missing. Give a table of places and times, or use --places and --times.",
                )
            tables.append(
                read_observations(problem, table, with_values=False)
                if count is None or times is None
                else self._at_random(table, count, times)
            )
            if tables[-1].is_scale_estimated:
                raise table.error(
                    tables[-1].noise.key, "is missing, and a survey needs it. Add it."
                )
        readers, self._check = [Reader(problem, table) for table in tables], LastCheck()
        self._warnings: list[str] = []
        for reader in readers:
            reader.begin(0)

        def visit(t: float, stack: Floats) -> None:
            for reader in readers:
                reader.sample(t, stack)

        with contextlib.closing(options_for(problem)) as options:
            plain_run(
                problem,
                options,
                np.unique(np.concatenate([t.times for t in tables])).tolist(),
                visit,
                self._check,
                PrecisionCheck(self._warnings.append),
            )
        self._fitted = [
            fitted_rows(table, reader.prediction([], []))
            for table, reader in zip(tables, readers, strict=True)
        ]
        self._tables = [
            replace(
                table,
                values=1.0
                * table.noise.law(*fitted).rvs(len(table.times), random_state=self._random),
            )
            for table, fitted in zip(tables, self._fitted, strict=True)
        ]
        self._errors = self._expected_errors() if problem.spec.get("fit") else None

    def _at_random(self, table: Table, count: int, times: Sequence[float]) -> Observations:
        space, random = self._problem.space, self._random
        noise, expected, scale, _ = read_noise(self._problem, table, None)
        if "region" in table or any(name.startswith("total ") for name in expected.names):
            raise table.error(
                "region", "rows of regions need a `file` that lists them, and no --places."
            )
        if space.has_geometry:
            cells = random.choice(len(space.volumes), count, p=space.volumes / space.volumes.sum())
            corners = space.points[space.cell_dofs[cells, : space.dimension + 1], : space.dimension]
            points = np.einsum(
                "nc,ncd->nd", random.dirichlet(np.ones(space.dimension + 1), count), corners
            )
        else:
            points = 1.0 * np.resize(random.permutation(space.domain.patches), count)[:, None]
        rows, when = count * len(times), np.repeat(np.array(times, dtype=float), count)
        places = Places(np.tile(points, (len(times), 1)), None)
        return Observations(
            table.prefix[-1],
            table,
            noise,
            expected,
            scale,
            np.arange(rows) + 2,
            when,
            places,
            np.ones(rows),
            {},
            {},
        )

    def _expected_errors(self) -> dict[str, float | None]:
        problem = self._given.changed({})
        parameters = FreeParameters(problem)
        with contextlib.closing(options_for(problem)) as options:
            predictor = Predictor(problem, options, parameters, self._tables)
            with contextlib.closing(predictor.runner):
                information = likelihood(self._tables, predictor(parameters.start)).information
        errors = Curvature(information, self._tables).errors * parameters.slopes(parameters.start)
        return {
            name: error if error < np.inf else None
            for name, error in zip(parameters.names, errors.tolist(), strict=True)
        }

    def write(self, folder: Folder, started: float) -> dict[str, Any]:
        recorder, spec = Recorder(self._given, folder, "survey"), self._given.spec
        axes = AXES if self._given.space.has_geometry else ("patch",)
        entries, rewritten = {}, {}
        with contextlib.closing(recorder.writer):
            recorder.begin()
            for table in self._tables:
                columns = {"t": table.times, **dict(zip(axes, table.places.points.T, strict=False))}
                columns |= {} if table.places.regions is None else {"region": table.places.regions}
                columns |= {
                    name.removeprefix(column_symbol("")): each
                    for name, each in table.columns.items()
                }
                value = table.table.text("value", "value")
                value = value if NAME.fullmatch(value) and value not in columns else "observed"
                columns[value] = table.values.astype(int) if table.noise.is_count else table.values
                cells = zip(*(each.tolist() for each in columns.values()), strict=True)
                recorder.table(
                    path := f"survey/simulated-{table.name}.csv",
                    [dict(zip(columns, row, strict=True)) for row in cells],
                )
                kept = {key: each for key, each in table.table.data.items() if key not in ROW_KEYS}
                rewritten[table.name] = {**kept, "file": path, "value": value}
                entries[table.name] = {
                    "file": path,
                    "value": value,
                    "rows": len(table.times),
                    "noise": table.table.text("noise"),
                }
                notices, warnings = table.remarks()
                recorder.notices += notices
                recorder.warnings += warnings
            recorder.warnings += [
                *self._problem.warnings,
                *self._check.texts(self._problem, is_beyond=True),
                *self._warnings,
            ]
            text = Specification(
                {**spec.data, "observations": rewritten}, spec.origins, spec.name
            ).to_toml()
            write_text(folder.path / "survey.toml", text)
            findings: Findings = {"observations": entries, "seconds": time.monotonic() - started}
            if self._errors is not None:
                findings["expected_errors"] = self._errors
            return recorder.summarise("ok", None, findings)
