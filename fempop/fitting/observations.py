"""The tables under `[observations]`: what was seen, where and when, and what the model expects."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from fempop.arrays import Floats, Indices, Mask
from fempop.discretisation.discrete import DiscreteProblem
from fempop.discretisation.inputs.tabulated import PLACE_KEYS, coordinate, row_positions
from fempop.errors import suggest
from fempop.expressions.evaluate import evaluate
from fempop.expressions.parser import NAME, canonical
from fempop.expressions.tree import Expr, substitute, symbol
from fempop.fitting.noise import NOISES, Noise
from fempop.fitting.sampling import Places, is_inside
from fempop.scenario.settings import rounded_time
from fempop.scenario.sheet import Sheet, some_lines
from fempop.scenario.table import Table

ROW_KEYS = ("select", "nodata", "t", "origin", "unit", "day_first", "region", *PLACE_KEYS)
_KEYS = ("file", "value", "expected", "noise", *ROW_KEYS)
MISSING = "a missing value"
_WHOLE = 1e-6
"""A count may miss a whole number by this."""


@dataclass(frozen=True)
class Observations:
    name: str
    table: Table
    noise: Noise
    expected: Expr
    scale: Expr | None
    """The spread, the dispersion or the count of visits, unless that is to be estimated."""
    lines: Indices
    times: Floats
    places: Places
    values: Floats
    columns: Mapping[str, Floats]
    """Those that the two expressions use, by their symbols."""
    left_out: Mapping[str, Indices]
    """The lines of the rows that cannot be used, by the reason."""

    @property
    def trees(self) -> list[Expr]:
        return [self.expected] if self.scale is None else [self.expected, self.scale]

    @property
    def is_scale_estimated(self) -> bool:
        return self.scale is None and self.noise.is_estimable

    def only(self, rows: Mask) -> "Observations":
        columns = {name: values[rows] for name, values in self.columns.items()}
        parts = {"lines": self.lines[rows], "times": self.times[rows], "values": self.values[rows]}
        return replace(self, places=self.places.only(rows), columns=columns, **parts)  # type: ignore[arg-type]

    def remarks(self) -> tuple[list[str], list[str]]:
        """The notices and the warnings about the rows that were left out."""
        texts = {}
        for reason, lines in self.left_out.items():
            count = f"{len(lines)} row{'s' * (len(lines) > 1)}"
            texts[reason] = (
                f"{self.table.where()}: {count} left out, for {reason} ({some_lines(lines)})."
            )
        return [texts.pop(MISSING)] if MISSING in texts else [], list(texts.values())


def column_symbol(name: str) -> str:
    return f"column {name}"  # the space keeps it from the model's names


def observation_tables(problem: DiscreteProblem) -> list[Table]:
    tables = problem.spec.table.table("observations")
    if not tables.data:
        raise problem.spec.table.error(
            "observations",
            "there are none. Add an [observations.NAME] table with file, value, expected "
            "and noise.",
        )
    for name in tables:
        if not NAME.fullmatch(name):
            raise tables.error(
                name, "a name is made of letters, digits and _, with no digit first."
            )
    return [tables.table(name) for name in tables]


def read_noise(
    problem: DiscreteProblem, table: Table, sheet: Sheet | None
) -> tuple[Noise, Expr, Expr | None, dict[str, Floats]]:
    """Its kind, what is expected, any scale, and the columns that those use."""
    noise, model = NOISES[table.text("noise", choices=NOISES)], problem.model
    table.allow([*_KEYS, *filter(None, [noise.key])])
    totals = {f"total_{name}": symbol(f"total {name}") for name in model.unknowns}
    known, columns = {**totals, **model.observable}, {}

    def read(key: str, *default: float) -> Expr:
        text, own = table.get(key, *default), {} if key == "visits" else known
        taken = {*map(canonical, own), "pi", "e"}
        names = [n for n in (sheet.columns_in(text) if sheet else ()) if canonical(n) not in taken]
        columns.update({column_symbol(n): sheet.numbers(n, key) for n in names if sheet})
        tree = table.parse(key, text, [*own, *names, *(() if key == "visits" else model.unknowns)])
        return substitute(tree, {**own, **{name: symbol(column_symbol(name)) for name in names}})

    scale = None
    if noise.key is not None and (noise.key in table or not noise.is_estimable):
        scale = read(noise.key, 1)
    return noise, read("expected"), scale, columns


def read_observations(
    problem: DiscreteProblem, table: Table, with_values: bool = True
) -> Observations:
    value = table.text("value") if with_values else table.text("value", "value")
    others = [n for key in ("value", "t", "x") for n in NAME.findall(str(table.get(key, key)))]
    sheet = Sheet(table, "file", [value, *others, "time", "date"])
    noise, expected, scale, columns = read_noise(problem, table, sheet)
    times = np.array([rounded_time(t) for t in coordinate(sheet, "t")])
    places = _places(problem, sheet)
    values = sheet.evaluate("value") if with_values else np.ones(len(times))
    visits = np.ones(len(times))
    if noise.key == "visits" and scale is not None:
        visits = visits * evaluate(scale, columns)
    for key, numbers in (("value", values), ("visits", visits)) if noise.is_count else ():
        if (odd := np.abs(numbers - numbers.round()) > _WHOLE).any():
            cure = "Give the counts themselves, and put the area or the effort in `expected`."
            raise table.error(
                key,
                f"{sheet.path}, line {sheet.lines[odd][0]}: {numbers[odd][0]:g} is not a "
                f"whole number. {cure}",
            )
    end = problem.spec.table.table("time").number("end", math.inf, above=0)
    faults = {
        MISSING: np.isnan([times, values, *columns.values()]).any(axis=0) | places.is_missing,
        **noise.faults(values, visits),
        "a time before 0": times < 0,
        "a time after time.end": times > end,
        "a place outside the domain": ~is_inside(problem.space, places),
    }
    kept, left_out = np.ones(len(times), dtype=bool), dict[str, NDArray]()
    for reason, rows in faults.items():
        left_out[reason], kept = sheet.lines[rows & kept], kept & ~rows
    left_out[MISSING] = np.union1d(left_out[MISSING], sheet.unselectable)
    left_out = {reason: lines for reason, lines in left_out.items() if len(lines)}
    if not kept.any():
        reasons = "; ".join(f"{len(lines)} for {reason}" for reason, lines in left_out.items())
        raise sheet.error(
            None, f"every row is left out: {reasons}. Check the units of t and of the places."
        )
    if places.regions is None and any(name.startswith("total ") for name in expected.names):
        raise table.error(
            "expected", "a total is over a region, and these rows are at points. Give `region`."
        )
    values = values.round() if noise.is_count else values
    whole = Observations(
        table.prefix[-1],
        table,
        noise,
        expected,
        scale,
        sheet.lines,
        times,
        places,
        values,
        columns,
        left_out,
    )
    return whole.only(kept)


def _places(problem: DiscreteProblem, sheet: Sheet) -> Places:
    table, known = sheet.table, ["all", *problem.domain.regions]
    is_placed = bool(set(table) & set(PLACE_KEYS)) or any(
        map(sheet.has, ("x", "lon", "longitude", "patch"))
    )
    if "region" not in table and (is_placed or not sheet.has("region")):
        return Places(row_positions(sheet, problem.space), None)
    given = table.text("region", "region")
    if given in known and not sheet.has(given):
        return Places(
            np.zeros((len(sheet.lines), 0)), np.full(len(sheet.lines), given, dtype=object)
        )
    names = sheet.texts(given, "region")
    spelt = {re.sub(r"\W+", "_", name).casefold(): name for name in known} | {"": ""}
    for name in set(names):
        if (own := spelt.get(re.sub(r"\W+", "_", name).casefold())) is None:
            raise sheet.error(
                sheet.lines[names == name][0],
                f"the domain has no region '{name}'. {suggest(name, known)}",
            )
        names[names == name] = own
    return Places(np.zeros((len(names), 0)), names)
