"""The front that initial data lead to, on an endless line, by Newton's method in its own frame."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fempop.analysis.branches.corrector import Corrector, Point
from fempop.analysis.branches.relaxation import relaxed
from fempop.analysis.stability.analyser import Analyser
from fempop.analysis.uniform.dispersion import Dispersion
from fempop.analysis.uniform.kinetics import Kinetics
from fempop.analysis.uniform.pulsed import PulsedKinetics
from fempop.analysis.waves.front_run import FrontRun
from fempop.analysis.waves.spreading import Spread, rest_state, uniform_spread
from fempop.analysis.waves.window import Profile, Window, along_line
from fempop.arrays import Floats, Owned
from fempop.discretisation.discrete import DiscreteProblem
from fempop.discretisation.system.seeding import Seeding
from fempop.errors import NoWave, SolverError
from fempop.solvers.options import Options
from fempop.solvers.stepping.observer import Observer

_EMPTY = 1e-3
"""At an end of the initial data, a density below this share of its greatest is none."""
_LENGTHS, _TAIL, _PER_LENGTH, _PER_TAIL = 30, 50, 4, 8
"""The window starts at so many of the model's lengths each way, or e-foldings of a growing tail
ahead. There are so many cells in the shortest length, and in an e-folding."""
_STEEP, _MOST_HALVINGS = 0.15, 3
"""While a run's front falls by this share across one cell, its cells are halved."""
_ROUGHLY_LEVEL, LEVEL, _MOST_DOUBLINGS = 1e-2, 1e-5, 5
"""An end of the window is doubled until it is so level: for the run, and for Newton's method."""
MOST_CELLS = 60_000
_FIRST_TIME, _MOST_STEPS = 8, 30_000
"""The run doubles in length, from so many times of the kinetics."""
_ROUGH_RTOL, _MEASURING_RTOL = 1e-3, 1e-5
_NEAR = 0.1
"""The solution may differ from the run's profile by this share of each species' size."""
_STEADY_PACE, _PULLED_LAG, _TRIES = 2e-4, 0.02, 4
"""A measured speed has settled if doubling the run changes it by less than the first share; or if
it lags the linear speed by less than the second, and nears it as 1/t. A front that might have a
fixed shape is first given so many tries."""
MEASURED = 3e-3
"""A measured speed within this share of the linear speed cannot be told from it."""


class Front(NamedTuple):
    problem: DiscreteProblem
    x: Owned
    profile: Profile
    speed: float
    """Toward the land ahead. In a window of finite length, a pulled front lags the linear speed."""
    is_rigid: bool
    """Otherwise its shape keeps changing, and its speed was measured in a run."""


class FrontSolver:
    def __init__(
        self,
        base: DiscreteProblem,
        options: Options,
        kinetics: Kinetics | PulsedKinetics,
        relation_at: Callable[[Floats, float], Dispersion],
        room: float,
    ) -> None:
        """`room` lengthens the window."""
        self._room = room
        self._base, self._options, self._kinetics = base, options, kinetics
        self.relation_at = relation_at
        line = along_line(base, base.initial_state())
        peaks = np.abs(line.values).max(axis=1)
        ends = line.values[:, [0, -1]].T.copy()
        is_empty = (np.abs(ends) < _EMPTY * peaks) | (peaks == 0)
        if not np.any(np.ptp(line.values, axis=1) > _EMPTY * peaks):
            raise NoWave(
                "no wave: the initial data are the same everywhere. Start a front, as with "
                'u = "x < 20"; or name an invader, to get its linear speed alone.'
            )
        self.side = 1 if is_empty[1].sum() >= is_empty[0].sum() else -1
        self.initial = Profile(
            (self.side * line.places)[:: self.side], line.values[:, :: self.side]
        )
        end = int(self.side > 0)
        self.ahead = rest_state(kinetics, np.where(is_empty[end], 0, ends[end]))
        self.absent = np.flatnonzero((self.ahead == 0) & ~kinetics.is_signed).tolist()
        self.invaders = [row for row in self.absent if row in _arising(base, peaks > 0)]
        self._relation = relation = relation_at(self.ahead, 0.0)
        self.spreads = uniform_spread(base, relation, self.invaders)
        self.linear: Spread | None = self.spreads.get("right" if self.side > 0 else "left")
        relations = [relation, *(relation_at(u, 0.0) for u in (peaks / 2, peaks))]
        self.rate = max(each.typical_rate for each in relations)
        self._lengths = [length for each in relations for length in each.lengths()]
        if not self._lengths:
            raise NoWave("no wave: nothing spreads. Give a species a diffusion, or a kernel.")
        self.pace = min(self._lengths) * self.rate
        """A speed that is typical of the model."""

    @property
    def _has_tail(self) -> bool:
        return self.linear is not None and math.isfinite(self.linear.steepness)

    def speed_of_initial_tail(self) -> float:
        """That at which the invaders' far tail would carry a front, if it went on for ever."""
        tail, places = self.initial.values[self.invaders].sum(axis=0), self.initial.places
        if self.linear is None or tail[-1] <= 0:
            return -math.inf
        near = max(np.flatnonzero(tail > _NEAR * tail.max())[-1], round(len(tail) * (1 - _NEAR)))
        near = min(near, len(tail) - 2)
        steepness = math.log(tail[near] / tail[-1]) / (places[-1] - places[near])
        if not 0 < steepness < self.linear.steepness:
            return math.inf if steepness <= 0 else -math.inf
        k = np.array([1j * self.side * steepness])
        return self._relation.eigenvalues(k, among=self.invaders).real.max() / steepness

    def _first_profile(self) -> Profile:
        initial, behind = self.initial, self._room * _LENGTHS * max(self._lengths)
        size, ahead = min(self._lengths) / _PER_LENGTH, behind
        if self.linear is not None and self._has_tail:
            tail = 1 / self.linear.steepness
            size, ahead = min(size, tail / _PER_TAIL), max(behind, _TAIL * tail)
        size = max(size, (behind + ahead) / MOST_CELLS * 2**_MOST_HALVINGS)
        values = initial.values.copy()
        values[self.absent] *= values[self.absent] > _EMPTY * values[self.absent].max(
            axis=1, keepdims=True
        )
        marks = np.ptp(values, axis=1) > 0
        position = initial._replace(values=values).position(marks)
        return Profile(initial.places - position, values).regridded(behind, ahead, size)

    def find(self, observers: Sequence[Observer], measures: bool = False) -> Front:
        """If it `measures`, it makes no attempt by Newton's method."""
        self._run = run = FrontRun(
            self._base, self._options, self.side, self._first_profile(), self.absent
        )
        self._observers, first, speeds = observers, run.profile, list[float]()
        period = self._kinetics.period if isinstance(self._kinetics, PulsedKinetics) else None
        end = _FIRST_TIME / self.rate if period is None else period * _FIRST_TIME
        measures |= period is not None
        while run.steps < (self._base.settings.max_steps or _MOST_STEPS):
            is_measuring = measures or len(speeds) >= _TRIES
            speeds.append(
                run.advance(end, _MEASURING_RTOL if is_measuring else _ROUGH_RTOL, observers)
            )
            if not measures and (front := self._fitted(run.profile, is_checked=True)):
                return front
            if len(speeds) > (2 if measures else _TRIES + 1) and self._has_settled(*speeds[-2:]):
                return self._measured(speeds[-1])
            run.profile, end = self._adjusted(run.profile, first), 2 * end
        raise SolverError(
            f"no wave by t = {run.t:.6g}: the front's speed still changes, from "
            f"{speeds[-2]:.4g} to "
            f"{speeds[-1]:.4g}. See what happens with `fempop run`, or raise solver.max_steps."
        )

    def _has_settled(self, earlier: float, later: float) -> bool:
        scale = max(abs(later), _NEAR * self.pace)
        if self.linear is not None and later < self.linear.speed:
            scale = max(abs(self.linear.speed), scale)
            lag, beyond = (self.linear.speed - c for c in (later, 2 * later - earlier))
            return lag < _PULLED_LAG * scale and abs(beyond) < MEASURED * scale
        return abs(later - earlier) < _STEADY_PACE * scale

    def _measured(self, speed: float) -> Front:
        run = self._run
        return Front(
            run.window.problem, run.window.state(run.profile, run.t), run.profile, speed, False
        )

    @property
    def _units(self) -> Floats:
        return np.where(self._run.units > 0, self._run.units, 1)

    def _adjusted(self, profile: Profile, first: Profile) -> Profile:
        back, front = profile.unevenness(self._units)
        most, size = 2 ** (_MOST_DOUBLINGS - 2), profile.size
        behind = profile.behind * (
            1 + (back > _ROUGHLY_LEVEL and profile.behind < most * first.behind * (1 - _NEAR))
        )
        ahead = profile.ahead * (
            1 + (front > LEVEL and profile.ahead < most * first.ahead * (1 - _NEAR))
        )
        is_steep = np.max(np.abs(np.diff(profile.values)).max(axis=1) / self._units) > _STEEP
        if is_steep and size > first.size / 2**_MOST_HALVINGS * (1 + _NEAR):
            size /= 2
        return profile.regridded(behind, ahead, size)

    def _held(self) -> dict[str, float]:
        """What flows in from ahead must be given, unless the kinetics alone decide it."""
        assert isinstance(self._kinetics, Kinetics)
        slopes = self._kinetics.jacobian(self.ahead)
        residents = [row for row in range(len(slopes)) if row not in self.absent]
        rates = np.linalg.eigvals(slopes[np.ix_(residents, residents)]).real
        rows = self.absent + (residents if np.any(rates > -LEVEL * self.rate) else [])
        return {self._kinetics.names[row]: float(self.ahead[row]) for row in rows}

    def _solved(self, profile: Profile) -> Front | None:
        window = Window(self._base, self.side, profile.places, self._held())
        x = window.state(profile)
        with contextlib.closing(Analyser(window.problem, self._options)) as analyser:
            corrector = Corrector(analyser, x)
            corrector.units[: len(self._units), 0] = self._units
            rested = relaxed(corrector, x, 1 / self.rate, keeps_tails=self._has_tail)
            point = None if rested is None else corrector.correct(Point(rested, 0.0))
            if point is None or corrector.is_negative(point.x) or not corrector.slides(point.x):
                return None
        speed = self.side * float(window.problem.equations.velocity[0])
        return Front(window.problem, point.x, window.profile(point.x), speed, True)

    def _fitted(self, profile: Profile, is_checked: bool = False) -> Front | None:
        """The solution in a window that is long enough. If it `is_checked`, it must be near."""
        for _ in range(_MOST_DOUBLINGS + 1):
            if len(profile.places) > MOST_CELLS or (front := self._solved(profile)) is None:
                return None
            gap = np.abs(front.profile.values - profile.values).max(axis=1) / self._units
            if is_checked and gap.max() > _NEAR:
                return None
            back, ahead = (each > LEVEL for each in front.profile.unevenness(self._units))
            if not back and not ahead:
                return front
            lengths = profile.behind * (1 + back), profile.ahead * (1 + ahead)
            profile, is_checked = front.profile.regridded(*lengths, profile.size), False
        return None

    def finer(self, front: Front) -> Front | None:
        """The same front, with cells of half the size."""
        old, run = front.profile, self._run
        profile = old.regridded(old.behind, old.ahead, old.size / 2)
        if front.is_rigid:
            return self._solved(profile)
        run.profile, kinetics = profile, self._kinetics
        unit = kinetics.period if isinstance(kinetics, PulsedKinetics) else 1 / self.rate
        span = unit * math.ceil(_NEAR * run.t / unit)
        speeds = [run.advance(run.t + span * n, _MEASURING_RTOL, self._observers) for n in (1, 2)]
        return self._measured(speeds[-1])


def _arising(problem: DiscreteProblem, is_present: np.ndarray) -> Sequence[int]:
    """The species that are there at the start, and those that they give rise to."""
    count = len(is_present)
    reaches = Seeding(problem.equations).reaches[:count, :count]
    return np.flatnonzero(is_present | reaches[:, is_present].any(axis=1)).tolist()
