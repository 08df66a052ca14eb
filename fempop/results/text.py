"""Numbers and tables as plain text."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

type Summary = Mapping[str, Any]


def columns(rows: Sequence[Sequence[Any]]) -> Iterator[str]:
    cells = [
        [f"{cell:.6g}" if isinstance(cell, float) else str(cell) for cell in row] for row in rows
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for first, *rest in cells:
        yield "  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]).rstrip()


def complex_text(pair: Sequence[float]) -> str:
    return f"{pair[0]:.7g}" + (
        f" {'+' if pair[1] > 0 else '-'} {abs(pair[1]):.7g}i" if pair[1] else ""
    )
