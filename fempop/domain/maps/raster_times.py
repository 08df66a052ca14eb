"""A map that changes, as a list of rasters and the times at which they hold."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fempop.arrays import Floats
from fempop.domain.formats import reading
from fempop.domain.formats.grids import Layers, layers_of
from fempop.scenario.table import Table, is_list

KEYS = ("times", "time_unit", "interpolation", "period")
_DAYS = {"seconds": 1 / 86400, "minutes": 1 / 1440, "hours": 1 / 24, "days": 1.0, "weeks": 7.0}
_YEARS = {"360_day": 360, "365_day": 365, "noleap": 365, "366_day": 366, "all_leap": 366}
"""Days in a year, by the calendars of the CF conventions. Any other has 365.25."""


class Slices(NamedTuple):
    changes: list[dict[str, object]]
    """For each, the keys that pick it out."""
    times: Floats
    stepped: bool
    period: float | None
    notice: str | None

    def table(self, whole: Table, index: int) -> Table:
        """The table of one slice, as a map that does not change."""
        kept = {key: value for key, value in whole.data.items() if key not in KEYS}
        return replace(whole, data=kept | self.changes[index])


def read_slices(table: Table) -> Slices | None:
    """None for a map that does not change."""
    files, notice = table.get("raster"), None
    if is_list(files):
        if "times" not in table:
            raise table.error("times", "a list of rasters needs the time of each. Add this key.")
        changes: list[dict[str, object]] = [{"raster": file} for file in files]
        for change in changes:
            replace(table, data=change).path("raster")
        layers = Layers([], None, "", "")
    else:
        with reading(table, "raster") as path:
            layers = layers_of(path, table)
        changes = [{"band": band} for band in layers.bands]
    if "times" in table:
        times = np.array(table.numbers("times"))
        if "band" in table and not is_list(files):
            raise table.error("band", "picks one band, where `times` takes them all. Remove one.")
        if len(times) != len(changes):
            what = "files" if is_list(files) else "bands"
            raise table.error(
                "times", f"has {len(times)} times for {len(changes)} {what}. Match them."
            )
        if "time_unit" in table:
            raise table.error("time_unit", "is for a file's own times, which `times` replaces.")
    elif layers.times is not None and len(changes) > 1 and "band" not in table:
        times, notice = _own_times(table, layers, path.name)
    else:
        for key in (key for key in KEYS if key in table):
            raise table.error(key, "is for a map that changes. Add `times`, or remove this key.")
        return None
    if not len(times) or (np.diff(times) <= 0).any():
        raise table.error("times", "must increase from each to the next. Put them in order.")
    period = table.number("period", None, above=float(np.ptp(times)))
    stepped = table.text("interpolation", "linear", ("linear", "step")) == "step"
    return Slices(changes, times, stepped, period, notice)


def _own_times(table: Table, layers: Layers, name: str) -> tuple[Floats, str]:
    assert layers.times is not None
    year = _YEARS.get(layers.calendar.lower(), 365.25)
    days = _DAYS | {"months": year / 12, "years": year}
    own = (re.findall(r"[a-z]+", layers.unit.lower()) or [""])[0].rstrip("s") + "s"
    if own not in days and "time_unit" in table:
        raise table.error(
            "time_unit", f"{name} does not say in what unit its times are. Give `times`."
        )
    unit = table.text("time_unit", own, days)
    times = (layers.times - layers.times[0]) * (days[own] / days[unit] if own in days else 1)
    said = unit if own in days else "the file's own unit"
    notice = (
        f"{name} has {len(times):,} times. Its first, {layers.times[0]:g} {layers.unit}, is t = 0, "
        f"and its last is t = {times[-1]:g}, in {said}; `time_unit` chooses another."
    )
    return times, notice
