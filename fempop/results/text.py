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


def complex_text(pair: Sequence[float], digits: int = 7) -> str:
    real, imaginary = (float(f"{part:.{digits}g}") for part in pair)
    sign = "+" if imaginary > 0 else "-"
    return f"{real:.7g}" + (f" {sign} {abs(imaginary):.7g}i" if imaginary else "")


def listed_values(summary: Summary, key: str, digits: int = 7) -> Iterator[str]:
    """The eigenvalues or the multipliers, one a line."""
    for n, (pair, neutral) in enumerate(zip(summary[key], summary["neutral"], strict=True)):
        label = f"  (neutral: {neutral})" if neutral else ""
        yield f"{key if n == 0 else '':<13}{complex_text(pair, digits)}{label}"


def wave_kind(summary: Summary) -> str:
    return " ".join(filter(None, [summary.get("regime"), summary["wave"]]))
