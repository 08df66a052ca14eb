"""Splits a table of text into rows and cells, however a spreadsheet or a person has saved it."""

import csv
import re
from collections.abc import Callable, Collection
from pathlib import Path

from fempop.errors import InputError
from fempop.scenario.text import read_text

NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
UNIT = re.compile(r"[\[(]?(|-|°.?|k?m|ft|met(er|re)s?|deg(rees?)?|units?)[\])]?", re.IGNORECASE)
SUMMARIES = ("total", "sum", "mean", "average")
_SAMPLE = 200
"""The separator is chosen from so many lines."""

type Row = tuple[int, list[str]]
"""The number of its line, and its cells."""


def read_rows(
    path: Path, is_heading: Callable[[list[str]], bool]
) -> tuple[list[str], str, list[Row]]:
    """The lines, their separator, and the rows that are neither blank nor comments.

    It splits at the separator that yields the most rows of numbers. A comma may be a decimal one.
    """
    lines = read_text(path).replace("−", "-").split("\n")

    def split(separator: str, limit: int | None = None) -> list[Row]:
        # Headings may be written as a comment.
        text = [re.sub(r"^\s*#\s*(?=\w)", "#", line) for line in lines[:limit]]
        text = [line if separator != " " else " ".join(line.split()) for line in text]
        reader = csv.reader(
            (f"{line}\n" for line in text), delimiter=separator, skipinitialspace=True
        )
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error:
            raise InputError(
                f"{path}: a quotation mark before line {reader.line_num} is never closed."
            ) from None
        return [
            (n, row)
            for n, row in rows
            if any(row) and (not _is_comment(lines[n - 1]) or is_heading(row))
        ]

    def score(separator: str) -> tuple[bool, int, bool, int]:
        rows = [row for _, row in split(separator, _SAMPLE)]
        numeric = sum(count_numbers(row) >= 2 for row in rows)
        # A title may have the words of the headings in it.
        headings = [row for row in rows if is_heading(row) and (separator != " " or numeric > 0)]
        return (
            bool(headings),
            numeric,
            _is_whole(separator, lines),
            (separator != " ") * len(rows[-1] if rows else ()),
        )

    separator = max(";\t|, ", key=score)
    return lines, separator, split(separator)


def _is_comment(line: str) -> bool:
    """A spreadsheet's errors, such as #N/A, also start with #."""
    return bool(re.match(r"\s*#(?!(N/A|[A-Z/0]+[!?]|#+[,;\t]))", line))


def _is_whole(separator: str, lines: list[str]) -> bool:
    """Whether the separator is not a comma that stands within numbers, as in `0,5 1,5`."""
    return separator != "," or not any(
        re.search(r"\d,\d+ +-?\d+,\d", line) for line in lines[:_SAMPLE]
    )


def count_numbers(cells: list[str]) -> int:
    return sum(bool(NUMBER.fullmatch(cell)) for cell in cells)


def ambiguous_mark(numbers: Collection[str], separator: str) -> str | None:
    """1,234 is ambiguous anywhere; 1.234 is so among semicolons, where commas mark decimals."""
    commas, points = ([cell for cell in numbers if mark in cell] for mark in ",.")
    marked = commas or (points if separator == ";" else [])
    grouped = all(re.fullmatch(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}", cell) for cell in marked)
    if not marked or not (grouped or (commas and points)):
        return None
    return (
        f"the mark in {marked[0]} could be for decimals or thousands. Write decimals with a "
        "point, no thousands separators, and commas between columns."
    )
