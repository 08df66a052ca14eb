"""Mesh files and Gmsh scripts."""

from pathlib import Path

from fempop.domain.arrays import MeshArrays
from fempop.domain.elements import Elements, to_simplices
from fempop.domain.formats import reading
from fempop.domain.refine import refine
from fempop.domain.sizing import check_cells, read_refine
from fempop.scenario.limits import Limits
from fempop.scenario.table import Table


def read_mesh(path: Path, table: Table, limits: Limits) -> MeshArrays:
    with reading(table, "file"):
        if path.suffix.lower() == ".geo":
            from fempop.domain.formats.geo import run_geo

            return to_simplices(run_geo(path, table, limits))
        mesh = to_simplices(_read_elements(path))
    check_cells(table, "file", limits, len(mesh.cells))
    return refined(mesh, table, limits)


def refined(mesh: MeshArrays, table: Table, limits: Limits) -> MeshArrays:
    for _ in range(read_refine(table, limits, len(mesh.cells), mesh.dimension)):
        mesh = refine(mesh)
    return mesh


def _read_elements(path: Path) -> Elements:
    from fempop.domain.formats.msh import read_msh
    from fempop.domain.formats.others import read_other
    from fempop.domain.formats.xdmf import read_xdmf

    suffix = path.suffix.lower()
    if suffix in (".msh", ".msh2", ".msh4"):
        with path.open("rb") as file:
            fluent = file.read(1) == b"("
        if not fluent:
            return read_msh(path)
    return (suffix in (".xdmf", ".xmf") and read_xdmf(path)) or read_other(path)
