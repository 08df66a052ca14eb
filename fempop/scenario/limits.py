"""The `[limits]` table: bounds, far above real use, that refuse a slip before it fills memory."""

from dataclasses import dataclass, fields

from fempop.expressions.parser import DEPTH
from fempop.scenario.table import Table


@dataclass(frozen=True)
class Limits:
    cells: int = 20_000_000
    outputs: int = 100_000
    expression_depth: int = DEPTH
    expression_size: int = 100_000


def read_limits(table: Table) -> Limits:
    table.allow(field.name for field in fields(Limits))
    return Limits(**{key: table.integer(key, least=1) for key in table})
