"""Time against error, each tool on ever finer meshes, against the converged solution at t = 1.

The error is the root mean square over the tool's own nodes, for the worse species. The time is CPU
time. It takes in set-up, but neither imports nor compiling. fempop and plain DOLFINx have the same
freedom: any degree, the same meshes, and whichever setting of the time stepper serves best.
"""

import functools
import time
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

import fempop
import fempop.runtime
from benchmarks.harness import FOLDER, SMOOTH, Row, peer, row
from benchmarks.peers import plain_dolfinx
from benchmarks.reference import converged

GOALS = (1e-3, 1e-4)
DEGREES = (1, 2, 3)
PATIENCE = 8  # seconds: no finer mesh or step is tried after a run this long
LONG_PATIENCE = 60  # for degree 3, so that the closest race is measured and not extrapolated
# From where the error in time swamps the looser goal to where it is far below the tighter one.
RTOLS = (1e-2, 3e-3, 1e-3, 1e-4, 1e-5, 1e-6)
STEP_COUNTS = (3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128)
# A tighter setting that leaves this share of the error shows that the mesh is now the limit.
STALLED = 0.9
SCENARIOS = {
    "fitness": fempop.Scenario(model="fitness_dispersal", initial=SMOOTH),
    "switching": fempop.Scenario(
        model="switching", initial={"u": "exp(-50*((x - 0.3)^2 + (y - 0.3)^2))", "v": 0}
    ),
}
COLOURS = {"fempop": "#0072b2", "plain DOLFINx": "#d55e00", "FiPy": "#cc79a7"}
STYLES = {"degree 1": "o:", "degree 2": "^--", "degree 3": "s-"}


class Run(NamedTuple):
    seconds: float
    points: np.ndarray
    values: np.ndarray


type Tool = Callable[[int], Iterator[Run]]
"""Given a count of nodes along a side, it runs with ever tighter settings in time."""


def scenario(problem: str, degree: int, nodes: int) -> fempop.Scenario:
    domain = {"shape": "square", "mesh_size": 1 / round(nodes / degree**1.5)}
    return SCENARIOS[problem].set(
        {"domain": domain, "time": {"end": 1, "outputs": 1}, "solver.degree": degree}
    )


def ours(problem: str, degree: int, nodes: int) -> Iterator[Run]:
    for rtol in RTOLS:
        started = time.process_time()
        with warnings.catch_warnings():  # the first meshes are too coarse on purpose
            warnings.simplefilter("ignore", fempop.FempopWarning)
            result = fempop.run(
                scenario(problem, degree, nodes).set({"time.rtol": rtol}), progress="none"
            )
        seconds = time.process_time() - started
        yield Run(seconds, result.points, np.array([result[n] for n in result.species]))


def plain(problem: str, degree: int, nodes: int) -> Iterator[Run]:
    """It is handed its mesh, while fempop's time takes in meshing."""
    mesh = fempop.mesh(scenario(problem, degree, nodes), progress="none")
    points, cells = mesh.points, mesh.cells
    for steps in STEP_COUNTS:
        started = time.process_time()
        try:
            places, values, _ = plain_dolfinx.solve(problem, points, cells, 1 / steps, (1,), degree)
        except RuntimeError:  # Newton's method needs a shorter step
            continue
        yield Run(time.process_time() - started, places, values[0])


def theirs(script: str, *arguments: object) -> Iterator[Run]:
    found = peer(script, *arguments, times=(1,))[1]
    yield Run(float(found["seconds"]), found["points"], found["values"][0])


def contestants(problem: str) -> dict[str, Tool]:
    def degrees(name: str, tool: Callable[..., Iterator[Run]]) -> dict[str, Tool]:
        return {f"{name}, degree {d}": functools.partial(tool, problem, d) for d in DEGREES}

    if problem == "switching":
        return degrees("fempop", ours) | {"py-pde": lambda n: theirs("pypde_model", n)}
    return {
        **degrees("fempop", ours),
        **degrees("plain DOLFINx", plain),
        "finite differences with RK45": lambda n: theirs("finite_differences", n),
        "FiPy": lambda n: theirs("fipy_model", n, 4 / n**2),
    }


def front(name: str, tool: Tool, exact: Callable, goal: float = min(GOALS)) -> np.ndarray:
    """The (error, seconds) that no other run of this tool beats in both."""
    if name != "py-pde":  # which keeps nothing between runs
        next(tool(12))  # fills the caches
    points, patience = [], LONG_PATIENCE if name.endswith("degree 3") else PATIENCE
    for nodes in (12, 16, 22, 32, 45, 64, 90, 128, 180, 256):
        before = np.inf
        for seconds, places, values in tool(nodes):
            error = np.sqrt(((values - exact(places)) ** 2).mean(axis=1)).max()
            points.append((error, seconds))
            if error > STALLED * before or error < goal or seconds > patience:
                break
            before = error
        if min(points)[0] < goal or seconds > patience:
            break
    best = [p for p in points if not any(q[0] < p[0] and q[1] < p[1] for q in points)]
    return np.array(sorted(best))


def seconds_to(goal: float, points: np.ndarray) -> tuple[float, bool]:
    """By interpolation; or by extrapolation from the finest runs, and then it says so."""
    errors, seconds = np.log(points).T
    if np.log(goal) >= errors[0]:
        return float(np.exp(np.interp(np.log(goal), errors, seconds))), False
    return float(np.exp(np.polyval(np.polyfit(errors[:3], seconds[:3], 1), np.log(goal)))), True


def figure1() -> Iterator[Row]:
    """The closest part of the race, alone."""
    exact, goal, times = converged("fitness"), max(GOALS), {}
    for name, tool in contestants("fitness").items():
        if "degree" in name:
            times[name] = seconds_to(goal, front(name, tool, exact, goal))
    yield from _rows("Figure 1", goal, times, target=6)


def race() -> Iterator[Row]:
    titles = {"fitness": "Figure 1", "switching": "Switching on the square"}
    results = {}
    for problem, title in titles.items():
        exact = converged(problem)
        fronts = {name: front(name, tool, exact) for name, tool in contestants(problem).items()}
        results[title] = fronts
        for goal in GOALS:
            yield from _rows(title, goal, {n: seconds_to(goal, p) for n, p in fronts.items()})
    _draw(results)


def _draw(results: dict[str, dict[str, np.ndarray]]) -> None:
    figure = Figure(figsize=(6.5 * len(results), 5.6), layout="constrained")
    for ax, (title, fronts) in zip(
        figure.subplots(1, len(results), squeeze=False)[0], results.items(), strict=True
    ):
        for name, points in fronts.items():
            tool, _, degree = name.partition(", ")
            style, colour = STYLES.get(degree, "D-"), COLOURS.get(tool, "#009e73")
            ax.loglog(points[:, 1], points[:, 0], style, color=colour, markersize=4, label=name)
        for goal in GOALS:
            ax.axhline(goal, color="#bbbbbb", linewidth=0.7, zorder=0)
        ax.set(xlabel="CPU seconds", ylabel="root-mean-square error at t = 1", title=title)
        ax.legend(
            frameon=False, fontsize=9, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.14)
        )
    figure.savefig(FOLDER / "error_against_time.png", dpi=130)


def _rows(
    title: str, goal: float, times: dict[str, tuple[float, bool]], target: float = 1
) -> Iterator[Row]:
    """Each tool is judged at its best degree."""

    def text(name: str) -> str:
        return f"{times[name][0]:.3g} s" + " (extrapolated)" * times[name][1]

    best: dict[str, str] = {}
    for name in sorted(times, key=times.__getitem__):
        best.setdefault(name.partition(", ")[0], name)
    own = best.pop("fempop")
    linear = f"; degree 1: {text('fempop, degree 1')}" * (own != "fempop, degree 1")
    yield row(f"{title}, to an error of {goal:.0e}: {own}", text(own) + linear)
    for name in best.values():
        ratio = times[name][0] / times[own][0]
        yield row(
            f"… against {name}", f"{ratio:.3g}× ({text(name)})", f"{target:g}×", ratio >= target
        )
