"""Waves as a parameter changes: along a branch, and where their speed changes sign."""

import numpy as np

from fempop.analysis.stability.root import cross
from fempop.analysis.uniform.dispersion import Dispersion
from fempop.analysis.waves.invasion import unstable_residents
from fempop.analysis.waves.spreading import uniform_spread
from fempop.analysis.waves.window import along_line
from fempop.arrays import Owned
from fempop.discretisation.discrete import DiscreteProblem
from fempop.errors import NoChange, SolverError
from fempop.studies.common.progress import Progress
from fempop.studies.common.session import Session
from fempop.studies.waves.request import Wave, check_wave
from fempop.studies.waves.search import WaveSearch

_UNEVEN = 1e-3
"""A window is too short for a front that changes by this share near one of its ends."""
_TOLERANCE = 1e-6
"""A reversal is found to this share of the bracket. Each trial has its own mesh, so a finer one
would gain nothing."""
_SLACK = 5e-3
"""It is no jump if moving the parameter by this share would undo the speed that is left."""


class WaveBranch:
    """Gives a branch of waves its start and its speeds. A front keeps the window that it starts
    in."""

    def __init__(self, session: Session, problem: DiscreteProblem) -> None:
        self._session, self._short = session, list[dict[str, float]]()
        self._wave = wave = WaveSearch(session, problem, for_branch=True).find(None)
        if wave.kind not in ("front", "pattern") or wave.x is None:
            raise SolverError(
                f"the initial data lead to a {wave.kind}, and a branch must start from a wave of "
                "fixed shape. Start from a value at which there is one."
            )
        self.start = (wave.problem, wave.x)
        for text in wave.warnings:
            session.warn(text)

    def columns(self, x: Owned) -> dict[str, float]:
        wave, equations = self._wave, self._wave.problem.equations
        speed, constants = float(equations.velocity[0]), equations.environment.constants
        if (invasion := wave.invasion) is None:
            return {"speed": speed}
        line = along_line(wave.problem, x)
        line = line._replace(places=line.places - line.places.mean())
        sizes = np.abs(line.values).max(axis=1)
        if max(line.unevenness(np.where(sizes > 0, sizes, 1))) > _UNEVEN:
            self._short.append(dict(constants))
        ahead = line.values[:, -1 if invasion.side > 0 else 0]
        relation = Dispersion(wave.problem.model, constants, ahead)
        unstable = unstable_residents(relation, len(ahead), invasion.absent)
        spreads = uniform_spread(wave.problem, relation, invasion.invaders, unstable)
        if not spreads:
            return {"speed": speed}
        linear = spreads["right" if invasion.side > 0 else "left"].speed
        return {
            "speed": invasion.side * max(invasion.side * speed, linear),
            "linear_speed": invasion.side * linear,
        }

    def warn(self, name: str) -> None:
        if values := [constants[name] for constants in self._short]:
            self._session.warn(
                f"From {name} = {min(values):.6g} to {max(values):.6g}, the front is too wide for "
                "the window that it started in, so its speed is in doubt. Start the branch there."
            )


def wave_threshold(
    session: Session, key: str, ends: tuple[float, float], invader: str | None, bar: Progress
) -> tuple[float, str, str, dict[float, float]]:
    """Where a wave reverses, or an invader stops spreading both ways; what holds below and above;
    and the speeds that were tried."""
    waves: dict[float, Wave] = {}
    speeds: dict[float, float] = {}

    def speed(value: float) -> float:
        if value not in speeds:
            problem = session.problem.changed({key: value})
            check_wave(problem, invader)
            search = WaveSearch(session, problem)
            waves[value] = wave = search.find(None) if invader is None else search.linear(invader)
            if invader is not None and not wave.spreads:
                raise SolverError(
                    f"at {key} = {value:.6g}, {invader} cannot grow when rare, so it has no speed. "
                    "Narrow the bracket; or find where it can grow with `--at steady`."
                )
            slowest = min((each.speed for each in wave.spreads.values()), default=0.0)
            speeds[value] = slowest if wave.speed is None else wave.speed
            bar.update(len(speeds), f"{key} = {value:.6g}")
        return speeds[value]

    def word(value: float) -> str:
        if invader is not None:
            return f"{invader} spreads {'both ways' if speed(value) > 0 else 'downstream only'}"
        return f"the wave moves {'right' if speed(value) > 0 else 'left'}"

    low, high = sorted(ends)
    if speed(low) * speed(high) > 0 or speed(low) == speed(high):
        facts = "; ".join(f"at {v:g}, {word(v)} (speed {speed(v):.4g})" for v in ends)
        raise NoChange(
            f"between: nothing changes: {facts}. Choose a bracket with one change in it."
        )
    crossing = cross(speed, ends, _TOLERANCE * (high - low), _SLACK)
    session.begin()
    for text in waves[crossing.value].warnings:
        session.warn(text)
    if not crossing.is_root:
        session.warn(
            f"The speed jumps from {crossing.below:.4g} to {crossing.above:.4g} at {key} = "
            f"{crossing.value:.6g}, so the initial data lead to another wave there."
        )
    return crossing.value, word(low), word(high), speeds
