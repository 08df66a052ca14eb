"""The corners of an outline in a table of text, as a spreadsheet saves it."""

import csv
import itertools
import re
from pathlib import Path

import numpy as np

from fempop.arrays import Floats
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
_UNIT = re.compile(r"[\[(]?(|-|°.?|k?m|ft|met(er|re)s?|deg(rees?)?|units?)[\])]?", re.IGNORECASE)
_SUMMARIES = ("total", "sum", "mean", "average")
# Headings of columns that number the features, and the rings of a feature. R's are L1 to L3.
_FEATURES = ("id", "fid", "objectid", "orig_fid", "name", "polygon", "feature", "shape", "l2", "l3")
_RINGS = ("ring", "part", "piece", "hole", "group", "l1", "vertex_part", "vertex_part_ring")

type Row = tuple[int, list[str]]


def read_points(path: Path) -> tuple[list[list[Floats]], bool]:
    """The rings of each feature, and whether their headings say that they are degrees."""
    lines = read_text(path).replace("−", "-").split("\n")
    separator, rows = _rows(lines)
    start = next((n for n, (_, cells) in enumerate(rows) if _count_numbers(cells) >= 2), len(rows))
    headed = next((n for n in reversed(range(start)) if _columns(rows[n][1])), None)
    if headed is None:
        columns, body = _unheaded(rows, start)
        lonlat, width, headings = False, columns[-1] + 1, []
    else:
        headings = rows[headed][1]
        body = [row for row in rows[headed + 1 :] if row[1] != headings]
        (columns, lonlat), width = _columns(headings) or ([], False), len(headings)
        if body and all(_UNIT.fullmatch(cell) for cell in body[0][1]):
            body = body[1:]

    cells = []
    for line, row in body:
        pair = [row[column] if column < len(row) else "" for column in columns]
        summary = any(cell.lower().rstrip(":") in _SUMMARIES for cell in row)
        if summary or any(row[width:]) or not all(map(_NUMBER.fullmatch, pair)):
            raise BadFile(
                f"line {line}, `{lines[line - 1].strip()[:60]}`, is not a point like the others. "
                "Give two plain numbers, with no units or thousands separators, or remove it."
            )
        cells.append(pair)
    if not lonlat:  # degrees have no thousands
        _refuse_ambiguous([cell for pair in cells for cell in pair], separator == ";")
    points = np.array([[float(cell.replace(",", ".")) for cell in pair] for pair in cells])
    if len(cells) < 3 or len(np.unique(points, axis=0)) < 3:
        raise BadFile("an outline needs at least three different points. Check that it is whole.")
    return _grouped(points, body, headings, lines), lonlat


def _grouped(
    points: Floats, body: list[Row], headings: list[str], lines: list[str]
) -> list[list[Floats]]:
    """Features and rings end where an id changes, or failing that at a blank line."""
    from fempop.domain.formats.rings import are_apart, part_at_blanks

    def changes(names: tuple[str, ...], optional: bool) -> set[int]:
        found: set[int] = set()
        for column, heading in enumerate(headings):
            if re.sub(r"[ _.]?id$", "", heading.lower()) in names or heading.lower() in names:
                ids = ["".join(row[column : column + 1]) for _, row in body]
                starts = [n for n in range(1, len(ids)) if ids[n] and ids[n] != ids[n - 1]]
                # An id that changes every point or two names the points, and not the rings.
                if not optional or np.diff([0, *starts, len(ids)]).min() >= 3:
                    found.update(starts)
        return found

    features, rings = changes(_FEATURES, optional=True), changes(_RINGS, optional=False)
    if rings:
        ends = [0, *sorted(features), len(points)]
        return [
            np.split(points[a:b], [n - a for n in sorted(rings) if a < n < b])
            for a, b in itertools.pairwise(ends)
        ]
    # The column may only name the stretches of one coast.
    runs = np.split(points, sorted(features))
    if features and min(map(len, runs)) >= 3 and are_apart(runs) is not False:
        return [runs]  # with nothing else to mark holes, a ring inside another is one
    numbers = [line for line, _ in body]
    blank = [not re.search(r"\w", line) for line in lines]
    starts = [n for n in range(1, len(body)) if any(blank[numbers[n - 1] : numbers[n] - 1])]
    return [part_at_blanks(points, starts, numbers)]


def _unheaded(rows: list[Row], start: int) -> tuple[list[int], list[Row]]:
    """The two columns, and the rows of points, of which the first is at `start`."""
    if start == len(rows):
        raise BadFile("no row holds two plain numbers. List the outline's points as rows of x, y.")
    above = rows[start - 1][1] if start else []
    filled = [n for n, cell in enumerate(rows[start][1]) if cell]
    if len(filled) != 2 or any(re.search("l[oa][nt]", cell.lower()) for cell in above):
        raise BadFile(
            "it is not clear which columns hold the points. Head them x and y, or lon and lat. "
            "With decimal commas, separate columns by semicolons."
        )
    mistyped = sum(map(bool, above)) == 2 and _count_numbers(above)  # a point, not a heading
    return filled, rows[start - bool(mistyped) :]


def _rows(lines: list[str]) -> tuple[str, list[Row]]:
    """Split at the separator that yields the most rows of numbers. A comma may be a decimal one."""

    def split(separator: str, limit: int | None = None) -> list[Row]:
        # Headings may be written as a comment.
        text = [re.sub(r"^\s*#\s+(?=\w)", "#", line) for line in lines[:limit]]
        text = [line if separator != " " else " ".join(line.split()) for line in text]
        reader = csv.reader(
            (f"{line}\n" for line in text), delimiter=separator, skipinitialspace=True
        )
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        return [(n, row) for n, row in rows if any(row) and not _is_comment(lines[n - 1], row)]

    def score(separator: str) -> tuple[bool, int, bool]:
        rows = [row for _, row in split(separator, 200)]
        numeric = sum(_count_numbers(row) >= 2 for row in rows)
        # A title may have words such as x and y in it.
        headed = any(map(_columns, rows)) and (separator != " " or numeric > 0)
        return headed, numeric, _whole(separator, lines)

    separator = max(";\t|, ", key=score)
    return separator, split(separator)


def _is_comment(line: str, row: list[str]) -> bool:
    """A spreadsheet's errors, such as #N/A, also start with #."""
    return bool(re.match(r"\s*#(?!(N/A|[A-Z/0]+[!?]|#+[,;\t]))", line)) and not _columns(row)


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


def _refuse_ambiguous(cells: list[str], semicolons: bool) -> None:
    """1,234 is ambiguous anywhere; 1.234 is so among semicolons, where commas mark decimals."""
    commas, points = ([cell for cell in cells if mark in cell] for mark in ",.")
    marked = commas or (points if semicolons else [])
    grouped = all(re.fullmatch(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}", cell) for cell in marked)
    if marked and (grouped or (commas and points)):
        raise BadFile(
            f"the mark in {marked[0]} could be for decimals or thousands. Write decimals with a "
            "point, no thousands separators, and commas between columns."
        )
