"""The front that initial data lead to, on an endless line, by Newton's method in its own frame."""

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fempop.analysis.branches.corrector import Corrector, Point
from fempop.analysis.branches.relaxation import relaxed
from fempop.analysis.stability.analyser import Analyser
from fempop.analysis.uniform.kinetics import Kinetics
from fempop.analysis.uniform.pulsed import PulsedKinetics
from fempop.analysis.waves.edge import Edge
from fempop.analysis.waves.front_run import FrontRun
from fempop.analysis.waves.invasion import Invasion
from fempop.analysis.waves.window import Profile, Window
from fempop.arrays import Floats, Owned
from fempop.discretisation.discrete import DiscreteProblem
from fempop.errors import SolverError
from fempop.solvers.options import Options
from fempop.solvers.stepping.observer import Observer

_LENGTHS = 30
"""The window starts at so many of the model's lengths each way."""
_DEPTH = 50
"""It reaches so many e-foldings into a growing tail, which hides a push of less than 2e-4."""
_GREATEST_DEPTH = 200
"""A finer accuracy takes it further, up to the depth to which a kernel keeps a tail."""
_RESIDENT_DEPTH = 20
"""Deeper than this, a departure from a state other than zero would be lost in round-off."""
_RESIDENT_STRETCH = 1.2
"""So such a window is lengthened ahead by only this factor at a time."""
_PER_LENGTH = 4
"""Its first cells are so many to the model's shortest length."""
_PER_FOLDING = 8
"""They are at least so many to an e-folding of a tail, which sets the speed."""
_STEEP = 0.15
"""While a run's front falls by this share across one cell, its cells are halved."""
_MOST_HALVINGS = 3
"""A front that is still steep after so many is sharp."""
_ROUGHLY_LEVEL = 1e-2
"""The end behind a run is doubled until it is so level."""
_LEVEL = 1e-5
"""The same for the end ahead, and for both in Newton's method."""
_MOST_DOUBLINGS = 5
"""An end that is still uneven after so many has a wake."""
MOST_CELLS = 60_000
"""Unless an accuracy is asked for, since more take minutes."""
_FIRST_TIME = 8
"""The run doubles in length, from so many times of the kinetics."""
_MOST_STEPS = 30_000
"""A front that has not settled by then is taken never to."""
_ROUGH_RTOL = 1e-3
"""For a run that only gives Newton's method its guess."""
_MEASURING_RTOL = 1e-5
"""For a run whose speed is the answer."""
_NEAR = 0.1
"""The solution may differ from the run's profile by this share of each species' size."""
_STEADY_PACE = 2e-4
"""A measured speed has settled if doubling the run changes it by less than this share."""
_OF_ACCURACY = 0.2
"""Or by this share of the accuracy, if that is less."""
_TRIES = 4
"""A front that might have a fixed shape is given so many tries before its speed is measured."""


class Front(NamedTuple):
    problem: DiscreteProblem
    x: Owned
    profile: Profile
    speed: float
    """Toward the land ahead. In a window of finite length, a pulled front lags the linear speed."""
    age: float = math.inf
    """If its shape keeps changing, the length of the run in which its speed was measured."""
    rise: float = 0.0
    """What doubling that run last added to the speed."""

    @property
    def is_rigid(self) -> bool:
        return math.isinf(self.age)


class FrontSolver:
    def __init__(
        self, base: DiscreteProblem, options: Options, invasion: Invasion, room: float
    ) -> None:
        """`room` lengthens the window."""
        self._base, self._options, self._invasion, self._room = base, options, invasion, room
        linear = invasion.linear
        self._tail = 0.0 if linear is None else 1 / linear.steepness
        """The length of an e-folding of the tail ahead, if there is one that grows."""
        self._stretch = _RESIDENT_STRETCH if invasion.unstable and self._tail else 2

    def _first_profile(self) -> Profile:
        lengths, tail, asked = self._invasion.lengths, self._tail, self._base.settings.accuracy
        behind, size = self._room * _LENGTHS * max(lengths), min(lengths) / _PER_LENGTH
        depth = float(np.clip((asked or 1) ** -0.5, _DEPTH, _GREATEST_DEPTH))
        ahead = _RESIDENT_DEPTH * tail if self._stretch < 2 else max(behind, depth * tail)
        size = min(size, tail / _PER_FOLDING or size)
        size = max(size, (behind + ahead) / MOST_CELLS * 2**_MOST_HALVINGS)
        start = self._invasion.start()
        return start.averaged(start.regridded(behind, ahead, size).places)

    def find(self, observers: Sequence[Observer], measures: bool = False) -> Front:
        """If it `measures`, it makes no attempt by Newton's method."""
        self._run = run = FrontRun(self._base, self._options, self._invasion, self._first_profile())
        self._observers, first, speeds = observers, run.profile, list[float]()
        end = _FIRST_TIME * self._time_unit
        measures |= isinstance(self._invasion.kinetics, PulsedKinetics)
        while run.steps < (self._base.settings.max_steps or _MOST_STEPS):
            is_measuring = measures or len(speeds) >= _TRIES
            speeds.append(
                run.advance(end, _MEASURING_RTOL if is_measuring else _ROUGH_RTOL, observers)
            )
            if not measures and (front := self._fitted(run.profile, is_checked=True)):
                return front
            if len(speeds) > (2 if measures else _TRIES + 1) and self._has_settled(*speeds[-2:]):
                return self._measured(speeds[-1], speeds[-1] - speeds[-2])
            run.profile, end = self._adjusted(run.profile, first), 2 * end
        raise SolverError(
            f"no wave by t = {run.t:.6g}: the front's speed still changes, from "
            f"{speeds[-2:][0]:.4g} to {speeds[-1]:.4g}. See what happens with `fempop run`, or "
            "raise solver.max_steps."
        )

    @property
    def _time_unit(self) -> float:
        kinetics = self._invasion.kinetics
        return kinetics.period if isinstance(kinetics, PulsedKinetics) else 1 / self._invasion.rate

    def _has_settled(self, earlier: float, later: float) -> bool:
        scale, linear = max(abs(later), _NEAR * self._invasion.pace), self._invasion.linear
        if linear is not None and later < linear.speed:
            return Edge(linear, self._run.profile.ahead, scale).is_nearing(earlier, later)
        asked = self._base.settings.accuracy or math.inf
        return abs(later - earlier) < min(_STEADY_PACE, _OF_ACCURACY * asked) * scale

    def _measured(self, speed: float, rise: float) -> Front:
        window, profile, t = self._run.window, self._run.profile, self._run.t
        return Front(window.problem, window.state(profile, t), profile, speed, t, rise)

    @property
    def _units(self) -> Floats:
        return np.where(self._run.units > 0, self._run.units, 1)

    def _adjusted(self, profile: Profile, first: Profile) -> Profile:
        back, front = profile.unevenness(self._units)
        most, size = 2 ** (_MOST_DOUBLINGS - 2), profile.size
        behind, ahead = profile.behind, profile.ahead
        if back > _ROUGHLY_LEVEL and behind < most * first.behind * (1 - _NEAR):
            behind *= 2
        if front > _LEVEL and ahead < most * first.ahead * (1 - _NEAR):
            ahead *= self._stretch
        is_steep = np.max(np.abs(np.diff(profile.values)).max(axis=1) / self._units) > _STEEP
        if is_steep and size > first.size / 2**_MOST_HALVINGS * (1 + _NEAR):
            size /= 2
        return profile.regridded(behind, ahead, size)

    def _held(self) -> dict[str, float]:
        """What flows in from ahead must be given, unless the kinetics alone decide it."""
        invasion, kinetics = self._invasion, self._invasion.kinetics
        assert isinstance(kinetics, Kinetics)
        residents = [row for row in range(len(kinetics.names)) if row not in invasion.absent]
        rates = np.linalg.eigvals(kinetics.jacobian(invasion.ahead)[np.ix_(residents, residents)])
        rows = invasion.absent + residents * bool(np.any(rates.real > -_LEVEL * invasion.rate))
        return {kinetics.names[row]: float(invasion.ahead[row]) for row in rows}

    def _solved(self, profile: Profile) -> Front | None:
        window = Window(self._base, self._invasion.side, profile.places, self._held())
        x, has_tail = window.state(profile), bool(self._tail and self._invasion.invaders)
        with contextlib.closing(Analyser(window.problem, self._options)) as analyser:
            corrector = Corrector(analyser, x)
            corrector.units[: len(self._units), 0] = self._units
            rested = relaxed(corrector, x, self._time_unit, keeps_tails=has_tail)
            point = None if rested is None else corrector.correct(Point(rested, 0.0))
            if point is None or corrector.is_negative(point.x) or not corrector.slides(point.x):
                return None
        speed = self._invasion.side * float(window.problem.equations.velocity[0])
        return Front(window.problem, point.x, window.profile(point.x), speed)

    def _fitted(self, profile: Profile, is_checked: bool = False) -> Front | None:
        """The solution in a window that is long enough. If it `is_checked`, it must be near."""
        for _ in range(_MOST_DOUBLINGS + 1):
            if len(profile.places) > MOST_CELLS or (front := self._solved(profile)) is None:
                return None
            gap = np.abs(front.profile.values - profile.values).max(axis=1) / self._units
            if is_checked and gap.max() > _NEAR:
                return None
            back, ahead = (each > _LEVEL for each in front.profile.unevenness(self._units))
            if not back and not ahead:
                return front
            lengths = profile.behind * (1 + back), profile.ahead * self._stretch**ahead
            profile, is_checked = front.profile.regridded(*lengths, profile.size), False
        return None

    def finer(self, front: Front) -> Front | None:
        """The same front, with cells of half the size."""
        old, run = front.profile, self._run
        profile = old.regridded(old.behind, old.ahead, old.size / 2)
        if front.is_rigid:
            return self._solved(profile)
        run.profile, unit = profile, self._time_unit
        span = unit * math.ceil(_NEAR * run.t / unit)
        speeds = [run.advance(run.t + span * n, _MEASURING_RTOL, self._observers) for n in (1, 2)]
        return self._measured(speeds[-1], front.rise)
