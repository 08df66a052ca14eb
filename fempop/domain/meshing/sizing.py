"""How fine a mesh is to be, within `limits.cells`."""

import math
from dataclasses import dataclass

from fempop.scenario.limits import Limits
from fempop.scenario.table import Table

_DEFAULT_CELLS = {1: 200, 2: 6000}
_UNIT_CELL = {1: 1.0, 2: math.sqrt(3) / 4}


@dataclass(frozen=True)
class Sizing:
    size: float
    refine: int = 0
    grading: bool = False


def read_sizing(table: Table, limits: Limits, measure: float, dimension: int) -> Sizing:
    """Read the sizing of a domain of this length or area, and refuse one that is too fine."""
    if not 1e-200 < measure < 1e200:
        raise table.error(None, f"the domain's measure is {measure:g}. Use other units.")
    one_cell = (measure / _UNIT_CELL[dimension]) ** (1 / dimension)
    default = one_cell / _DEFAULT_CELLS[dimension] ** (1 / dimension)
    size = table.number(
        "mesh_size", default if dimension == 1 else float(f"{default:.2g}"), above=0
    )
    count = min(one_cell / size, 1e100) ** dimension
    check_cells(table, "mesh_size", limits, count)
    return Sizing(size, read_refine(table, limits, count, dimension), table.flag("grading", False))


def read_refine(table: Table, limits: Limits, count: float, dimension: int) -> int:
    refine = table.integer("refine", 0, least=0)
    if refine:
        check_cells(table, "refine", limits, max(count, 1) * 2.0 ** min(dimension * refine, 300))
    return refine


def check_cells(table: Table, key: str, limits: Limits, count: float) -> None:
    if count > limits.cells * (1 + 1e-9):
        shown = f"{count:,.0f}" if count < 1e12 else f"{count:.0e}"
        raise table.error(
            key,
            f"this gives about {shown} cells, and the limit is {limits.cells:,}. "
            "Use a coarser mesh, or raise limits.cells if there is memory for it.",
        )
