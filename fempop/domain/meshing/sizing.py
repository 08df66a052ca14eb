"""How fine a mesh is to be, within `limits.cells`."""

from dataclasses import dataclass

from fempop.domain.arrays import UNIT_CELL
from fempop.scenario.limits import Limits
from fempop.scenario.table import Table

_DEFAULT_CELLS = {1: 200, 2: 6000}
_COARSEST_CELLS = {1: 50, 2: 600}
"""The mesh from which a study of a given accuracy starts."""
_FEWEST_CELLS = 2.5
"""Along any edge at a scale of 1, so that the first mesh has a node within each."""
_CIRCLE_NODES = 32
"""At a scale of 1. So many nodes give a disk's area to 0.6%."""


@dataclass(frozen=True)
class Sizing:
    size: float
    refine: int = 0
    grading: bool = False
    scale: float | None = None
    """In a study of a given accuracy, small features must be cut finer in step with the rest, or
    its meshes would all share their error."""

    @property
    def fewest_cells(self) -> int:
        """Along any edge or span."""
        return 1 if self.scale is None else max(1, round(_FEWEST_CELLS / self.scale))

    @property
    def circle_nodes(self) -> int:
        return _CIRCLE_NODES if self.scale is None else round(_CIRCLE_NODES / self.scale)


def read_sizing(
    table: Table, limits: Limits, measure: float, dimension: int, scale: float | None
) -> Sizing:
    """Read the sizing of a domain of this length or area, and refuse one that is too fine.

    With a `scale`, cells are that many times the size of the coarsest mesh's, whatever the table
    says.
    """
    if not 1e-200 < measure < 1e200:
        raise table.error(None, f"the domain's measure is {measure:g}. Use other units.")
    one_cell = (measure / UNIT_CELL[dimension]) ** (1 / dimension)
    if scale is not None:
        size = scale * coarsest_size(measure, dimension)
        return Sizing(size, 0, table.flag("grading", False), scale)
    default = one_cell / _DEFAULT_CELLS[dimension] ** (1 / dimension)
    size = table.number(
        "mesh_size", default if dimension == 1 else float(f"{default:.2g}"), above=0
    )
    count = min(one_cell / size, 1e100) ** dimension
    check_cells(table, "mesh_size", limits, count)
    return Sizing(size, read_refine(table, limits, count, dimension), table.flag("grading", False))


def coarsest_size(measure: float, dimension: int) -> float:
    return (measure / UNIT_CELL[dimension] / _COARSEST_CELLS[dimension]) ** (1 / dimension)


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
