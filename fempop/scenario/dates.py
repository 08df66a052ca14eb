"""Dates, as times since an origin."""

import datetime
import re
from collections.abc import Collection

from dateutil import parser

from fempop.scenario.table import Table

_DAYS = {
    "second": 1 / 86400,
    "minute": 1 / 1440,
    "hour": 1 / 24,
    "day": 1,
    "week": 7,
    "month": 365.25 / 12,
    "year": 365.25,
}
_NUMERIC = re.compile(r"(\d{1,2})[-/.](\d{1,2})[-/.]\d{4}\b")
_MONTHS = 12
_STAND_INS = (datetime.datetime(2000, 1, 1), datetime.datetime(2004, 3, 3))
"""A date is whole if it comes out the same, whichever of these fills its gaps."""


def as_date(text: str, day_first: bool = False) -> datetime.datetime | None:
    """None unless it has a day, a month and a year of four digits. Time zones are taken to UTC."""
    if not re.search(r"(?<!\d)\d{4}(?!\d)|^\d{8}$", text):
        return None
    try:
        day_first &= bool(_NUMERIC.match(text))
        first, second = (parser.parse(text, default=d, dayfirst=day_first) for d in _STAND_INS)
    except (ValueError, OverflowError):
        return None
    if first != second:
        return None
    return first.astimezone(datetime.UTC).replace(tzinfo=None) if first.tzinfo else first


class Clock:
    """Reads a table's `origin`, `unit` and `day_first`."""

    def __init__(self, table: Table) -> None:
        self._table, origin = table, str(table.get("origin"))
        if _NUMERIC.match(origin) or (start := as_date(origin)) is None:
            raise table.error("origin", "expected a date such as 2020-04-01, for the time 0.")
        names = [*_DAYS, *(f"{name}s" for name in _DAYS)]
        days = _DAYS[table.text("unit", choices=names).removesuffix("s")]
        self._origin, self._unit = start, datetime.timedelta(days=days)

    def times(self, texts: Collection[str]) -> dict[str, float | None]:
        day_first = self._is_day_first(texts)
        dates = {text: as_date(text, day_first) for text in texts}
        return {
            text: (date - self._origin) / self._unit if date else None
            for text, date in dates.items()
        }

    def _is_day_first(self, texts: Collection[str]) -> bool:
        pairs = {text: (int(m[1]), int(m[2])) for text in texts if (m := _NUMERIC.match(text))}
        days, months = ([text for text, pair in pairs.items() if pair[n] > _MONTHS] for n in (0, 1))
        if days and months:
            raise self._table.error(
                "t", f"{days[0]} has the day first, and {months[0]} the month. Write dates alike."
            )
        if "day_first" in self._table:
            if wrong := months if self._table.flag("day_first", False) else days:
                raise self._table.error(
                    "day_first", f"does not suit the date {wrong[0]}. Change it."
                )
            return self._table.flag("day_first", False)
        if not days and not months and (unclear := [t for t, (a, b) in pairs.items() if a != b]):
            raise self._table.error(
                "t",
                f"{unclear[0]} could have the day or the month first. Add day_first = true "
                "or false.",
            )
        return bool(days)
