"""The `[time]` and `[solver]` tables."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fempop.scenario.limits import Limits
from fempop.scenario.table import Table, is_list

_TIME_KEYS = (
    "end",
    "every",
    "outputs",
    "rtol",
    "atol",
    "max_step",
    "period",
    "until_steady",
    "checkpoint",
    "extinction",
)
RTOL = 1e-4
_BEST_ACCURACY = 1e-8
"""An estimate of a smaller error would be round-off."""
_WORST_ACCURACY = 0.2
"""An estimate of a greater error would mean nothing."""


@dataclass(frozen=True)
class Settings:
    """How the equations are discretised and solved."""

    rtol: float = RTOL
    atol: float | None = None
    max_step: float = math.inf
    degree: int = 1
    preconditioner: str = "auto"
    max_steps: int | None = None
    petsc: Mapping[str, Any] = field(default_factory=dict)
    accuracy: float | None = None


@dataclass(frozen=True)
class Schedule:
    """When a run writes, and when it stops."""

    outputs: tuple[float, ...]
    """Increasing from 0 to the end time."""
    until_steady: bool
    checkpoint: float
    """Seconds of wall-clock time between checkpoints."""


def rounded_time(t: float) -> float:
    """So that 3 × 0.1 is 0.3 for frames, events, periods and observations alike."""
    return float(f"{t:.14g}")


def read_settings(scenario: Table) -> Settings:
    time, solver = scenario.table("time"), scenario.table("solver")
    time.allow(_TIME_KEYS)
    solver.allow(["accuracy", "degree", "preconditioner", "max_steps", "petsc"])
    if (degree := solver.integer("degree", 1, least=1)) > 3:
        raise solver.error("degree", f"must be 1, 2 or 3, but is {degree}.")
    accuracy = solver.number("accuracy", None, least=_BEST_ACCURACY)
    if accuracy is not None and accuracy > _WORST_ACCURACY:
        cure = f"It is a share, such as 0.01 for 1%, and at most {_WORST_ACCURACY}."
        raise solver.error("accuracy", f"is {accuracy:g}. {cure}")
    petsc = solver.table("petsc")
    options = {key.lstrip("-"): key for key in petsc}

    def source(table: Table, key: str, option: str) -> tuple[Table, str]:
        """A PETSc option stands in for our own key, unless that is given too."""
        return (
            (petsc, options.pop(option)) if option in options and key not in table else (table, key)
        )

    table, key = source(time, "rtol", "ts_rtol")
    if (rtol := table.number(key, RTOL, least=1e-13)) > 0.1:
        raise table.error(key, f"must be at most 0.1, but is {rtol:g}.")
    atol = Table.number(*source(time, "atol", "ts_atol"), None, least=0)
    max_steps = Table.integer(*source(solver, "max_steps", "ts_max_steps"), None, least=1)
    for key in petsc:
        if not isinstance(petsc.get(key), str | int | float | None):
            raise petsc.error(key, "expected text, a number, true or false.")
    return Settings(
        rtol=rtol,
        atol=atol,
        max_step=time.number("max_step", math.inf, above=0),
        degree=degree,
        preconditioner=solver.text(
            "preconditioner", "auto", ("auto", "coupled", "split", "multigrid")
        ),
        max_steps=max_steps,
        accuracy=accuracy,
        petsc={name: petsc.get(key) for name, key in options.items()},
    )


def read_schedule(time: Table, limits: Limits, default_count: int) -> Schedule:
    end = time.number("end", above=0)
    listed = is_list(time.get("outputs", None))
    times = time.numbers("outputs") if listed else []
    if any(not 0 <= t <= end for t in times):
        raise time.error("outputs", f"every time must lie between 0 and the end, {end:g}.")
    if "every" in time and "outputs" in time and not listed:
        raise time.error("outputs", "give either `every` or a count of `outputs`, not both.")
    key = "every" if "every" in time else "outputs"
    if "every" in time:
        every = time.number("every", above=0)
    else:
        every = end if listed else end / time.integer("outputs", default_count, least=1)
    if (count := end / every + len(times)) > limits.outputs * (1 + 1e-9):
        raise time.error(
            key,
            f"asks for {count:.3g} output times, over the limit of {limits.outputs:,}. "
            "Ask for fewer, or raise limits.outputs.",
        )
    # Rounding makes 3 × 0.1 the 0.3 that the user will look for.
    times += [rounded_time(n * every) for n in range(1, math.ceil(end / every))]
    inner = np.unique([t for t in times if 0 < t < end * (1 - 1e-12)])
    inner = inner[np.diff(inner, prepend=0) > 1e-12 * inner]
    return Schedule(
        outputs=(0.0, *map(float, inner), end),
        until_steady=time.flag("until_steady", False),
        checkpoint=time.number("checkpoint", 300.0, least=0),
    )
