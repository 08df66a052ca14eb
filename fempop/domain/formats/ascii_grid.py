"""ESRI ASCII grids."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from fempop.arrays import Floats
from fempop.domain.formats import BadFile
from fempop.domain.formats.numbers import read_numbers
from fempop.errors import suggest
from fempop.scenario.text import read_text

_HEADER = re.compile(r"\s*(?!nan\b)([a-z_]+)[ \t]+(\S+)[ \t]*\n", re.IGNORECASE)
_KEYWORDS = (
    *("ncols", "nrows", "xllcorner", "yllcorner", "xllcenter", "yllcenter"),
    *("cellsize", "dx", "dy", "nodata_value"),
)


def read_ascii(path: Path) -> tuple[tuple[int, int], Floats, Callable[[slice, slice], Floats]]:
    """The shape, the affine map and the reader of a `Grid`.

    GDAL would take a word that is not a number as 0, and round to single precision.
    """
    text, position, header = read_text(path), 0, {}
    if not text.lstrip().lower().startswith(_KEYWORDS):
        raise BadFile(
            "its format is none that fempop reads. Convert it: gdal_translate FILE map.tif"
        )
    if "." not in text:  # white space separates the values, so a comma can only mark decimals
        text = re.sub(r",(?![0-9]{3}\b)", ".", text)
        text = text.replace(",", ".") if "." in text else text
    while match := _HEADER.match(text, position):
        if (word := match[1].lower()) not in _KEYWORDS:
            raise BadFile(f"its header has the unknown word '{word}'. {suggest(word, _KEYWORDS)}")
        header[word], position = float(read_numbers(match[2])[0]), match.end()
    try:
        height, width = int(header["nrows"]), int(header["ncols"])
        dx, dy = (header[key] if key in header else header["cellsize"] for key in ("dx", "dy"))
        left, bottom = (
            header[f"{x}llcenter"] - step / 2
            if f"{x}llcenter" in header
            else header[f"{x}llcorner"]
            for x, step in (("x", dx), ("y", dy))
        )
    except KeyError as error:
        raise BadFile(f"its header lacks {error.args[0]}. Export it again.") from None
    if not (min(height, width, dx, dy) > 0 and np.isfinite([dx, dy, left, bottom]).all()):
        raise BadFile("its header's counts and cellsize must be greater than 0. Export it again.")

    def parse(lines: list[str], count: int) -> Floats:
        values = read_numbers(" ".join(lines))
        if values.size != count * width:
            raise BadFile(
                f"it does not hold the {height} rows of {width} values that its header states. "
                "Check that it is whole."
            )
        return np.where(values == header.get("nodata_value", -9999), np.nan, values).reshape(
            -1, width
        )

    lines = [line for line in text[position:].split("\n") if line.strip()]
    # Rows may be wrapped; if they are not, only those needed are parsed.
    tidy = len(lines) == height and len(lines[-1].split()) == width
    whole = None if tidy else parse(lines, height)

    def read(rows: slice, columns: slice) -> Floats:
        return (parse(lines[rows], rows.stop - rows.start) if whole is None else whole[rows])[
            :, columns
        ]

    affine = np.array([[dx, 0, left], [0, -dy, bottom + height * dy]])
    return (height, width), affine, read
