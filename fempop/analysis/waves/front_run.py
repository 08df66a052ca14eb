"""Lets a front form, in a window that is moved along by whole cells to keep up with it."""

import contextlib
from collections.abc import Sequence

import numpy as np

from fempop.analysis.waves.invasion import Invasion
from fempop.analysis.waves.window import Profile, Window
from fempop.discretisation.discrete import DiscreteProblem
from fempop.errors import NoWave
from fempop.solvers.options import Options
from fempop.solvers.stepping.loop import TimeLoop
from fempop.solvers.stepping.observer import Observer

_STRAY = 0.15
"""The window is moved when the front has strayed this share of the way to an end."""
_FADED = 1e-4
"""A species no longer marks the front once it departs from the state ahead by less than this share
of its size."""


class FrontRun(Observer):
    def __init__(
        self, base: DiscreteProblem, options: Options, invasion: Invasion, profile: Profile
    ) -> None:
        self._base, self._options, self._invasion = base, options, invasion
        self.profile, self.t, self.steps, self._moved = profile, 0.0, 0, 0.0
        self._tops = np.abs(profile.values).max(axis=1)
        self.units = np.minimum(self._tops, invasion.sizes)
        """The greatest size that each species has kept up so far."""

    def _position(self, profile: Profile) -> float:
        before, self._tops = self._tops, np.abs(profile.values).max(axis=1)
        self.units = np.maximum(self.units, self._tops * (self._tops > before))
        marks = profile.departures.max(axis=1) > _FADED * self.units
        if not marks.any():
            raise NoWave(
                "no wave: the front that the initial data start fades away. Try a larger release; "
                "or see what happens with `fempop run`."
            )
        leaders = self._invasion.absent + self._invasion.unstable
        if marks[leaders].any():
            marks &= np.isin(np.arange(len(marks)), leaders)
        return profile.position(marks)

    def _centred(self, profile: Profile, position: float) -> Profile:
        move = profile.size * round(position / profile.size)
        values = profile.at(profile.places + move)
        rows, ahead = self._invasion.absent + self._invasion.unstable, self._invasion.ahead
        values[np.ix_(rows, profile.places + move > profile.ahead)] = ahead[rows, None]
        self._moved += move
        return Profile(profile.places, values)

    def observe(self, loop: TimeLoop) -> None:
        profile = self.window.profile(loop.x)
        position = self._position(profile)
        if abs(position) > _STRAY * min(profile.behind, profile.ahead):
            loop.restart(self.window.state(self._centred(profile, position), loop.t))

    def advance(self, end: float, rtol: float, observers: Sequence[Observer]) -> float:
        """Go on to the time `end`, on the places of `profile`. It gives the mean speed on the
        way."""
        start, origin = self.t, self._moved + self._position(self.profile)
        self.window = Window(
            self._base, self._invasion.side, self.profile.places, changes={"time.rtol": rtol}
        )
        x = self.window.state(self.profile, start)
        with contextlib.closing(
            TimeLoop(self.window.problem, self._options, start, x, end)
        ) as loop:
            loop.add(self, *observers)
            if not start:
                loop.begin()
            loop.run()
            self.t, self.steps, profile = end, self.steps + loop.steps, self.window.profile(loop.x)
        position = self._position(profile)
        speed = (self._moved + position - origin) / (end - start)
        self.profile = self._centred(profile, position)
        return speed
