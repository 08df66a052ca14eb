"""A map that changes in time, of which only the slices in use are held."""

import math

import numpy as np
from numpy.typing import NDArray

from fempop.discretisation.spaces.sites import Sites
from fempop.domain.arrays import Remarks
from fempop.domain.maps.raster import read_raster
from fempop.domain.maps.raster_times import Slices
from fempop.scenario.table import Table

_ROUND_OFF = 1e-12


class Series:
    """Reading a slice takes all ranks, so `hold` reads ahead, and `at` only interpolates."""

    def __init__(
        self, table: Table, slices: Slices, sites: Sites, remarks: Remarks, compared: bool
    ) -> None:
        self._table, self._slices, self._sites = table, slices, sites
        self._remarks, self._compared = remarks, compared
        self._held: dict[int, NDArray] = {}
        self._span: list[tuple[float, int]] = []
        """The time and the slice at each end of the present interval."""

    def hold(self, t: float) -> bool:
        """Get ready for the interval that starts at or before `t`; say if it is new. Collective."""
        times, period = self._slices.times, self._slices.period
        count, cycle = len(times), math.floor((t - times[0]) / period) if period else 0
        offset = cycle * (period or 0)
        first = int(np.searchsorted(times, t - offset, side="right")) - 1
        span = [(times[max(first, 0)] + offset, max(first, 0))]
        if not self._slices.stepped and first >= 0 and (period or first + 1 < count):
            wraps, second = divmod(first + 1, count)
            span.append((times[second] + offset + wraps * (period or 0), second))
        if span == self._span:
            return False
        self._held = {n: self._held[n] if n in self._held else self._read(n) for _, n in span}
        self._span = span
        return True

    def _read(self, index: int) -> NDArray[np.float64]:
        table, domain = self._slices.table(self._table, index), self._sites.space.domain
        remarks = Remarks()
        means = read_raster(table, domain, remarks, self._compared)
        if not self._remarks.warnings:  # the other slices would say the same with other numbers
            self._remarks.warnings += remarks.warnings
        return self._sites.from_corners(means[:, None])

    def at(self, t: float) -> NDArray[np.float64]:
        """The value at each site, for a time in the interval held."""
        (start, first), (end, second) = self._span[0], self._span[-1]
        if first == second:
            return self._held[first]
        share = min(max((t - start) / (end - start), 0.0), 1.0)
        return (1 - share) * self._held[first] + share * self._held[second]

    def changes(self, start: float, end: float) -> NDArray[np.float64]:
        """The times from `start` to `end` at which another interval begins."""
        times, period = self._slices.times, self._slices.period
        if period:
            first, last = (math.floor((t - times[0]) / period) for t in (start, end))
            times = (times + period * np.arange(first - 1, last + 1)[:, None]).ravel()
        return times[(times >= start * (1 - _ROUND_OFF)) & (times < end * (1 - _ROUND_OFF))]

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
