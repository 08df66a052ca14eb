"""The values of `--vary table.key=…`."""

import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from fempop.errors import InputError
from fempop.scenario.reader import read_value

MOST_CASES = 1_000_000


def read_ranges(settings: Iterable[str]) -> dict[str, list[Any]]:
    """Each setting has a list `a,b,c`, or `first:last:count` with an optional `:log`."""
    ranges: dict[str, list[Any]] = {}
    for setting in settings:
        key, _, text = (part.strip() for part in setting.partition("="))
        if not key or not text or key in ranges:
            raise InputError(
                f"--vary {setting}: expected each table.key once, as in parameters.r=1,2,5."
            )
        is_range = re.fullmatch(r"[-+.\deE\s]+(:[-+.\w\s]*)+", text)
        ranges[key] = _range(setting, text.split(":")) if is_range else _list(text)
    return ranges


def _range(setting: str, parts: list[str]) -> list[Any]:
    try:
        first, last, count = float(parts[0]), float(parts[1]), int(parts[2])
        logarithmic = {(): False, ("log",): True}[tuple(parts[3:])]
        valid = (
            2 <= count <= MOST_CASES
            and math.isfinite(first + last)
            and (first * last > 0 or not logarithmic)
        )
    except (ValueError, IndexError, KeyError):
        valid = False
    if not valid:
        raise InputError(
            f"--vary {setting}: a range is first:last:count, as in 0.1:0.5:9, with a count from 2 "
            f"to {MOST_CASES:,}. Add :log for equal ratios between numbers of one sign."
        )
    values = [
        float(f"{value:.12g}")
        for value in (np.geomspace if logarithmic else np.linspace)(first, last, count)
    ]
    return (
        list(map(int, values))
        if all(value.is_integer() and abs(value) < 1e15 for value in values)
        else values
    )


def _list(text: str) -> list[Any]:
    """Splits at the commas that are outside all brackets and quotes."""
    items, depth, start = [], 0, 0
    for match in re.finditer(r"\"[^\"]*\"|'[^']*'|[][(){},]", text):
        depth += (match[0] in ("(", "[", "{")) - (match[0] in (")", "]", "}"))
        if match[0] == "," and depth == 0:
            items.append(text[start : match.start()])
            start = match.end()
    values = [read_value(item) for item in [*items, text[start:]] if item.strip()]
    return values[0] if len(values) == 1 and isinstance(values[0], list) else values
