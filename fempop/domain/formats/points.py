"""The corners of an outline in a table of text, as a spreadsheet saves it."""

import itertools
import re
from pathlib import Path

import numpy as np

from fempop.arrays import Floats
from fempop.domain.formats import BadFile
from fempop.scenario.delimited import (
    NUMBER,
    SUMMARIES,
    UNIT,
    Row,
    ambiguous_mark,
    count_numbers,
    read_rows,
)

# The headings of the two columns, in order of preference, and whether they are degrees.
_HEADINGS = (
    (
        ("lon", "long", "lng", "longitude", "decimallongitude"),
        ("lat", "latitude", "decimallatitude"),
        True,
    ),
    (("x", "easting", "east"), ("y", "northing", "north"), False),
)
# Headings of columns that number the features, and the rings of a feature. R's are L1 to L3.
_FEATURES = ("id", "fid", "objectid", "orig_fid", "name", "polygon", "feature", "shape", "l2", "l3")
_RINGS = ("ring", "part", "piece", "hole", "group", "l1", "vertex_part", "vertex_part_ring")


def read_points(path: Path) -> tuple[list[list[Floats]], bool]:
    """The rings of each feature, and whether their headings say that they are degrees."""
    lines, separator, rows = read_rows(path, lambda cells: _columns(cells) is not None)
    start = next((n for n, (_, cells) in enumerate(rows) if count_numbers(cells) >= 2), len(rows))
    headed = next((n for n in reversed(range(start)) if _columns(rows[n][1])), None)
    if headed is None:
        columns, body = _unheaded(rows, start)
        lonlat, width, headings = False, columns[-1] + 1, []
    else:
        headings = rows[headed][1]
        body = [row for row in rows[headed + 1 :] if row[1] != headings]
        (columns, lonlat), width = _columns(headings) or ([], False), len(headings)
        if body and all(UNIT.fullmatch(cell) for cell in body[0][1]):
            body = body[1:]

    cells = []
    for line, row in body:
        pair = [row[column] if column < len(row) else "" for column in columns]
        summary = any(cell.lower().rstrip(":") in SUMMARIES for cell in row)
        if summary or any(row[width:]) or not all(map(NUMBER.fullmatch, pair)):
            raise BadFile(
                f"line {line}, `{lines[line - 1].strip()[:60]}`, is not a point like the others. "
                "Give two plain numbers, with no units or thousands separators, or remove it."
            )
        cells.append(pair)
    # Degrees have no thousands.
    if not lonlat and (
        warning := ambiguous_mark([cell for pair in cells for cell in pair], separator)
    ):
        raise BadFile(warning)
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
    mistyped = sum(map(bool, above)) == 2 and count_numbers(above)  # a point, not a heading
    return filled, rows[start - bool(mistyped) :]


def _columns(headings: list[str]) -> tuple[list[int], bool] | None:
    words = [(re.findall(r"[a-z]+", heading.lower()) or [""])[0] for heading in headings]
    for first, second, lonlat in _HEADINGS:
        found = [[n for n, word in enumerate(words) if word in names] for names in (first, second)]
        if all(len(places) == 1 for places in found):
            return [found[0][0], found[1][0]], lonlat
    return None
