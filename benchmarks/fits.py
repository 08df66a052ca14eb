"""A fit of six parameters on 20,000 triangles, against SciPy differencing `fempop.run`.

Both start from the same values, make one search, and share the mesh among their runs. SciPy has the
same bounds and logarithmic scales, and the loosest tolerances that still find the optimum.
"""

import time
from collections.abc import Iterator

import numpy as np
from scipy.optimize import least_squares

import fempop
from benchmarks.harness import FOLDER, Row, row
from fempop.errors import silenced
from fempop.storage.locate import interpolation
from fempop.storage.reader import read_table

TIMES = [2, 4, 6, 8]
TRUTH = fempop.Scenario(
    domain={"shape": "square", "side": 40, "mesh_size": 0.43},
    parameters={"D": 0.8, "r": 0.9, "K": 1.5, "b": 0.4, "x0": 17, "y0": 21},
    species={"u": {"reaction": "r*u*(1 + b*sin(x/4)*cos(y/5) - u/K)", "diffusion": "D"}},
    initial={"u": "exp(-((x - x0)^2 + (y - y0)^2)/8)"},
    observations={"a": {"value": "seen", "expected": "u", "noise": "normal", "spread": 0.05}},
    fit={"D": [0.05, 5], "r": [0.1, 3], "K": [0.2, 5], "b": [-1, 1], "x0": [0, 40], "y0": [0, 40]},
)
START = {"D": 0.4, "r": 0.6, "K": 1.0, "b": 0.1, "x0": 19, "y0": 19}
_STIFF = {"fields.crowd": {"smooth": "u", "epsilon": 1}, "species.u.taxis": "-crowd"}
"""Without this, `run` takes cheap explicit steps."""
_RTOL, _DIFFERENCE, _FTOL = 1e-4, 1e-3, 1e-4
_SAME = 0.3
"""The two optima may differ by this share of a standard error."""


def _by_differences(
    scenario: fempop.Scenario, rows: dict[str, np.ndarray]
) -> tuple[np.ndarray, int]:
    bounds = np.array([scenario.get(f"fit.{name}") for name in START], dtype=float)
    is_log, domain, runs = bounds[:, 0] > 0, fempop.Problem(scenario).domain, []
    scenario = scenario.set({"time": {"end": TIMES[-1], "outputs": TIMES, "rtol": _RTOL}})
    low, high = np.log(bounds.T, out=bounds.T.copy(), where=is_log)
    readers = []

    def values(point: np.ndarray) -> np.ndarray:
        scaled = low + (high - low) * point
        return np.where(is_log, np.exp(scaled), scaled)

    def residuals(point: np.ndarray) -> np.ndarray:
        changes = {"parameters": dict(zip(START, values(point), strict=True))}
        result = fempop.run(fempop.Problem(scenario.set(changes), domain=domain), progress="none")
        runs.append(1)
        if not readers:
            readers.extend(
                interpolation(result.points, result.cells, np.column_stack([rows["x"], rows["y"]]))[
                    :2
                ]
            )
        nodes, weights = readers
        frames = np.array([result.values("u", t) for t in TIMES])
        return (frames[np.searchsorted(TIMES, rows["t"])[:, None], nodes] * weights).sum(
            axis=1
        ) - rows["seen"]

    first = np.array(list(START.values()), dtype=float)
    start = (np.log(first, out=first.copy(), where=is_log) - low) / (high - low)
    found = least_squares(residuals, start, bounds=(0, 1), diff_step=_DIFFERENCE, ftol=_FTOL)
    return values(found.x), len(runs)


def fit() -> Iterator[Row]:
    yield _race("a resolved front", TRUTH)
    yield _race("the same with taxis toward a smoothed density", TRUTH.set(_STIFF))


def _race(title: str, truth: fempop.Scenario) -> Row:
    with silenced():
        made = fempop.survey(truth, FOLDER / "survey", places=150, times=TIMES, overwrite=True)
        scenario = fempop.Scenario.load(made.directory / "survey.toml").set({"parameters": START})
        started = time.perf_counter()
        summary = fempop.fit(scenario, starts=1, progress="none").summary
        middle = time.perf_counter()
        other, runs = _by_differences(
            scenario, read_table(made, made.summary["observations"]["a"]["file"])
        )
    own, theirs = middle - started, time.perf_counter() - middle
    gap = max(
        abs(e["value"] - v) / e["error"]
        for e, v in zip(summary["estimates"].values(), other, strict=True)
    )
    details = (
        f"{own:.1f} s in {summary['search']['runs']} runs; {theirs:.1f} s in {runs}; {gap:.2f} "
        "errors apart"
    )
    return row(
        f"A fit of 6 parameters on {summary['domain']['cells']:,} triangles, against "
        f"differences: {title}",
        f"{theirs / own:.1f}× ({details})",
        "3×",
        theirs >= 3 * own and gap < _SAME,
    )
