"""A map that changes in time, of which only the slices in use are held."""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from fempop.discretisation.spaces.sites import Sites
from fempop.domain.arrays import Remarks
from fempop.domain.maps.raster import read_raster
from fempop.domain.maps.raster_times import Slices
from fempop.scenario.settings import rounded_time
from fempop.scenario.table import Table

_ROUND_OFF = 1e-12
_KEPT_SLICES = 4
"""The two that a step lies between, and those on either side, for a step that is tried again."""


class Series:
    """A function of time that takes its new value at the very time of a change."""

    def __init__(
        self, table: Table, slices: Slices, sites: Sites, remarks: Remarks, compared: bool
    ) -> None:
        self._table, self._slices, self._sites = table, slices, sites
        self._remarks, self._compared = remarks, compared
        self._slice = functools.lru_cache(_KEPT_SLICES)(self._read)
        self._starts = functools.lru_cache(_KEPT_SLICES)(self._starts_in)

    def _read(self, index: int) -> NDArray[np.float64]:
        table, domain = self._slices.table(self._table, index), self._sites.space.domain
        remarks = Remarks()
        means = read_raster(table, domain, remarks, self._compared)
        if not self._remarks.warnings:  # the other slices would say the same with other numbers
            self._remarks.warnings += remarks.warnings
        return self._sites.from_corners(means[:, None])

    def _cycle(self, t: float) -> int:
        times, period = self._slices.times, self._slices.period
        return math.floor((t - times[0]) / period) if period else 0

    def _starts_in(self, first: int, last: int) -> NDArray[np.float64]:
        """When each slice begins, in these cycles and one more on either side."""
        times, period = self._slices.times, self._slices.period
        if period:
            times = (times + period * np.arange(first - 1, last + 2)[:, None]).ravel()
        return np.array([rounded_time(t) for t in times])

    def at(self, t: float) -> NDArray[np.float64]:
        """The value at each site. It is collective, since a slice may have to be read."""
        starts, count = self._starts(self._cycle(t), self._cycle(t)), len(self._slices.times)
        after = int(np.searchsorted(starts, t, side="right"))
        earlier = self._slice(max(after - 1, 0) % count)
        if self._slices.stepped or after in (0, len(starts)) or t == starts[after - 1]:
            return earlier
        share = (t - starts[after - 1]) / (starts[after] - starts[after - 1])
        return (1 - share) * earlier + share * self._slice(after % count)

    def changes(self, start: float, end: float) -> NDArray[np.float64]:
        """The last instant before each slice that begins from `start` to `end`."""
        times = self._starts(self._cycle(start), self._cycle(end))
        times = times[(times >= start * (1 - _ROUND_OFF)) & (times <= end * (1 + _ROUND_OFF))]
        return np.nextafter(times, -np.inf)

    def warning(self, end: float) -> str | None:
        """If a run to `end` goes beyond the times that the map has."""
        times = self._slices.times
        # The last of some steps lasts as long as the one before it.
        last = times[-1] + (np.diff(times)[-1] if self._slices.stepped and len(times) > 1 else 0)
        if self._slices.period or (times[0] <= 0 and end <= last * (1 + _ROUND_OFF)):
            return None
        return (
            f"{self._table.where()} has maps for t = {times[0]:g} to {times[-1]:g}, but the run "
            f"goes from 0 to {end:g}. Beyond them the nearest map was used. Give `period` to "
            "repeat them, or change `times`."
        )
