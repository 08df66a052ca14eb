"""Time against error, each tool on ever finer meshes, against the converged solution at t = 1.

The error is the root mean square over the tool's own nodes, for the worse species. The time takes
in meshing and set-up, but neither imports nor compiling.
"""

import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import fempop
from benchmarks.harness import FOLDER, SMOOTH, Row, from_file, peer, row, timed
from benchmarks.reference import converged

GOALS = (1e-3, 1e-4)
PATIENCE = 8  # seconds: no finer mesh is tried after a run this long
SCENARIOS = {
    "fitness": fempop.Scenario(model="fitness_dispersal", initial=SMOOTH),
    "switching": fempop.Scenario(
        model="switching", initial={"u": "exp(-50*((x - 0.3)^2 + (y - 0.3)^2))", "v": 0}
    ),
}

type Runs = list[tuple[float, np.ndarray, np.ndarray]]


def scenario(problem: str, cells: int) -> fempop.Scenario:
    domain = {"shape": "square", "mesh_size": 1 / cells}
    return SCENARIOS[problem].set({"domain": domain, "time": {"end": 1, "outputs": 1}})


def ours(problem: str, degree: int, cells: int) -> Runs:
    runs = []
    for rtol in (1e-4, 1e-5)[: 1 + (degree > 1 or problem == "switching")]:
        started = time.perf_counter()
        result = fempop.run(
            scenario(problem, cells).set({"solver.degree": degree, "time.rtol": rtol}),
            progress="none",
        )
        runs.append(
            (
                time.perf_counter() - started,
                result.points,
                np.array([result[n] for n in result.species]),
            )
        )
    return runs


def theirs(script: str, *arguments: object) -> Runs:
    found = peer(script, *arguments, times=(1,))[1]
    return [
        (seconds, found["points"], values)
        for seconds, values in zip(np.ravel(found["seconds"]), found["values"], strict=True)
    ]


def plain(cells: int) -> Runs:
    _, mesh = from_file(scenario("fitness", cells), 1 / cells, "coarse-mesh")
    imports = timed("-c", "import mpi4py.MPI, dolfinx.fem.petsc").seconds
    runs = [
        peer("plain_dolfinx", "fitness", mesh, 1 / steps, times=(1,))
        for steps in (cells // 2, cells)
    ]
    return [
        (max(cost.seconds - imports, 0.05), found["points"], found["values"][0])
        for cost, found in runs
    ]


def contestants(problem: str) -> dict[str, Callable[[int], Runs]]:
    tools: dict[str, Callable[..., Runs]] = {
        f"fempop, degree {degree}": lambda n, degree=degree: ours(
            problem, degree, round(n / degree**1.5)
        )
        for degree in (1, 2, 3)
    }
    if problem == "switching":
        return tools | {"py-pde": lambda n: theirs("pypde_model", n)}
    return tools | {
        "finite differences, RK45": lambda n: theirs("finite_differences", n),
        "plain DOLFINx": plain,
        "FiPy": lambda n: theirs("fipy_model", n, 4 / n**2),
    }


def front(name: str, tool: Callable[[int], Runs], exact: Callable) -> np.ndarray:
    """The (error, seconds) that no other run of this tool beats in both."""
    if name != "py-pde":  # which keeps nothing between runs
        tool(12)  # fills the caches
    points = []
    for cells in (12, 16, 22, 32, 45, 64, 90, 128, 180, 256):
        runs = tool(cells)
        points += [
            (np.sqrt(((values - exact(places)) ** 2).mean(axis=1)).max(), seconds)
            for seconds, places, values in runs
        ]
        if min(points)[0] < min(GOALS) or max(run[0] for run in runs) > PATIENCE:
            break
    best = [p for p in points if not any(q[0] < p[0] and q[1] < p[1] for q in points)]
    return np.array(sorted(best))


def seconds_to(goal: float, points: np.ndarray) -> tuple[float, bool]:
    """By interpolation; or by extrapolation from the finest runs, and then it says so."""
    errors, seconds = np.log(points).T
    if np.log(goal) >= errors[0]:
        return float(np.exp(np.interp(np.log(goal), errors, seconds))), False
    return float(np.exp(np.polyval(np.polyfit(errors[:3], seconds[:3], 1), np.log(goal)))), True


def race() -> Iterator[Row]:
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    titles = {"fitness": "Figure 1", "switching": "Switching on the square"}
    for ax, (problem, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        exact = converged(problem)
        fronts = {name: front(name, tool, exact) for name, tool in contestants(problem).items()}
        for name, points in fronts.items():
            ax.loglog(
                points[:, 1],
                points[:, 0],
                "o-" if "fempop" in name else "s--",
                markersize=4,
                label=name,
            )
        for goal in GOALS:
            ax.axhline(goal, color="#bbbbbb", linewidth=0.7, zorder=0)
            yield from _rows(
                title, goal, {name: seconds_to(goal, points) for name, points in fronts.items()}
            )
        ax.set(xlabel="seconds", ylabel="root-mean-square error at t = 1", title=title)
        ax.legend(frameon=False, fontsize=9)
    figure.savefig(FOLDER / "error_against_time.png", dpi=130)


def _rows(title: str, goal: float, times: dict[str, Any]) -> Iterator[Row]:
    def text(name: str) -> str:
        return f"{times[name][0]:.3g} s" + " (extrapolated)" * times[name][1]

    best = min((name for name in times if "fempop" in name), key=lambda name: times[name][0])
    yield row(
        f"{title}, to an error of {goal:.0e}: {best}",
        text(best) + f"; degree 1: {text('fempop, degree 1')}" * (best != "fempop, degree 1"),
    )
    for name in (name for name in times if "fempop" not in name):
        ratio = times[name][0] / times[best][0]
        yield row(f"… against {name}", f"{ratio:.3g}× ({text(name)})", "ahead", ratio > 1)
