"""A table of data with headed columns, as a scenario names it."""

import re
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from fempop.arrays import Floats, Mask
from fempop.errors import InputError, suggest
from fempop.expressions.evaluate import evaluate
from fempop.expressions.parser import NAME, canonical
from fempop.scenario.dates import Clock, as_date
from fempop.scenario.delimited import NUMBER, SUMMARIES, ambiguous_mark, count_numbers, read_rows
from fempop.scenario.table import Table, is_list
from fempop.scenario.text import refuse_undecoded

_MISSING = re.compile(
    r"|n/?a|n\.[ad]\.|nd|nan|null|none|nil|missing|\\n|[-–—.?]|--|#n/a|#[a-z/0]+[!?]", re.IGNORECASE
)
_FLAGS = {
    "true": 1.0,
    "yes": 1.0,
    "y": 1.0,
    "present": 1.0,
    "false": 0.0,
    "no": 0.0,
    "n": 0.0,
    "absent": 0.0,
}
_TYPED = str.maketrans("–０１２３４５６７８９．", "-0123456789.")
_SENTINELS = (-999, -9999, -99999, -32768)
_SAME = 1e-9
_SPREADSHEETS = (".xlsx", ".xls", ".ods", ".numbers")


def _plain(heading: str) -> str:
    """As a name in an expression, whatever its case."""
    return re.sub(r"\W+", "_", canonical(heading)).strip("_").casefold()


def _label(text: str) -> str:
    """Whatever its case, its spacing, and any full stop."""
    return " ".join(canonical(text).casefold().split()).rstrip(".")


def _spellings(heading: str) -> tuple[str, str, str]:
    """From the strictest. The last leaves out a unit in brackets."""
    return heading, _plain(heading), _plain(re.sub(r"[(\[].*", "", heading))


def _matches(headings: list[str], name: str) -> list[int]:
    for level, wanted in enumerate((name, _plain(name), _plain(name))):
        if found := [n for n, each in enumerate(headings) if _spellings(each)[level] == wanted]:
            return found
    return []


class Sheet:
    """The rows that the table's `select` keeps. Its headings are on the row that has one of
    `known`."""

    def __init__(self, table: Table, key: str, known: list[str]) -> None:
        self.table, self._key, self.path = table, key, table.path(key)
        if self.path.suffix.lower() in _SPREADSHEETS:
            raise self.error(None, "a spreadsheet's own format cannot be read. Save it as CSV.")

        def is_heading(cells: list[str]) -> bool:
            return len(cells) > 1 and any(_matches(cells, name) for name in known)

        _, self._separator, rows = read_rows(self.path, is_heading)
        first = next(
            (n for n, (_, cells) in enumerate(rows) if count_numbers(cells) >= 2), len(rows)
        )
        headed = [n for n, (_, cells) in enumerate(rows[: first + 1]) if is_heading(cells)]
        if not headed:
            above = rows[first - 1][1] if first else []
            refuse_undecoded(self.path, " ".join(above))
            cure = suggest(known[0], above) if above else "Put the columns' names in the first row."
            raise self.error(None, f"no column is headed '{known[0]}'. {cure}")
        self._headings = rows[headed[-1]][1]
        body = [row for row in rows[headed[-1] + 1 :] if row[1] != self._headings]
        if len(body) > 1 and not any(re.search(r"\d", cell) for cell in body[0][1]):
            body = body[1:]  # units
        width = len(self._headings)
        if body and all(
            len(cells) == width + 1 and cells[0] == str(n) for n, (_, cells) in enumerate(body, 1)
        ):
            body = [(line, cells[1:]) for line, cells in body]  # R's row numbers
        for line, cells in body:
            if any(cells[width:]):
                raise self.error(
                    line,
                    "has more cells than there are headings. Quote any that hold the separator.",
                )
        if body and any(cell.lower().rstrip("s:") in SUMMARIES for cell in body[-1][1][:1]):
            raise self.error(body[-1][0], "sums up the other rows. Remove it.")
        if not body:
            raise self.error(None, "has no rows under its headings. Check that it was saved whole.")
        self.lines = np.array([line for line, _ in body])
        self._cells = np.array([(cells + [""] * width)[:width] for _, cells in body], dtype=object)
        self._marks = {cell for cell in set(self._cells.flat) if NUMBER.fullmatch(cell)}
        self.unselectable = np.zeros(0, dtype=int)
        """The lines on which what `select` looks at is missing."""
        self._select()

    def error(self, line: int | None, message: str) -> InputError:
        return self.table.error(
            self._key, f"{self.path}{f', line {line}' if line else ''}: {message}"
        )

    def has(self, name: str) -> bool:
        return bool(_matches(self._headings, name))

    def texts(self, name: str, key: str) -> NDArray:
        """The column that `key` names. What is missing is empty."""
        if len(found := _matches(self._headings, name)) > 1:
            raise self.error(None, f"several columns are headed '{name}'. Rename all but one.")
        if not found:
            refuse_undecoded(self.path, "" if name.isascii() else " ".join(self._headings))
            raise self.table.error(
                key, f"{self.path} has no column '{name}'. {suggest(name, self._headings)}"
            )
        cells = self._cells[:, found[0]]
        gaps = {cell for cell in set(cells) if _MISSING.fullmatch(cell)}
        return np.array(["" if cell in gaps else cell for cell in cells], dtype=object)

    def numbers(self, name: str, key: str) -> Floats:
        """NaN where they are missing."""
        cells, values = self.texts(name, key), {"": np.nan}
        for cell in dict.fromkeys(cells):
            plain = cell.lstrip("'").translate(_TYPED)
            if NUMBER.fullmatch(plain):
                values[cell] = float(plain.replace(",", "."))
            elif cell.lower() in _FLAGS:
                values[cell] = _FLAGS[cell.lower()]
            elif cell:
                cure = (
                    "For dates, give `origin` and `unit`."
                    if as_date(cell)
                    else (
                        "Give a plain number with no unit or thousands separator, or leave it "
                        "empty."
                    )
                )
                raise self.error(
                    self.lines[cells == cell][0],
                    f"'{cell[:40]}' under '{name}' is not a number. {cure}",
                )
        if (warning := ambiguous_mark(values, self._separator)) and ambiguous_mark(
            self._marks, self._separator
        ):
            raise self.error(None, f"under '{name}', {warning}")
        found = np.array([values[cell] for cell in cells])
        declared = self.table.get("nodata", [])
        found[
            np.isin(
                found,
                self.table.numbers("nodata", None, declared if is_list(declared) else [declared]),
            )
        ] = np.nan
        if "nodata" not in self.table and (odd := np.isin(found, _SENTINELS)).any():
            raise self.error(
                self.lines[odd][0],
                f"{found[odd][0]:g} under '{name}' looks like a mark for no data. If it is, add "
                f"nodata = {found[odd][0]:g}; if not, nodata = [].",
            )
        return np.where(np.isfinite(found), found, np.nan)

    def dates(self, name: str, key: str) -> Floats:
        cells = self.texts(name, key)
        times = Clock(self.table).times(list(dict.fromkeys(filter(None, cells))))
        for cell in (cell for cell, time in times.items() if time is None):
            cure = "Write it as 2020-04-30, or remove `origin` if these are not dates."
            raise self.error(
                self.lines[cells == cell][0],
                f"'{cell[:40]}' under '{name}' is not a whole date. {cure}",
            )
        return np.array([times.get(cell, np.nan) for cell in cells], dtype=float)

    def columns_in(self, text: object) -> list[str]:
        """The names in an expression that could be columns."""
        names = (
            re.findall(rf"(?<![\w.])({NAME.pattern})(?![\w(])", text)
            if isinstance(text, str)
            else []
        )
        return [name for name in dict.fromkeys(names) if self.has(name)]

    def evaluate(self, key: str, default: str | None = None) -> Floats:
        """A column, or an expression of columns and constants. It is NaN where one is missing."""
        table, text = self.table, self.table.get(key, default)
        if isinstance(text, str) and (
            text in self._headings or (self.has(text) and not re.search(r"[-+*/^<>=]", text))
        ):
            return self._column(text, key)
        columns = {name: self._column(name, key) for name in self.columns_in(text)}
        names = [*table.constants, *columns, *filter(NAME.fullmatch, self._headings)]
        values = evaluate(table.parse(key, text, names), {**table.constants, **columns})
        return values + 0 * sum(columns.values(), np.zeros(len(self.lines)))

    def _column(self, name: str, key: str) -> Floats:
        return (
            self.dates(name, key)
            if key == "t" and "origin" in self.table
            else self.numbers(name, key)
        )

    def _select(self) -> None:
        table = self.table
        if "select" not in table:
            return
        if isinstance(table.get("select"), Mapping):
            tests = [self._is_among(name) for name in table.table("select")]
            kept = np.all([is_in for is_in, _ in tests], axis=0) & np.ones(
                len(self.lines), dtype=bool
            )
            unknown = np.all([is_in | is_missing for is_in, is_missing in tests], axis=0) & ~kept
        else:
            values = self.evaluate("select")
            unknown, kept = np.isnan(values), np.nan_to_num(values) != 0
        if not kept.any():
            raise table.error("select", f"no row of {self.path} meets all of this. Loosen it.")
        self.unselectable = self.lines[unknown]
        self.lines, self._cells = self.lines[kept], self._cells[kept]

    def _is_among(self, name: str) -> tuple[Mask, Mask]:
        """For each row, whether `select` allows its value; and whether that is missing."""
        select = self.table.table("select")
        value, cells = select.get(name), self.texts(name, "select")
        found = np.zeros(len(cells), dtype=bool)
        for wanted in value if is_list(value) else [value]:
            if isinstance(wanted, int | float | np.number):
                is_it = np.isclose(self.numbers(name, "select"), float(wanted), rtol=_SAME, atol=0)
            else:
                is_it = np.array([_label(cell) == _label(str(wanted)) for cell in cells])
            if not is_it.any():
                refuse_undecoded(self.path, "" if str(wanted).isascii() else " ".join(set(cells)))
                known = list(dict.fromkeys(filter(None, cells)))
                raise select.error(
                    name, f"no row of {self.path} has '{wanted}'. {suggest(str(wanted), known)}"
                )
            found |= is_it
        return found, cells == ""


def some_lines(lines: NDArray, most: int = 5) -> str:
    """For a message."""
    shown = ", ".join(map(str, lines[:most])) + (", …" if len(lines) > most else "")
    return f"line{'s' * (len(lines) > 1)} {shown}"
