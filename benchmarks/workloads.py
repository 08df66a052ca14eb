"""fempop against the plain DOLFINx script and FiPy, on the same mesh of about 50,000 triangles.

A peer's step is chosen on a coarse mesh, since time errors hardly depend on the mesh. Where its
whole run would be long, a part is timed and scaled up, and the table says so.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

import fempop
from benchmarks.harness import W1, Row, from_file, peer, row, solve
from fempop.papers.lab import SCENARIOS

TIMES = (1, 2, 5, 10)
ERROR = 1e-3


def largest_step(model: str, mesh: Path) -> tuple[int, float]:
    """The fewest steps per unit time that meet the error, and the error that they give."""
    fine, coarse = (
        peer("plain_dolfinx", model, mesh, 1 / n, times=TIMES)[1]["values"] for n in (128, 64)
    )
    tight = fine + (fine - coarse) / 3
    count = max(1, int(0.85 * 64 * (np.abs(coarse - tight).max() / ERROR) ** 0.5))
    while (
        error := np.abs(
            peer("plain_dolfinx", model, mesh, 1 / count, times=TIMES)[1]["values"] - tight
        ).max()
    ) > ERROR:
        count += 1 + count // 16
    return count, error


def plain_seconds(
    model: str, coarse: Path, mesh: Path, count: int, times: tuple
) -> tuple[float, str]:
    iterations = peer("plain_dolfinx", model, coarse, 1 / count, times=times)[1]["iterations"]
    (short, few), (long, more) = (
        peer("plain_dolfinx", model, mesh, 1 / count, times=(n / count,)) for n in (2, 20)
    )
    each = (long.seconds - short.seconds) / (more["iterations"] - few["iterations"])
    seconds = short.seconds + each * (iterations - few["iterations"])
    return seconds, f"{iterations} Newton steps of {each:.2f} s, timed over 20 time steps"


def worst_error(result: fempop.Result, tight: fempop.Result) -> float:
    return max(
        np.abs(result.values(n, t) - tight.values(n, t)).max()
        for n in result.species
        for t in TIMES
    )


def loosest_rtol(scenario: fempop.Scenario, tight: fempop.Result) -> float:
    """Like a peer's step, it is the longest that meets the error."""
    for rtol in (4e-3, 2e-3, 1e-3, 5e-4):
        if worst_error(solve("run", scenario.set({"time.rtol": rtol}))[1], tight) <= ERROR:
            return rtol
    return 1e-4


def w1() -> Iterator[Row]:
    scenario, mesh = from_file(W1, 0.0058, "w1-mesh")
    _, coarse = from_file(W1, 0.025, "coarse-mesh")
    _, tight = solve("run", scenario.set({"time.rtol": 1e-7}), "tight")
    scenario = scenario.set({"time.rtol": (rtol := loosest_rtol(scenario, tight))})
    count, error = largest_step("fitness", coarse)
    before, _ = solve("run", scenario)
    plain, how = plain_seconds("fitness", coarse, mesh, count, TIMES)
    after, result = solve("run", scenario)
    seconds, own_error = (before.seconds + after.seconds) / 2, worst_error(result, tight)
    cells = result.summary["domain"]["cells"]
    yield row(
        f"W1, {cells:,} triangles: fempop, rtol = {rtol:g}",
        f"{seconds:.1f} s, error {own_error:.1e}",
        "error 1e-3",
        own_error <= ERROR,
    )
    yield row(f"W1: plain script, dt = 1/{count}", f"{plain:.0f} s ({how}), error {error:.1e}")
    yield row(
        "W1: speed against the plain script",
        f"{plain / seconds:.0f}×",
        "45×",
        plain >= 45 * seconds,
    )


def fipy() -> Iterator[Row]:
    scenario, mesh = from_file(W1, 0.0058, "w1-mesh")
    _, coarse = from_file(W1, 0.025, "coarse-mesh")
    seconds = solve("run", scenario)[0].seconds
    fine, rough = (peer("fipy_model", coarse, 1 / n, times=TIMES)[1]["values"] for n in (100, 50))
    steps = 10 * 100 * np.abs(fine - rough).max() / ERROR  # it is of order 1
    short, long = (peer("fipy_model", mesh, 1e-3, times=(n * 1e-3,))[0].seconds for n in (2, 22))
    theirs = steps * (long - short) / 20
    how = f"{steps:,.0f} steps by extrapolation, of {(long - short) / 20:.2f} s, timed over 20"
    yield row(
        "W1: speed against FiPy", f"{theirs / seconds:,.0f}× ({how})", "ahead", theirs > seconds
    )


def dumbbell() -> Iterator[Row]:
    original = fempop.Scenario.load(SCENARIOS / "switching_dumbbell.toml")
    scenario, mesh = from_file(original, 0.0097, "dumbbell-mesh")
    _, coarse = from_file(original, 0.04, "coarse-mesh")
    cost, result = min(
        (solve("steady", scenario) for _ in range(3)), key=lambda pair: pair[0].seconds
    )
    cells = result.summary["domain"]["cells"]
    yield row(
        f"Switching to its steady state, {cells:,} triangles: fempop", f"{cost.seconds:.1f} s"
    )

    settled, iterations = (
        peer("plain_dolfinx", "switching", coarse, 0.25, times=("steady",))[1]["values"],
        {},
    )
    for step in (0.5, 1, 1.5, 2, 3):
        try:
            found = peer("plain_dolfinx", "switching", coarse, step, times=("steady",))[1]
        except RuntimeError:  # it rings for ever
            continue
        if np.abs(found["values"] - settled).max() < ERROR:
            iterations[step] = found["iterations"]
    step = min(iterations, key=lambda step: iterations[step])
    plain = peer("plain_dolfinx", "switching", mesh, step, times=("steady",))[0].seconds
    measure = f"Against the plain script, if only its final state must be right (dt = {step})"
    yield row(
        measure, f"{plain / cost.seconds:.1f}× ({plain:.0f} s)", "25×", plain >= 25 * cost.seconds
    )
    count, _ = largest_step("switching", coarse)
    plain, how = plain_seconds("switching", coarse, mesh, count, ("steady",))
    measure = f"The same, if it must also follow the way there to 1e-3 (dt = 1/{count})"
    yield row(
        measure,
        f"{plain / cost.seconds:.0f}× ({plain:.0f} s: {how})",
        "25×",
        plain >= 25 * cost.seconds,
    )
