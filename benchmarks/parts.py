"""The cost of starting, of a kernel, of eigenvalues, of seasons and of waves."""

import time
from collections.abc import Callable, Iterator

import numpy as np

import fempop
from benchmarks.harness import W1, Row, row, solve, timed
from fempop.discretisation.kernels.average import AverageTerm
from fempop.papers.kernels import wave_scenario
from fempop.papers.lab import SCENARIOS
from fempop.problem import discrete_of

_PERIODS = 30
_BOUND = [
    (2, -0.818800, {"domain.mesh_size": 0.1}),
    (4, -0.592697, {"domain.mesh_size": 0.1, "time.rtol": 3e-5}),
    (6, -0.623027, {"domain.mesh_size": 0.05, "time.rtol": 3e-5}),
]
"""Each wave's number, its speed, and the cheapest settings, by halving, whose run is within
`_SPEED_ERROR` of that. The last run is still twice as far off, which only flatters its time."""
_SPEED_ERROR = 1e-4


def startup() -> Iterator[Row]:
    small = W1.set({"domain.mesh_size": 0.04})
    cost, result = min((solve("run", small) for _ in range(4)), key=lambda pair: pair[0].seconds)
    measure = f"W1's model on {result.summary['domain']['cells']:,} triangles, meshing included"
    yield row(measure, f"{cost.seconds:.1f} s", "3 s", cost.seconds <= 3)
    seconds = min(timed("-m", "fempop", "--help").seconds for _ in range(5))
    yield row("`fempop --help`", f"{seconds:.2f} s", "0.3 s", seconds <= 0.3)


def _each(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    for _ in range(50):
        work()
    return (time.perf_counter() - started) / 50


def kernel() -> Iterator[Row]:
    scenario = fempop.Scenario.load(SCENARIOS / "waves.toml").set(
        {
            "domain": {"shape": "square", "side": 160, "mesh_size": 0.54},
            "initial.u": "0.9 + 0.1*cos(x/10)*cos(y/10)",
            "time": {"end": 20, "outputs": 1},
        }
    )
    problem = fempop.Problem(scenario)
    space, cells = discrete_of(problem).space, len(discrete_of(problem).space.volumes)
    values = np.ones(space.local_size)
    for radius in (40, 4, 0.54):
        equations = (
            discrete_of(problem)
            .changed({"parameters.delta_u": radius, "parameters.delta_v": 0})
            .equations
        )
        (term,) = (term for term in equations.terms if isinstance(term, AverageTerm))
        ratio = _each(lambda term=term: term.convolution(values, keep_sign=True)) / _each(
            lambda: space.stiffness @ values
        )
        measure = (
            f"One kernel average on {cells:,} triangles, radius {radius / 160:.2g} of the side"
        )
        target = ("100", ratio <= 100) if radius == 40 else ()
        yield row(measure, f"{ratio:.0f} Laplacian products", *target)
    cost, _ = solve("run", scenario)
    yield row(
        "A run with two kernels of radius 0.25 on that mesh",
        f"{cost.gigabytes:.2f} GB, {cost.seconds:.0f} s",
        "3 GB",
        cost.gigabytes < 3,
    )


def eigenvalues() -> Iterator[Row]:
    for name, title in (("figure_04_dumbbell", "fitness"), ("switching_dumbbell", "switching")):
        scenario = fempop.Scenario.load(SCENARIOS / f"{name}.toml").set(
            {"domain.mesh_size": 0.0097}
        )
        problem = fempop.Problem(scenario)
        fempop.steady(scenario.set({"domain.mesh_size": 0.1}))  # fills the caches
        summary = fempop.stability(problem, count=5, progress="none").summary
        spent, run = (
            summary["eigenvalue_seconds"],
            summary["seconds"] - summary["eigenvalue_seconds"],
        )
        measure = (
            f"Five eigenvalues of the {title} dumbbell, {summary['domain']['cells']:,} triangles"
        )
        yield row(
            measure,
            f"{spent / run:.2f} of the run to the state ({spent:.1f} s, {run:.1f} s)",
            "1",
            spent <= run,
        )


def seasons() -> Iterator[Row]:
    growth = "1 + 3*cos(2*pi*t)*cos(pi*x/4) + sin(y)"
    scenario = fempop.Scenario(
        domain={"shape": "square", "side": 4, "mesh_size": 0.027},
        species={"u": {"reaction": f"u*({growth} - u)", "diffusion": 0.5}},
        boundary={"all": {"u": {"dirichlet": 0}}},
        initial={"u": 0.1},
        time={"period": 1, "end": _PERIODS, "outputs": 1},
    )
    problem = fempop.Problem(scenario)
    fempop.stability(
        scenario.set({"domain.mesh_size": 0.2}), at="zero", count=1
    )  # fills the caches
    summary = fempop.stability(problem, at="zero", count=1, progress="none").summary
    period = fempop.run(problem, progress="none").summary["seconds"] / _PERIODS
    yield row(
        f"A seasonal growth rate on {summary['domain']['cells']:,} triangles",
        f"{summary['seconds'] / period:.1f} periods of a run ({summary['seconds']:.1f} s, "
        f"{period:.2f} s)",
        str(_PERIODS),
        summary["seconds"] <= _PERIODS * period,
    )


def waves() -> Iterator[Row]:
    """The run is the one that defines the speed: a mean over 2000 < t < 4000."""
    for number, speed, run_settings in _BOUND:
        scenario = wave_scenario(number)
        found = fempop.wave(scenario.set({"domain.mesh_size": 0.8}), accuracy=1e-4, progress="none")
        run = fempop.run(
            scenario.set({"time.end": 4000, "time.every": 10, **run_settings}), progress="none"
        )
        measured = fempop.measure(run, (2000, 4000))["species"]["u"]["speed"]
        own, other = found.summary["seconds"], run.summary["seconds"]
        errors = f"errors {found.summary['speed'] - speed:.0e} and {measured - speed:.0e}"
        yield row(
            f"The bound wave of speed {speed}",
            f"{own / other:.3f} of the run ({own:.1f} s, {other:.0f} s, {errors})",
            "0.1",
            own <= other / 10 and abs(found.summary["speed"] - speed) < _SPEED_ERROR,
        )
