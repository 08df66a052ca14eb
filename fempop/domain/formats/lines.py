"""A text mesh as lines of words, taken a table at a time."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fempop.arrays import Floats, Indices
from fempop.domain.formats import BadFile
from fempop.domain.formats.numbers import read_numbers
from fempop.scenario.text import read_text

_CUT_SHORT = "the file is cut short, or its counts are wrong. Save or copy it again."
_FORTRAN_EXPONENT = re.compile(r"(?<=[0-9.])[dD](?=[-+]?[0-9])")


class Lines:
    """Blank lines, and whatever follows a comment mark, are passed over."""

    def __init__(self, path: Path, comment: str = "#", skip: int = 0) -> None:
        text = _FORTRAN_EXPONENT.sub("e", read_text(path))
        lines = (line.partition(comment)[0].strip() for line in text.split("\n")[skip:])
        self.lines, self.position = [line for line in lines if line], 0

    @property
    def ended(self) -> bool:
        return self.position >= len(self.lines)

    def take(self, count: int) -> list[str]:
        if not 0 <= count <= len(self.lines) - self.position:
            raise BadFile(_CUT_SHORT)
        self.position += count
        return self.lines[self.position - count : self.position]

    def counts(self, least: int) -> list[int]:
        """The whole numbers that the next line starts with. Words may follow them."""
        (line,) = self.take(1)
        start = re.match(r"([-+]?[0-9]+([\s,]+|$|(?==)))*", line)
        numbers = [int(word) for word in re.findall(r"[-+]?[0-9]+", start[0] if start else "")]
        if len(numbers) < least:
            raise BadFile(
                f"expected {least} whole numbers in `{line[:40]}`. Check that it is whole."
            )
        return numbers

    def table(self, count: int, width: int) -> Floats:
        """The first `width` numbers of each of so many lines."""
        return table(self.take(count), width)


def table(lines: list[str], width: int) -> Floats:
    rows = [line.split()[:width] for line in lines]
    if short := next((row for row in rows if len(row) < width), None):
        raise BadFile(
            f"the line `{' '.join(short)[:40]}` has under {width} numbers. Check that the file is "
            "whole, with spaces between its numbers."
        )
    return read_numbers(" ".join(" ".join(row) for row in rows)).reshape(-1, width)


def whole(numbers: Floats) -> Indices:
    if not ((np.abs(numbers) < 2**53) & (numbers == np.rint(numbers))).all():
        raise BadFile(_CUT_SHORT)
    return numbers.astype(np.int64)


def rows_of(numbers: NDArray, wanted: NDArray) -> Indices:
    """The place among the nodes' `numbers` of each that is `wanted`."""
    numbers, nodes = whole(numbers), whole(wanted)
    order = np.argsort(numbers)
    if not len(order) or (np.diff(numbers[order]) == 0).any():
        raise BadFile("it has no nodes, or two with one number. Generate the mesh again.")
    found = order[np.searchsorted(numbers[order], nodes).clip(max=len(order) - 1)]
    if (missing := nodes[numbers[found] != nodes]).size:
        raise BadFile(f"an element uses node {missing[0]}, which it lacks. Save it again.")
    return found
