"""Runs and times whole processes."""

import os
import re
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import fempop
from fempop.scenario.scenario import specification_of

FOLDER = Path("results/benchmarks").absolute()
PEERS = Path(__file__).parent / "peers"
SMOOTH = {"u1": "(sin(x) + 1)*(sin(y) + 1)/4", "u2": "(cos(2*x) + 1)*(cos(2*y) + 1)/4"}
W1 = fempop.Scenario(
    model="fitness_dispersal",
    domain={"shape": "holed_square", "mesh_size": 0.0058},
    initial=SMOOTH,
    time={"end": 10, "outputs": [1, 2, 5]},
)

type Row = tuple[str, str, str, str]


class Cost(NamedTuple):
    seconds: float
    gigabytes: float
    """The peak memory of the largest process."""


def row(measure: str, result: str, target: str = "", met: object = None) -> Row:
    return measure, result, target, "" if met is None else "met" if met else "**missed**"


def machine() -> str:
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return f"Measured on {os.cpu_count()} cores of {name[1] if name else 'an unknown processor'}."


def timed(*arguments: object, ranks: int = 1, python: str = sys.executable) -> Cost:
    """Run Python with these arguments, in the benchmarks' folder."""
    launcher = (
        [str(Path(sys.executable).with_name("mpirun")), "-n", str(ranks)] if ranks > 1 else []
    )
    with open(FOLDER / "last.log", "w") as log:
        started = time.perf_counter()
        command = [*launcher, python, *map(str, arguments)]
        process = subprocess.Popen(
            command, cwd=FOLDER, stdin=subprocess.DEVNULL, stdout=log, stderr=log
        )
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{command} failed:\n{(FOLDER / 'last.log').read_text()[-2000:]}")
    return Cost(time.perf_counter() - started, usage.ru_maxrss / 2**20)


def solve(
    command: str, scenario: fempop.Scenario, name: str = "last", ranks: int = 1
) -> tuple[Cost, Any]:
    """The whole command, as a user would type it."""
    (FOLDER / "scenario.toml").write_text(scenario.to_toml())
    cost = timed(
        "-m",
        "fempop",
        command,
        "scenario.toml",
        "-o",
        name,
        "--overwrite",
        "--no-plots",
        ranks=ranks,
    )
    return cost, fempop.load(FOLDER / name)


def from_file(scenario: fempop.Scenario, size: float, name: str) -> tuple[fempop.Scenario, Path]:
    """The scenario on a mesh file of this size, and the same mesh as arrays for the peers."""
    _, mesh = solve("mesh", scenario.set({"domain.mesh_size": size}), name)
    np.savez(mesh.directory / "arrays.npz", points=mesh.points, cells=mesh.cells)
    tables = {
        **specification_of(scenario).data,
        "domain": {"file": str(mesh.directory / "exported.msh")},
    }
    return fempop.Scenario(**tables), mesh.directory / "arrays.npz"


def peer(script: str, *arguments: object, times: tuple) -> tuple[Cost, dict[str, np.ndarray]]:
    python = sys.executable if script == "plain_dolfinx" else f"{sys.prefix}/peers/bin/python"
    cost = timed(PEERS / f"{script}.py", *arguments, "peer.npz", *times, python=python)
    with np.load(FOLDER / "peer.npz") as data:
        return cost, dict(data)
