"""What a raster's numbers mean: quantities, classes of land cover, or the lack of data."""

from collections.abc import Mapping

from mpi4py import MPI

import numpy as np

from fempop.arrays import Floats
from fempop.domain.arrays import Remarks
from fempop.domain.formats.grids import PixelGrid
from fempop.scenario.table import Table, is_list

KEYS = ("nodata", "classes", "others")

_SENTINELS = (-999.0, -9999.0, -99999.0, -999999.0, -32767.0, -32768.0, -(2.0**31), 1 - 2.0**31)
"""The numbers that programs write for no data. So is any of `_HUGE` size."""
_HUGE = 1e19
_CEILINGS = (255.0, 999.0, 9999.0, 32767.0, 65535.0, 2.0**31 - 1, 2.0**32 - 1)
"""These serve for no data too, but may well be meant, so they get only a warning."""
_APART = 0.5
"""A number is a sentinel only if no other in the domain is within this share of it."""
_MOST_CLASSES = 32
"""A legend with more classes is rare, and a quantity with fewer values is."""
_REPEATS = 10
"""With fewer pixels than this to each value, the values are few only because the pixels are."""
_MOST_LISTED = 1000
"""Distinct values are kept, for messages, up to this count on each rank."""


class PixelValues:
    """Call it with the stored numbers of the pixels under the domain, to get their values."""

    def __init__(self, table: Table, grid: PixelGrid) -> None:
        self._table, self._grid = table, grid
        self._nodata = _declared(table)
        self._classes = _classes(table)
        self._others = table.number("others", np.nan)
        self._distinct: set[float] = set()
        self._count = 0
        self._suspects: set[float] = set()
        self._range = [np.inf, -np.inf]
        """Of all the numbers that are no suspects."""

    def __call__(self, stored: Floats) -> Floats:
        # The largest single-precision numbers stand for no data, declared or not.
        blank = ~(np.abs(stored) < 3e38)
        for value in self._nodata:  # which may have been written with fewer digits, or more
            blank |= np.isclose(stored, value, rtol=0 if self._grid.whole else 1e-6, atol=0)
        self._survey(stored[~blank])
        values = stored * self._grid.scale + self._grid.offset
        if self._classes is not None:
            values = np.full(len(stored), self._others)
            for code, quantity in self._classes.items():
                values[stored == code] = quantity
        return np.where(blank, np.nan, values)

    def _survey(self, stored: Floats) -> None:
        self._count += len(stored)
        if len(self._distinct) < _MOST_LISTED:
            self._distinct.update(np.unique(stored)[:_MOST_LISTED].tolist())
        suspect = np.isin(stored, (*_SENTINELS, *_CEILINGS)) | (np.abs(stored) >= _HUGE)
        self._suspects.update(np.unique(stored[suspect])[:_MOST_LISTED].tolist())
        low, high = self._range
        self._range = [stored[~suspect].min(initial=low), stored[~suspect].max(initial=high)]

    def question(self, comm: MPI.Comm, name: str, compared: bool, remarks: Remarks) -> None:
        """Refuse, or warn of, numbers that cannot be averaged. Collective.

        A raster is `compared` if an expression tests it for equality.
        """
        distinct, table = sorted(set().union(*comm.allgather(self._distinct))), self._table
        if self._classes is not None:
            missing = [f"{code:g}" for code in distinct if code not in self._classes]
            if missing and "others" not in table:
                raise table.error(
                    "classes",
                    f"{name} also has the class{'es' * (len(missing) > 1)} "
                    f"{', '.join(missing[:20])} in the domain. List each, give `others = …` for "
                    "them all, or declare `nodata`.",
                )
            return
        self.question_sentinels(comm, name, remarks)
        few = 1 < len(distinct) <= _MOST_CLASSES and all(v.is_integer() for v in distinct)
        repeated = comm.allreduce(self._count) > _REPEATS * len(distinct)
        coded = self._grid.whole and len(distinct) > 2 and repeated
        categorical = (few and (coded or compared)) or (self._grid.palette and len(distinct) > 1)
        if categorical and not {"classes", "counts"} & set(table):
            remarks.warnings.append(
                f"{table.where('raster')}: {name} looks like a map of classes, whose codes were "
                "averaged as if they were amounts. Give the quantity of each, as in "
                f"classes = {{ {distinct[0]:g} = 1, {distinct[1]:g} = 0.5 }}; or, if they are "
                "amounts, set classes = false."
            )

    def question_sentinels(self, comm: MPI.Comm, name: str, remarks: Remarks) -> None:
        """Collective."""
        if "nodata" in self._table:
            return
        sets, ranges = zip(*comm.allgather((self._suspects, self._range)), strict=True)
        suspects, low, high = set().union(*sets), np.min(ranges, 0)[0], np.max(ranges, 0)[1]
        for value in sorted(suspects):
            apart = low > _APART * value if value < 0 else high < _APART * value
            huge = [other for other in suspects if abs(other) >= _HUGE]
            if not apart or (value in huge and len(huge) > 2):
                continue
            text = (
                f"{name} has pixels of {value:.10g}, far from all its others, which usually means "
                f"no data. If it does, add nodata = {value:.10g}; if not, add nodata = false."
            )
            if value not in _CEILINGS:
                raise self._table.error("raster", text)
            if low <= high and (low, high) != (0, 0):  # a mask may well be 0 and 255
                remarks.warnings.append(f"{self._table.where('raster')}: {text}")


def _declared(table: Table) -> list[float]:
    if (value := table.get("nodata", False)) is False:
        return []
    return table.numbers("nodata") if is_list(value) else [table.number("nodata")]


def _classes(table: Table) -> dict[float, float] | None:
    given = table.get("classes", False)
    if given is False:
        if "others" in table:
            raise table.error("others", "is for the classes that `classes` leaves out. Add that.")
        return None
    if not isinstance(given, Mapping):
        raise table.error("classes", "give the quantity of each code, as in { 41 = 100, 82 = 10 }.")
    classes, found = table.table("classes"), {}
    for code, quantity in given.items():
        try:
            number = float(code)
        except ValueError:
            raise classes.error(code, "a class is named by its number in the raster.") from None
        found[number] = classes.constant(str(code), quantity)
    return found
