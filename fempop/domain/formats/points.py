"""The corners of an outline in a table of text, as a spreadsheet saves it."""

import csv
import re
from pathlib import Path

import numpy as np

from fempop.domain.arrays import Floats
from fempop.domain.formats import BadFile
from fempop.scenario.text import read_text

# The headings of the two columns, in order of preference, and whether they are degrees.
_HEADINGS = (
    (
        ("lon", "long", "lng", "longitude", "decimallongitude"),
        ("lat", "latitude", "decimallatitude"),
        True,
    ),
    (("x", "easting", "east"), ("y", "northing", "north"), False),
)
_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_RINGS = ("ring", "part", "piece", "hole", "group", "polygon")

type Row = tuple[int, list[str]]


def read_points(path: Path) -> tuple[Floats, bool]:
    """The points of one ring, and whether their headings say that they are degrees."""
    lines = read_text(path).replace("−", "-").split("\n")
    rows = _rows(lines)
    start = next((n for n, (_, cells) in enumerate(rows) if _count_numbers(cells) >= 2), None)
    if start is None:
        raise BadFile("no row holds two numbers. List the outline's points as rows of x, y.")
    headed = next((n for n in reversed(range(start)) if _columns(rows[n][1])), None)
    if headed is None:
        headings, body = rows[start - 1][1] if start else [], rows[start:]
        filled = [n for n, cell in enumerate(body[0][1]) if cell]
        if sum(map(bool, headings)) == len(filled) and _count_numbers(headings):
            body = rows[start - 1 :]  # a mistyped first point is not a heading
        if len(filled) != 2 or any(re.search("l[oa][nt]", cell.lower()) for cell in headings):
            raise BadFile(
                "it is not clear which columns hold the points. Head them x and y, or lon and lat."
                " With decimal commas, separate columns by semicolons."
            )
        columns, lonlat, width = filled, False, filled[-1] + 1
    else:
        headings = rows[headed][1]
        body = [row for row in rows[headed + 1 :] if row[1] != headings]
        (columns, lonlat), width = _columns(headings) or ([], False), len(headings)
        for column, heading in enumerate(headings):
            if heading.lower() in _RINGS and len({tuple(r[column:][:1]) for _, r in body}) > 1:
                raise BadFile(f"it has several rings (column '{heading}'). Use GeoJSON for those.")

    cells = []
    for line, row in body:
        pair = [row[column] if column < len(row) else "" for column in columns]
        if any(row[width:]) or not all(map(_NUMBER.fullmatch, pair)):
            raise BadFile(
                f"line {line}, `{lines[line - 1].strip()[:60]}`, is not a point like the others. "
                "Give two plain numbers, with no units or thousands separators, or remove it."
            )
        cells.append(pair)
    _refuse_ambiguous([cell for pair in cells for cell in pair])
    points = np.array([[float(cell.replace(",", ".")) for cell in pair] for pair in cells])
    if len(np.unique(points, axis=0)) < 3:
        raise BadFile("an outline needs at least three different points. Check that it is whole.")
    return points, lonlat


def _rows(lines: list[str]) -> list[Row]:
    """Split at the separator that yields the most rows of numbers. A comma may be a decimal one."""

    def split(separator: str, limit: int | None = None) -> list[Row]:
        # Headings may be written as a comment.
        text = [re.sub(r"^\s*#\s+(?=\w)", "#", line) for line in lines[:limit]]
        text = [line if separator != " " else " ".join(line.split()) for line in text]
        reader = csv.reader(
            (f"{line}\n" for line in text), delimiter=separator, skipinitialspace=True
        )
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        return [(n, row) for n, row in rows if any(row) and (row[0][:1] != "#" or _columns(row))]

    def score(separator: str) -> int:
        return sum(_count_numbers(row) >= 2 for _, row in split(separator, 200))

    return split(max(";\t|, ", key=lambda separator: (score(separator), _whole(separator, lines))))


def _whole(separator: str, lines: list[str]) -> bool:
    """Whether the separator is not a comma that stands within numbers, as in `0,5 1,5`."""
    return separator != "," or not any(re.search(r"\d,\d+ +-?\d+,\d", line) for line in lines[:200])


def _count_numbers(cells: list[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)


def _columns(headings: list[str]) -> tuple[list[int], bool] | None:
    words = [(re.findall(r"[a-z]+", heading.lower()) or [""])[0] for heading in headings]
    for first, second, lonlat in _HEADINGS:
        found = [[n for n, word in enumerate(words) if word in names] for names in (first, second)]
        if all(len(places) == 1 for places in found):
            return [found[0][0], found[1][0]], lonlat
    return None


def _refuse_ambiguous(cells: list[str]) -> None:
    commas = [cell for cell in cells if "," in cell]
    grouped = all(re.fullmatch(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}", cell) for cell in commas)
    if commas and (grouped or any("." in cell for cell in cells)):
        raise BadFile(
            f"the comma in {commas[0]} could mark decimals or thousands. "
            "Write decimals with a point, and no thousands separators."
        )
